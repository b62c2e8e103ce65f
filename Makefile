# Every target sets up what it needs. Pass flags with ARGS, as in: make design ARGS="--laws nhkv"
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST = $(BIN)/python -m pytest --numprocesses 2 --dist worksteal
# PyIMR, the peer in `make bench`, needs Python 3.12 or later and gets an environment of its own.
PEER_PYTHON ?= $(shell for p in python3.12 python3.13 python3.14 $(HOME)/.pyenv/versions/3.1[2-4]*/bin/python; do \
	$$p -c '' 2>/dev/null && echo $$p && break; done)
PEER_VENV ?= .venv-pyimr

.PHONY: design test test-slow test-accuracy lint tutorials docs bench bench-accuracy reproduce

design: $(VENV)/.installed
	$(BIN)/pyro-rbf-boed design $(ARGS)

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow $(ARGS)

test-accuracy: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(PYTEST) benchmarks/test_*.py $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# ARGS=--inplace saves the new outputs.
tutorials: $(VENV)/.installed-dev
	ls tutorials/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" OMP_NUM_THREADS=1 xargs -P 2 -n 1 $(BIN)/jupyter execute $(ARGS)

docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site

bench: $(VENV)/.installed $(PEER_VENV)/.installed
	$(BIN)/python benchmarks/speed.py $(PEER_VENV)/bin/python
	$(BIN)/python benchmarks/programs.py
	set -e; for kind in long stacked labelled; do $(BIN)/python benchmarks/large_file.py $$kind; done

bench-accuracy: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 -rP benchmarks/test_*.py
	set -e; for name in contract importance error_report gaussian_process one_budget readouts settings ties fields random_simulators budget surrogates tolerance live adaptive adaptive_surrogate sequential intervals wrong_law next_shot cluster; do $(BIN)/python benchmarks/$$name.py; done
	$(BIN)/python benchmarks/odds.py 8
	$(BIN)/python benchmarks/adaptive.py --designs random --rollouts 400
	$(BIN)/python benchmarks/adaptive.py michaelis_menten --designs static --rollouts 400

reproduce: $(VENV)/.installed
	$(BIN)/python benchmarks/reproduce.py results/paper $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[dev]"
	touch $(VENV)/.installed $@

$(PEER_VENV)/.installed:
	@test -n "$(PEER_PYTHON)" || { echo "PyIMR needs Python 3.12 or later: set PEER_PYTHON." >&2; exit 1; }
	$(PEER_PYTHON) -m venv $(PEER_VENV)
	$(PEER_VENV)/bin/python -m pip install --quiet pyimr==0.1.1
	touch $@
