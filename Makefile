PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
READY := $(VENV)/.ready
export PATH := $(BIN):$(PATH)
# The tests start pytest many times, and with no bytecode cache each start compiles all its plugins again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench stress fuzz ship tables clean

demo: $(READY)  ## run the examples under faults, then sweep a cron job that has no tests
	$(BIN)/pytest -v examples
	cd examples/cron && { $(BIN)/ftsh-faults sweep --deep --as-root --files machine \
		--stub 'pg_dump stdout="create table orders;\n"' --stub systemctl -- ./nightly.sh; test $$? -eq 1; } || \
		{ echo "With no sandbox, here is a sweep that needs none."; cd ../sweep; \
		$(BIN)/ftsh-faults sweep --deep -- ./archive.sh; test $$? -eq 1; }

test: $(READY)
	$(BIN)/pytest -q -n 4

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(READY)  ## ROWS=name,name picks rows
	$(BIN)/python -m compileall -q interpreter faults pytest_ftsh
	$(BIN)/python benchmarks/run.py $(ROWS)

stress: $(READY)
	$(BIN)/pytest -q -n 2 tests/interpreter/test_stress.py --stress-rounds=2000

fuzz: $(READY)  ## both parsers at once, for FUZZ_SECONDS
	$(BIN)/pip install -q atheris
	$(BIN)/python tests/fuzz.py $(or $(FUZZ_SECONDS),600)

ship: $(READY)  ## install the wheel, the sdist and the repository; test on each Python and the oldest pytest
	$(BIN)/python tests/shipping.py $(PYTHONS)

tables: $(READY)  ## after a change to grammar.lark
	$(BIN)/python -m ftsh._syntax.tables

clean:
	rm -rf $(VENV) build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e '.[dev,fuse]'
	$(BIN)/python -m compileall -q interpreter faults pytest_ftsh
	touch $@
