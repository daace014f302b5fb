PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup demo paper bench test test-oldest lint

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[test]"
	touch $@

demo: $(READY)
	$(BIN)/python examples/demo.py out/demo

paper: $(READY)
	set -e; for name in overfitting bias variance training_1d training_2d training_3d; do \
		OMP_NUM_THREADS=1 $(BIN)/python examples/paper/$$name.py $(ARGS); \
	done

# Over an hour, a quarter of it DeepXDE's. Run nothing else meanwhile.
bench: $(READY)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[bench]"
	$(BIN)/python benchmarks/sampling.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/ranks.py
	$(BIN)/python benchmarks/integration.py scale
	$(BIN)/python benchmarks/solver.py
	$(BIN)/python benchmarks/solver.py --alone
	$(BIN)/python benchmarks/engineering.py
	$(BIN)/python benchmarks/parts.py
	$(BIN)/python benchmarks/races.py

test: $(READY)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --constraint constraints-oldest.txt --editable ".[test]"
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv-oldest/bin/python -m pytest -q -n 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
