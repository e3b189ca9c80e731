PYTHON ?= python3
BIN := .venv/bin
OPTIONS := $(if $(DATA),--data $(DATA)) $(if $(QUICK),--quick)

.PHONY: demo test test-lowest lint bench accuracy detection paper

demo: .venv/runtime
	$(BIN)/python -m vinefuse

test: .venv/development
	$(BIN)/python -m pytest -q -n 2

# The lowest versions that pyproject.toml declares. They need Python 3.11 or 3.12. pyvinecopulib asks for a later
# numpy than it needs, so it is installed without its dependencies.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install -q -c tests/lowest.txt -e '.[test]'
	.venv-lowest/bin/python -m pip install -q --no-deps pyvinecopulib==1.0.1
	NUMBA_CACHE_DIR=.venv-lowest/cache .venv-lowest/bin/python -m pytest -q -n 2

lint: .venv/development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/development
	$(BIN)/python benchmarks/speed.py $(OPTIONS)
	$(BIN)/python benchmarks/scale.py $(OPTIONS)

accuracy detection paper: .venv/development
	$(BIN)/python benchmarks/$@.py $(OPTIONS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/development: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch $@
