"""``python -m pyro_rbf_boed`` is the ``pyro-rbf-boed`` command."""

from .cli import main

if __name__ == "__main__":
    main()
