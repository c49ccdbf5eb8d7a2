PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo test lint platforms addon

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

# A folder for Home Assistant's `addons` share. Its image is the service's, with another end.
ADDON ?= dist/addon
addon:
	rm -rf $(ADDON)/bms_service $(ADDON)/gain_tables
	mkdir -p $(ADDON)
	tar -c --exclude=__pycache__ pyproject.toml constraints.txt README.md gain_tables bms_service \
		-C deploy/addon DOCS.md translations | tar -x -C $(ADDON)
	{ sed '1d; /^ENV PATH=/,$$d' deploy/Dockerfile; cat deploy/addon/Dockerfile.end; } >$(ADDON)/Dockerfile
	{ sed -n 's/^version = /version: /p' pyproject.toml; sed 1d deploy/addon/config.yaml; } >$(ADDON)/config.yaml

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
