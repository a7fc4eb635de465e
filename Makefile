PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n auto --dist worksteal
SOURCES := $(sort $(shell find application domain infrastructure projections -type f -not -name '*.pyc'))
# A strict editable install links each file, so it is redone when the list of files changes.
LINKED := .venv/linked-$(firstword $(shell echo $(SOURCES) | cksum))

# The tests start many processes, and each would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test slow soak bench lint format install clean

demo: $(LINKED)
	@PATH="$(BIN):$$PATH" $(BIN)/erstwhile demo

test: install
	@.ci/postgres >/dev/null
	$(PYTEST) -m 'not slow' $(ARGS)

slow: install
	@.ci/postgres >/dev/null
	$(PYTEST) -m slow $(ARGS)
	$(if $(ARGS),,.ci/versions)

soak: install
	$(BIN)/python -m tests.soak $(ARGS)

bench: install
	$(BIN)/python -m benchmarks $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	MYPYPATH=docs/example/shop $(BIN)/mypy docs/example/expenses.py docs/example/shop
	$(BIN)/lint-imports

format: install
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

install: .venv/dev $(LINKED)

clean:
	rm -rf .venv build *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[dev]' --config-settings editable_mode=strict
	@rm -f .venv/linked-*; touch $@ $(LINKED)

$(LINKED): pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[console]' --config-settings editable_mode=strict
	@rm -f .venv/linked-*; touch $@
