PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST_OPTIONS := -n 2 --dist loadgroup --require-extras
PYTEST := $(BIN)/pytest $(PYTEST_OPTIONS)

.PHONY: demo test test-slow test-compiled test-gpu-routes test-newest lint docs pictures notebooks bench gpu

demo: $(VENV)/.with-plot
	$(BIN)/pujax fit --example storm-flood --model negative-binomial --driver matrix
	$(BIN)/pujax risk --example natural-perils --model gamma --driver upper --param 10 --margins lognormal

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow and not default_compiler"

test-slow: $(VENV)/.with-dev
	$(PYTEST) -m "slow and not default_compiler"

test-compiled: $(VENV)/.with-dev
	$(PYTEST) --default-compiler -m default_compiler

# The quick entries of the catalogue, and a few with integrals. Lowering takes these routes anyway.
GPU_MODELS := not slow or [gaussian-3] or [gamma-upper] or [gamma-gaussian] or [poisson-matrix]

test-gpu-routes: $(VENV)/.with-test
	$(PYTEST) --gpu-routes tests/test_contract.py -k "not cuda and ($(GPU_MODELS))"

# The newest Python on the PATH, or NEWEST=..., with whatever JAX is newest for it, in an environment of its own.
NEWEST ?= $(shell for v in $$(seq 20 -1 11); do python3.$$v -c '' 2>/dev/null && echo python3.$$v && break; done)

test-newest:
	$(NEWEST) -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade jax jaxlib --editable ".[test]"
	.venv-newest/bin/python -c 'import sys, jax; print("Python", sys.version.split()[0], "with JAX", jax.__version__)'
	.venv-newest/bin/pytest $(PYTEST_OPTIONS) -m "not slow and not default_compiler"

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

pictures: $(VENV)/.with-plot
	$(BIN)/python docs/tools/pictures.py

notebooks: $(VENV)/.with-dev
	$(BIN)/jupyter-execute --timeout=1200 notebooks/*.ipynb

bench: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks

# For a GPU, first install JAX for CUDA into .venv. GPU_OPTIONS=--help lists the parts.
gpu: $(VENV)/.with-nothing
	$(BIN)/python -m benchmarks.gpu $(GPU_OPTIONS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pujax needs Python 3.11 or later; try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-nothing: pyproject.toml | $(BIN)/python
	$(BIN)/python -c 'import pujax.generic.copula' 2>/dev/null || $(BIN)/python -m pip install --quiet --editable .
	touch $@

# One stamp for each installed extra.
$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
