PYTHON ?= python3
BIN := .venv/bin
OPTIONS := $(if $(DATA),--data $(DATA)) $(if $(QUICK),--quick)

.PHONY: demo test lint bench accuracy detection paper

demo: .venv/runtime
	$(BIN)/python -m vinefuse

test: .venv/development
	$(BIN)/python -m pytest -q -n 2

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
