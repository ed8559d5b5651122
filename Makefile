# Each target installs what it needs into a local virtual environment.

PYTHON ?= python3
VENV ?= .venv
SLOW ?= slow
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

.PHONY: demo test test-slow lint notebooks
.PRECIOUS: $(VENV)/installed-%

demo: $(VENV)/installed
	$(BIN)/python -m jaxgoldstein

test: $(VENV)/installed-test
	$(PYTEST) -m "not slow"

# In the order of the files, so that the collection, which is few tests and long, does not come last.
test-slow: $(VENV)/installed-test
	$(PYTEST) -m "$(SLOW)" --no-loadscope-reorder

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Runs every cell, two notebooks at a time, and saves nothing.
notebooks: $(VENV)/installed-notebooks
	printf '%s\n' notebooks/*.ipynb | xargs -n 1 -P 2 $(BIN)/jupyter-execute --timeout 900

$(VENV)/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or newer is needed. Name one: make PYTHON=python3.13"; exit 1; }
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
