# Each target installs what it needs into .venv or tests/npm/node_modules, and nothing elsewhere.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# A fleet is many processes. Where Python may not write bytecode itself, each would compile all anew.
COMPILE := $(BIN)/python -m compileall -q bb_mq workers
# Without npm, the tests that need its packages skip.
NPM_PACKAGES := $(if $(shell command -v npm),tests/npm/node_modules/installed)

.PHONY: demo install test lint platforms simulate soak mutate bench clean

demo: .venv/installed
	@$(COMPILE)
	@$(BIN)/bb-mq demo

install: .venv/installed

test: .venv/installed-tools $(NPM_PACKAGES)
	@$(COMPILE)
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: .venv/installed-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

platforms: .venv/installed-tools
	$(BIN)/python -m pytest tests/release/check_platforms.py $(ARGS)

SEEDS ?= 20000
simulate: .venv/installed-tools
	$(BIN)/python -m tests.simulator --seeds $(SEEDS)

FAULTS ?= 300
soak: .venv/installed-tools
	@$(COMPILE)
	$(BIN)/python -m tests.soak --faults $(FAULTS) $(ARGS)

MUTANTS ?= 150
mutate: .venv/installed-tools
	$(BIN)/python -m tests.mutation --mutants $(MUTANTS) $(ARGS)

bench: .venv/installed-tools
	@$(COMPILE)
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv tests/npm/node_modules build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"bb-mq needs Python 3.11 or later; name one with: make PYTHON=python3.11")'
	@$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/installed: pyproject.toml | $(BIN)/python
	@echo "Installing bb-mq into .venv ..."
	@$(PIP) --editable .
	@touch $@

.venv/installed-tools: pyproject.toml | $(BIN)/python
	@echo "Installing bb-mq and its development tools into .venv ..."
	@$(PIP) --editable '.[test,lint,bench]'
	@touch $@ .venv/installed

tests/npm/node_modules/installed: tests/npm/package.json
	@echo "Installing the browser tests' packages into tests/npm/node_modules ..."
	@cd tests/npm && npm install --include=dev --no-package-lock --ignore-scripts --no-audit --no-fund --loglevel=error
	@touch $@
