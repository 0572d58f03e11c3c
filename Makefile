PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

NEWEST_VENV ?= .venv-newest

.PHONY: demo test test-slow test-newest test-all lint docs bench wheel-check

demo: $(VENV)/.installed-test
	$(BIN)/python examples/quickstart.py

PYTEST := $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=8 --dist=loadfile

test: $(VENV)/.installed-test
	$(PYTEST) -m "not slow" $(TEST_OPTIONS)

test-slow: $(VENV)/.installed-test
	$(PYTEST) -m slow $(TEST_OPTIONS)

test-all: test test-slow

# The newest JAX needs a newer Python than the oldest that the package supports.
test-newest:
	bash .ci/make-newest-venv $(NEWEST_VENV)
	$(MAKE) test VENV=$(NEWEST_VENV) TEST_OPTIONS=--xla-defaults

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
