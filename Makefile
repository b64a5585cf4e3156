PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

LOWEST := .venv-lowest

.PHONY: run test test-slow test-lowest lint docs

run: $(READY)
	$(BIN)/cmg-spiel solve --game=cmg_warehouse
	$(BIN)/cmg-spiel solve --game=cmg_warehouse \
		--utility='cap(state=pickup/pickup, action=fast, limit=0.1)'

# One thread per worker, so that the workers do not fight over the cores. Many tests start a
# process, which would compile the package anew where Python may not write bytecode.
PYTEST = $(1)/python -m compileall -q cmg_spiel && OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
	$(1)/python -m pytest -q -n auto --maxprocesses=4 --dist=worksteal

test: $(READY)
	$(call PYTEST,$(BIN)) -m "not slow"

test-slow: $(READY)
	$(call PYTEST,$(BIN)) -m slow

# The oldest libraries have no wheels for later Pythons, so use 3.11 or 3.12 here.
test-lowest: $(LOWEST)/.ready
	$(call PYTEST,$(LOWEST)/bin)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# From scratch, since Sphinx does not see that a docstring of another module has changed.
docs: $(READY)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "The manual and its reference are in build/docs/index.html"

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

$(LOWEST)/.ready: pyproject.toml .ci/lowest_versions.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/constraints.txt \
		--editable ".[dev]"
	touch $@
