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
OPERATOR := $(VENV)/dask-operator
PIP_INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
INSTALL := $(PIP_INSTALL) --editable

.PHONY: demo tools test test-fast lint docs check-deploy check-package test-oldest bench
.NOTPARALLEL:

demo: $(RUNTIME)
	$(BIN)/mssm-dist demo

tools: $(TOOLS)

# The tests of one file stay in one process, where they share their clusters and fits.
test: $(TOOLS)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

test-fast: override ARGS += -m "not slow"
test-fast: test

# The manual as a site, in build/site. A broken link fails the build.
docs: $(TOOLS)
	$(BIN)/mkdocs build --strict

lint: $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check-deploy: $(TOOLS) $(OPERATOR)
	$(BIN)/shellcheck deploy/*.sh .ci/run
	PYTHONPATH=$(OPERATOR) $(BIN)/python tests/deploy/check_schemas.py

# The wheel is built from the sdist. It must install with no compiler and no extra, and run anywhere.
check-package: $(TOOLS)
	rm -rf dist $(VENV)-plain
	$(BIN)/python -m build --quiet
	$(PYTHON) -m venv $(VENV)-plain
	$(VENV)-plain/bin/python -m pip install --quiet --no-compile --only-binary :all: dist/*.whl
	cd $(VENV)-plain && test -f lib/python*/site-packages/mssm_dist/py.typed && \
		bin/mssm-dist simulate study.zarr --trials 100 --channels 1 && \
		bin/mssm-dist fit study.zarr fits.zarr --formula 'eeg ~ s(time) + (1|series)' && \
		bin/mssm-dist report fits.zarr report.html

# Each dependency at its lower bound, and the tools at their latest.
test-oldest:
	$(PYTHON) -m venv --clear $(VENV)-oldest
	sed -n '/^dependencies/,/^dev/p' pyproject.toml | grep -oE '[a-z0-9-]+>=[0-9.]+' | sed 's/>/=/' \
		>$(VENV)-oldest/oldest.txt
	$(VENV)-oldest/bin/python -m pip install --quiet -c $(VENV)-oldest/oldest.txt --editable ".[dev]"
	OMP_NUM_THREADS=1 $(VENV)-oldest/bin/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

bench: $(RUNTIME)
	$(BIN)/python -m workflows.bench $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# Only its schemas are read, so it stays out of the environment and brings no dependencies.
$(OPERATOR): | $(BIN)/pip
	$(PIP_INSTALL) --no-deps --target $@ dask-kubernetes

$(RUNTIME): pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	@touch $@

$(TOOLS): pyproject.toml | $(BIN)/pip
	$(INSTALL) ".[$(EXTRAS)]"
	@touch $@ $(RUNTIME)
