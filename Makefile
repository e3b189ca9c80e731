PYTHON ?= python3
BIN := .venv/bin
# Only a full run on the public data replaces the manual's pages of figures.
OUT ?= $(if $(and $(DATA),$(if $(QUICK),,full)),docs/benchmarks,results)
OPTIONS := --out $(OUT) $(if $(DATA),--data $(DATA)) $(if $(QUICK),--quick)

bench_scripts := speed waiting pairs integrals scale stationary
detection_scripts := detection memory novelty catches events channels thresholds rates ablation
accuracy_scripts := accuracy densities inference
paper_scripts := paper

.PHONY: demo test properties test-lowest test-newest lint docs bench accuracy detection paper

demo: .venv/runtime
	$(BIN)/python -m vinefuse

# The two processes fill both cores, where the threads of BLAS would only spin. Many tests start a Python of their
# own, which would parse the package anew where no bytecode is written.
test: .venv/development
	$(BIN)/python -m compileall -q vinefuse
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

# Rounds of every property test, each with fresh seeds, until one fails or the time is up. A failure prints its example.
MINUTES ?= 30
properties: .venv/development
	end=$$(($$(date +%s) + 60 * $(MINUTES))); \
	while HYPOTHESIS_PROFILE=search OPENBLAS_NUM_THREADS=1 \
	    $(BIN)/python -m pytest -q -n 2 --dist worksteal -m hypothesis tests || exit; \
	    [ $$(date +%s) -lt $$end ]; do :; done

# The lowest versions that pyproject.toml declares, which need Python 3.11. pyvinecopulib asks for a later numpy than
# it needs, so it is installed without its dependencies.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install -q -c tests/lowest.txt -e '.[test]'
	.venv-lowest/bin/python -m pip install -q --no-deps pyvinecopulib==1.0.1 array-api-compat
	.venv-lowest/bin/python -m pytest -q -n 2 --dist worksteal

# The newest Python that pyproject.toml declares, with the newest libraries. pyenv's is taken if the path has none.
NEWEST := 3.13
test-newest:
	PYENV_VERSION=$$(pyenv latest $(NEWEST) 2>/dev/null) python$(NEWEST) -m venv .venv-newest
	.venv-newest/bin/python -m pip install -q --upgrade --upgrade-strategy eager -e '.[test]' pyvinecopulib==1.0.1
	.venv-newest/bin/python -m pytest -q $(or $(TESTS),-n 2 --dist worksteal)

lint: .venv/development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/development
	rm -rf docs/api docs/_build docs/_pictures
	$(BIN)/python -m sphinx -q -W --keep-going docs docs/_build

bench accuracy detection paper: .venv/development
	for script in $($@_scripts); do $(BIN)/python benchmarks/$$script.py $(OPTIONS) || exit; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/development: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch $@
