PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TREE := build/tree/paretomesh

.PHONY: demo test lint clean

demo: $(VENV)/.installed
	$(BIN)/python examples/table_2.py

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest $(PYTEST_ARGS)

# mypy and import-linter need the folders laid out as they are installed.
lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf $(TREE) && mkdir -p $(TREE)
	cp -Rp app/. transport agents scenarios orchestrator analysis $(TREE)
	MYPYPATH=build/tree $(BIN)/mypy --strict -p paretomesh
	PYTHONPATH=build/tree $(BIN)/lint-imports

clean:
	rm -rf $(VENV) build dist *.egg-info

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet -e '.[$*]'
	touch $@
