"""The ``pyro-rbf-boed`` command.

Each command imports the library inside its function, so that ``--help`` answers without loading torch.
"""

import gc
from typing import Annotated

import typer

from .. import __version__
from .compare import compare
from .design import design
from .fit import fit
from .simulate import simulate

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (design, fit, compare, simulate):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _root(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Design laser-cavitation experiments on soft gels, and fit their results."""
    if version:
        print(__version__)
        raise typer.Exit


def main() -> None:
    """Run the ``pyro-rbf-boed`` command, with the garbage collector tuned for a quick start and exit."""
    gc.set_threshold(200_000)  # at the default of 700, it scans the libraries' objects again and again as they load
    try:
        app(prog_name="pyro-rbf-boed")
    finally:
        gc.freeze()  # or it would spend a second on the libraries' objects, on the way out
