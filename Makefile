PYTHON ?= python3
BIN := .venv/bin
BASE := .venv/.base
READY := .venv/.ready
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt --editable

.PHONY: run test lint docs benchmark

run: $(BASE)
	$(BIN)/python evaluate.py scheme="[turbo,neural_amp,ep,wideband]" slots="[8,12,16,20]" trials=8 $(ARGS)

# Each of the two processes has one core, and idle threads of BLAS would spin on the other.
test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(INSTALL) ".[docs]" --quiet
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs site

benchmark: $(READY)
	$(BIN)/python -m benchmarks $(ARGS)

$(BASE): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

$(READY): $(BASE)
	$(INSTALL) ".[dev]"
	touch $@
