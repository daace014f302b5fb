PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup demo paper test lint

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

test: $(READY)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
