# Every target sets up .venv itself. Choose its interpreter with `make test PYTHON=python3.12`.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: test study lint bench docs notebooks

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

study: $(VENV)/.installed-plot
	$(BIN)/python examples/paper_study.py

lint: $(VENV)/.installed-dev
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy wfjax

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks

docs: $(VENV)/.installed-docs
	$(BIN)/python -m mkdocs build --strict

notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/run.py $(NOTEBOOKS)

# pip marks a finished environment: an interrupted `venv` leaves an interpreter without it.
$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that a target installs only what it needs.
$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
