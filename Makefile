PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv-oldest
JOBS ?= 2

RECENT := import sys; sys.exit(sys.version_info < (3, 11) and 'fwlearn needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12')

.PHONY: demo docs environment test test-oldest

demo: .venv/installed
	$(BIN)/fwlearn demo

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

test: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python -m compileall -q src  # many tests start a new Python, which would compile it all
	$(BIN)/pytest -q -n 2 --dist loadgroup

test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/python -m compileall -q src
	$(OLDEST)/bin/pytest -q -n $(JOBS) --dist loadgroup

# An environment that a Python too old left behind is replaced.
environment:
	@$(BIN)/python -c "$(RECENT)" 2>/dev/null || { \
	  $(PYTHON) -c "$(RECENT)" && $(PYTHON) -m venv --clear .venv; }

.venv/installed: pyproject.toml | environment
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | environment
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/installed

# Each "name>=version" of pyproject.toml becomes the constraint name==version.
$(OLDEST)/installed: pyproject.toml
	@$(PYTHON) -c "$(RECENT)"
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -nE 's/.*"([a-z0-9-]+)(\[[a-z,]+\])?>=([0-9.]+)".*/\1==\3/p' $< | grep -v hatchling > $(OLDEST)/lowest.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/lowest.txt --editable ".[test]"
	touch $@
