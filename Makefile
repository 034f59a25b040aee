PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
COMPILED := .venv/compiled

.PHONY: install demo test lint

install: $(INSTALLED) $(COMPILED)

$(INSTALLED): setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

# numba's cache does not notice that a function in another file has changed.
$(COMPILED): $(wildcard dpe_gym/*/*.py solvers/optimal/*.py) | $(INSTALLED)
	find dpe_gym solvers -name '*.nb[ic]' -delete
	touch $@

demo: install
	$(BIN)/dpe bench --scenario paper --instances 50 --jobs 2 --out results/demo-paper --overwrite
	$(BIN)/dpe bench --scenario hotspot --instances 12 --jobs 2 --out results/demo-hotspot --overwrite

test: install
	$(BIN)/python -m pytest -q -n 2

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
