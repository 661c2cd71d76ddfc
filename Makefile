PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TREE := build/tree/paretomesh

.PHONY: demo test lint bench clean
.PRECIOUS: $(VENV)/.installed-%

demo: $(VENV)/.installed
	$(BIN)/python examples/table_2.py

# A worker more than CI has cores, since many tests mostly wait.
test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -n 3 --dist loadfile --no-loadscope-reorder $(PYTEST_ARGS)

# mypy and import-linter need the folders laid out as they are installed.
lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf $(TREE) build/tree/benchmarks && mkdir -p $(TREE)
	cp -Rp app/. transport agents scenarios orchestrator analysis $(TREE)
	cp -Rp benchmarks build/tree
	cd build/tree && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --strict paretomesh benchmarks
	PYTHONPATH=build/tree $(BIN)/lint-imports

bench: $(VENV)/.installed-test
	$(BIN)/python -m benchmarks $(BENCH_ARGS)

clean:
	rm -rf $(VENV) .venv-ros build dist *.egg-info

$(VENV)/.installed: pyproject.toml
	@test -x $(BIN)/python || $(PYTHON) -c \
		'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed. Name one with PYTHON=...")'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e '.[$*]'
	touch $@
