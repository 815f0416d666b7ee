# `make demo` and `make test` install what they need into $(VENV) first.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Most of a test's time is JAX tracing and compiling, on one core.
WORKERS ?= --numprocesses=auto --maxprocesses=4 --dist=loadfile

.PHONY: demo test test-fast examples lint install

demo: $(VENV)/.base
	$(BIN)/python launch/train.py --config=configs/demo_capsnet.py

test: install
	$(BIN)/python -m pytest $(WORKERS)

test-fast: install
	$(BIN)/python -m pytest $(WORKERS) -m "not slow"

examples: install
	$(BIN)/python -m pytest $(WORKERS) tests/examples

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(VENV)/.installed

$(VENV)/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable .
	touch $@

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable ".[dev]"
	touch $@ $(VENV)/.base

# pip comes last, so an environment that was left half made is made again.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "capsjax needs Python 3.11 or later; name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
