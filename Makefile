PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
PEERS := .venv/.peers
SCIMBA := .venv-scimba/.ready
# The statistical tests, and those that run the manual, whole trainings or a window.
LONG := tests/integration/test_honesty.py tests/plot/test_window.py tests/solvers/test_differentiable.py \
	tests/solvers/test_families.py tests/solvers/test_morph.py tests/solvers/test_network_alone.py \
	tests/test_devices.py tests/test_examples.py tests/test_manual.py tests/test_paper.py tests/test_ranks.py

.PHONY: setup demo paper bench bench-pinns bench-families test test-long test-oldest lint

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

$(PEERS): $(READY)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[bench]"
	touch $@

# The tables of docs/benchmarks.md, into out/benchmarks.md; or those of ARGS="peers parts". Run nothing else meanwhile.
bench: $(PEERS)
	$(BIN)/python benchmarks/run.py $(ARGS)

# ScimBa brings JAX and much else, so it has an environment of its own.
$(SCIMBA):
	$(PYTHON) -m venv .venv-scimba
	.venv-scimba/bin/python -m pip install --quiet --constraint constraints.txt scimba
	touch $@

# The race with DeepXDE and ScimBa.
bench-pinns: $(PEERS) $(SCIMBA)
	$(BIN)/python benchmarks/run.py pinns --log out/benchmarks-pinns.md

bench-families: $(PEERS)
	$(BIN)/python benchmarks/run.py families --log out/benchmarks-families.md

# Many tests start a process, which would compile the package anew wherever Python is told to write no bytecode.
test: $(READY)
	$(BIN)/python -m compileall -q meshquad
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal $(LONG:%=--ignore %)

test-long: $(READY)
	$(BIN)/python -m compileall -q meshquad
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal $(LONG)

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --constraint constraints-oldest.txt --editable ".[test]"
	.venv-oldest/bin/python -m compileall -q meshquad
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv-oldest/bin/python -m pytest -q -n 2 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
