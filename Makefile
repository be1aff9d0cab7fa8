PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Each core has a worker, so threads of BLAS would only wait for each other.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist loadfile

.PHONY: demo test test-all lint docs benchmarks notebooks installs oldest

demo: $(VENV)/.core
	$(BIN)/pm-bvecm rank example:pairs

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.dev
	$(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	rm -rf build/docs
	$(BIN)/python -m sphinx -q -W --keep-going -c docs . build/docs
	cp build/docs/README.html build/docs/index.html

benchmarks: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ONLY)

notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/run.py

installs:
	.ci/installs $(PYTHON)

oldest:
	.ci/oldest $(PYTHON)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pm-bvecm needs Python 3.11 or later. Name one with PYTHON=.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[docs]"
	touch $@ $(VENV)/.core

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[test,lint]"
	touch $@ $(VENV)/.core
