# Each target installs what it needs into .venv or tests/npm/node_modules, and nothing elsewhere.
VERSION := $(shell cat .python-version)
PYTHON ?= python$(VERSION)
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# Once hashes are checked, pip refuses a folder. So the pins go first, and then bb-mq with no index.
PINNED := $(PIP) --require-hashes --requirement
CHECKOUT := $(PIP) --no-index --no-build-isolation --editable
# A fleet is many processes. Where Python may not write bytecode itself, each would compile all anew.
COMPILE := $(BIN)/python -m compileall -q bb_mq workers
# Without npm, the tests that need its packages skip.
NPM_PACKAGES := $(if $(shell command -v npm),tests/npm/node_modules/installed)

.PHONY: demo install test test-long lint platforms constraints simulate soak mutate bench clean

demo: .venv/installed
	@$(COMPILE)
	@$(BIN)/bb-mq demo

install: .venv/installed

test: MARKS := not long
test-long: MARKS := long
test test-long: .venv/installed-tools $(NPM_PACKAGES)
	@$(COMPILE)
	$(BIN)/python -m pytest --numprocesses 3 --dist loadfile -m '$(MARKS)' $(ARGS)

lint: .venv/installed-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

platforms: .venv/installed-tools
	$(BIN)/python -m pytest tests/release/check_platforms.py $(ARGS)

# One resolution for all platforms. The smaller files take their versions from the largest.
RESOLVE := $(BIN)/uv pip compile --quiet pyproject.toml --group build --universal \
	--python-version $(VERSION) --fork-strategy fewest --generate-hashes --no-annotate \
	--custom-compile-command "make constraints"
constraints: | $(BIN)/python
	@$(PIP) 'uv>=0.13'
	$(RESOLVE) --all-extras --output-file constraints-dev.txt $(ARGS)
	$(RESOLVE) --constraints constraints-dev.txt --output-file constraints.txt
	$(RESOLVE) --constraints constraints-dev.txt --output-file constraints-extras.txt \
		--extra cloud --extra validators

SEEDS ?= 20000
simulate: .venv/installed-tools
	$(BIN)/python -m tests.simulator --seeds $(SEEDS)

FAULTS ?= 300
soak: .venv/installed-tools $(if $(ARGS),,test-long)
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
	@$(PYTHON) --version 2>&1 | grep -q '^Python $(VERSION)\.' || { \
		echo "bb-mq needs Python $(VERSION). Install it, or name it: make PYTHON=/path/to/python" >&2; \
		exit 1; }
	@$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing bb-mq into .venv ..."
	@$(PINNED) constraints.txt
	@$(CHECKOUT) .
	@touch $@

.venv/installed-tools: pyproject.toml constraints-dev.txt | $(BIN)/python
	@echo "Installing bb-mq and its development tools into .venv ..."
	@$(PINNED) constraints-dev.txt
	@$(CHECKOUT) '.[test,lint,bench]'
	@touch $@ .venv/installed

tests/npm/node_modules/installed: tests/npm/package.json
	@echo "Installing the browser tests' packages into tests/npm/node_modules ..."
	@cd tests/npm && npm install --include=dev --no-package-lock --ignore-scripts --no-audit --no-fund --loglevel=error
	@touch $@
