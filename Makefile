# Each target sets up .venv first if it has to. Choose the interpreter with `make PYTHON=python3.13 ...`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The peers of `make bench` live apart. Brian2 2.11 wants a recent Python.
PEERS_PYTHON ?= python3.13
PEERS ?= .venv-peers
# With an NVIDIA driver, `make bench` installs JAX for its CUDA. Choose with CUDA=12 or 13, or none with CUDA=.
CUDA := $(shell nvidia-smi 2>/dev/null | awk -F 'CUDA Version: ' '$$2 + 0 >= 12 { print ($$2 + 0 >= 13 ? 13 : 12) }')

.PHONY: demo test fuzz lint docs gallery bench

demo: $(VENV)/.installed
	$(BIN)/lattice demo $(ARGS)

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow" $(ARGS)

# Fresh random systems, for 10 minutes unless ARGS says otherwise: see ARGS=--help.
fuzz: $(VENV)/.installed-dev
	$(BIN)/python -m tests.random_systems.fuzz $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo --no-cache

docs: $(VENV)/.installed-docs
	$(BIN)/python docs/site/build.py

gallery: $(VENV)/.installed-dev
	$(BIN)/python .ci/gallery.py --full $(ARGS)

# ARGS may name some of the benchmarks.
bench: $(VENV)/.installed$(if $(CUDA),-cuda$(CUDA)) $(PEERS)/.installed$(CUDA)
	$(BIN)/python -m benchmarks --peers $(PEERS)/bin/python $(ARGS)

# The benchmarks leave out a peer that could not be installed, and say so.
$(PEERS)/.installed$(CUDA):
	-$(PEERS_PYTHON) -m venv $(PEERS)
	-$(PEERS)/bin/pip install brainpy brian2 numba pynamicalsys jitcdde diffrax jaxley setuptools \
		$(if $(CUDA),"jax[cuda$(CUDA)]") && touch $@
	-$(PEERS)/bin/pip install nest-simulator

$(VENV)/.installed-cuda%: $(VENV)/.installed
	$(BIN)/pip install --editable ".[cuda$*]"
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

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable ".[docs]"
	touch $(VENV)/.installed $@
