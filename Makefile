# Every target sets up what it needs in $(VENV). `make test PYTHON=python3.11 VENV=.venv311`
# tries another Python.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow lint docs figures notebooks bench real-data

demo: $(VENV)/.core
	$(BIN)/pfield demo --output demo.png --overwrite

test: $(VENV)/.test
	$(PYTEST)

test-slow: $(VENV)/.test
	$(PYTEST) -m slow -rP

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -W --keep-going -c docs . build/site

# Runs the examples of the manual and stores what they draw and print.
figures: $(VENV)/.test
	$(BIN)/python -m tests.page_runner README.md docs/*.md

# Runs the notebooks and stores their outputs.
notebooks: $(VENV)/.test
	$(BIN)/python -m tests.notebook_runner notebooks/*.ipynb

bench: $(VENV)/.bench
	$(BIN)/python -m tests.benchmarks.speed

real-data: $(VENV)/.test
	$(BIN)/python -m tests.benchmarks.public_data

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pfield needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
