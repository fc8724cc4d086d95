PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs replication benchmarks

demo: $(VENV)/.core
	$(BIN)/python docs/examples/quickstart.py

test: $(VENV)/.extra-test
	$(BIN)/python -m pytest

lint: $(VENV)/.extra-lint $(VENV)/.extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.extra-docs
	$(BIN)/sphinx-build -W --keep-going -q -b html docs docs/_build

replication: $(VENV)/.core
	$(BIN)/python benchmarks/replication.py

benchmarks: $(VENV)/.extra-benchmarks
	$(BIN)/python benchmarks/speed.py

$(VENV)/.core: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.extra-%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
