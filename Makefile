PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo test lint platforms

demo: .venv/installed
	$(BIN)/bms demo $(ARGS)

# The kernels are compiled first, or each of the two workers would do it.
test: .venv/installed-dev
	$(BIN)/python -m bms_service.runtime.compiling
	$(BIN)/pytest --numprocesses=2 --dist=loadfile $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/import_cycles.py

# As root on Debian for amd64. See "What has been run" in docs/install.md.
platforms: .venv/installed-dev
	$(PIP) --editable '.[platforms]'
	$(BIN)/pytest --verbose --capture=no platforms $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) --editable .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) --editable '.[dev]'
	touch $@ .venv/installed
