# Every target sets up .venv by itself, with Python 3.11 or later and pip.

PYTHON ?= python3
VENV ?= .venv
# The extras that test and lint install. "dev,cholmod" also needs SuiteSparse's headers.
EXTRAS ?= dev
# Passed on to pytest or to the benchmark, as in: make bench ARGS="--tiny head"
ARGS ?=

BIN := $(VENV)/bin
RUNTIME := $(VENV)/.installed
TOOLS := $(VENV)/.installed-$(EXTRAS)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable

.PHONY: demo test lint bench
.NOTPARALLEL:

demo: $(RUNTIME)
	$(BIN)/mssm-dist demo

# The tests of one file stay in one process, where they share their clusters and fits.
test: $(TOOLS)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(RUNTIME)
	$(BIN)/python -m workflows.bench $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(RUNTIME): pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	@touch $@

$(TOOLS): pyproject.toml | $(BIN)/pip
	$(INSTALL) ".[$(EXTRAS)]"
	@touch $@ $(RUNTIME)
