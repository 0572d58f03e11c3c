PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

NEWEST_VENV ?= .venv-newest
OLDEST_VENV ?= .venv-oldest

.PHONY: demo test test-slow test-newest test-oldest test-all lint docs bench wheel-check

demo: $(VENV)/.installed-test
	$(BIN)/python examples/quickstart.py

SPREAD := --numprocesses=auto --maxprocesses=8 --dist=loadfile
PYTEST := $(BIN)/python -m pytest $(SPREAD)

test: $(VENV)/.installed-test
	$(PYTEST) -m "not slow" $(TEST_OPTIONS)

test-slow: $(VENV)/.installed-test
	$(PYTEST) -m slow $(TEST_OPTIONS)

test-all: test test-slow

# These compile many models but test no compiled code, and would take CI past an hour.
NEWEST_SKIPS := --ignore=tests/cli --ignore=tests/report/test_plots.py --ignore=tests/execution/programs

# The newest JAX needs a newer Python than the oldest that the package supports.
test-newest:
	bash .ci/make-newest-venv $(NEWEST_VENV)
	$(MAKE) test VENV=$(NEWEST_VENV) TEST_OPTIONS="--xla-defaults $(NEWEST_SKIPS)"

# What leans most on NumPy, SciPy and the optional packages, on the lowest versions that we declare.
OLDEST_TESTS := tests/cli tests/report/test_save_load.py tests/report/test_plots.py tests/results/test_tables.py \
	tests/execution/test_checkpoint.py tests/execution/external/test_journal.py tests/kernels/interpreter/test_interpreter.py \
	tests/probability/marginals/test_distributions.py tests/surrogates/test_gaussian_process.py \
	tests/design/test_optimize.py
# The oldest Matplotlib calls pyparsing by names that it has since deprecated.
OLDEST_OPTIONS := -m "not slow" -k "not dask" -W ignore::pyparsing.warnings.PyparsingDeprecationWarning

test-oldest:
	PYTHON=$(PYTHON) bash .ci/make-oldest-venv $(OLDEST_VENV)
	$(OLDEST_VENV)/bin/python -m pytest $(SPREAD) $(OLDEST_OPTIONS) $(OLDEST_TESTS)

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.installed-bench
	$(BIN)/python bench/run.py

wheel-check: $(VENV)/.installed-lint
	PYTHON=$(abspath $(BIN)/python) bash .ci/try-install

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
