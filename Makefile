PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The folder of the paper's data sets, for the benchmarks.
DATA ?= $(or $(ESMOPT_DATA),../shared/data)

.PHONY: demo test test-slow test-lowest lint docs notebooks bench accuracy heuristics paper-table

demo: $(VENV)/.base
	$(BIN)/esmopt compare

test: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --dist worksteal -m "not slow"

test-slow: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --dist worksteal -m slow

# All the tests, with each dependency at the lower bound that pyproject.toml states.
test-lowest: LOWEST = $(VENV)-lowest
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) -c $(LOWEST)/pins.txt -e ".[test]"
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba OMP_NUM_THREADS=1 $(LOWEST)/bin/pytest -n auto --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -q -W --keep-going docs build/site

# Add RUN=--inplace to store the new outputs.
notebooks: $(VENV)/.dev
	ESMOPT_DATA="$(abspath $(wildcard $(DATA)))" PATH="$(abspath $(BIN)):$$PATH" \
		jupyter execute $(RUN) notebooks/*.ipynb

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/run.py --data $(DATA) $(ONLY)

accuracy: $(VENV)/.bench
	$(BIN)/python benchmarks/accuracy.py $(DATA) $(ONLY)

heuristics: $(VENV)/.bench
	$(BIN)/python benchmarks/heuristics.py $(DATA) $(ONLY)

paper-table: $(VENV)/.base
	$(BIN)/python benchmarks/paper_table.py $(DATA)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
