PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
FLOORS = $(VENV)/floors
FLOOR_TESTS = tests/test_libraries.py tests/test_packaging.py tests/test_saved_results.py tests/test_tables.py

.PHONY: run test test-long test-floors lint bench

run: $(VENV)/installed
	@$(BIN)/jaxwhale run egi-fin

test: $(VENV)/installed-for-tests
	$(BIN)/python -m pytest -n auto --dist loadfile $(PYTEST_ARGS)

test-long: $(VENV)/installed-for-tests
	$(BIN)/python -m pytest -n auto -m "slow or long" $(PYTEST_ARGS)

# A quick pass through every library, each at the lowest version that pyproject.toml admits. Warnings that old
# libraries draw from newer ones are not ours to mend.
test-floors: $(FLOORS)/installed
	$(FLOORS)/bin/python -m pytest -n auto --dist loadfile -m "not long" -W ignore::DeprecationWarning $(FLOOR_TESTS) $(PYTEST_ARGS)

lint: $(VENV)/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/installed
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/installed-for-tests: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	@touch $@ $(VENV)/installed

$(FLOORS)/installed: pyproject.toml .ci/floors.py
	$(PYTHON) -m venv --clear $(FLOORS)
	$(FLOORS)/bin/python .ci/floors.py > $(FLOORS)/pins.txt
	$(FLOORS)/bin/python -m pip install --quiet uv
	$(FLOORS)/bin/uv pip install --quiet --python $(FLOORS) --constraints $(FLOORS)/pins.txt --editable ".[test]"
	@touch $@
