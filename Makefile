# Each target sets up .venv first if it has to. Choose the interpreter with `make PYTHON=python3.13 ...`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The peers of `make bench` live apart. Brian2 2.11 wants a recent Python.
PEERS_PYTHON ?= python3.13
PEERS ?= .venv-peers

.PHONY: demo test lint bench

demo: $(VENV)/.installed
	$(BIN)/lattice demo $(ARGS)

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow" $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo --no-cache

bench: $(VENV)/.installed $(PEERS)/.installed
	$(BIN)/python -m benchmarks.compare --peers $(PEERS)/bin/python $(ARGS)
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks.dense
	$(BIN)/python -m benchmarks.regions --peers $(PEERS)/bin/python
	$(BIN)/python -m benchmarks.mackey_glass $(PEERS)/bin/python
	$(BIN)/python -m benchmarks.spiking --peers $(PEERS)/bin/python
	$(BIN)/python -m benchmarks.gradients --peers $(PEERS)/bin/python
	$(BIN)/python -m benchmarks.beside_the_fast_path
	$(BIN)/python -m benchmarks.against_numpy

$(PEERS)/.installed:
	$(PEERS_PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/pip install brainpy brian2 numba pynamicalsys jitcdde diffrax jaxley setuptools
	-$(PEERS)/bin/pip install nest-simulator
	touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable ".[dev]"
	touch $(VENV)/.installed $@
