PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
# Python compiles the modules that are imported, which is far less than pip would compile. It must keep them.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test lint clients

install: $(INSTALLED)

$(INSTALLED): setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e ".[dev]"
	touch $@

demo: install
	$(BIN)/dpe bench --scenario hotspot --instances 50 --jobs 2 --out results/demo-hotspot --overwrite
	$(BIN)/dpe bench --scenario commute --episodes 4 --jobs 2 --out results/demo-commute --overwrite

test: install
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Runs docs/clients.md. Its libraries are large and pin others, so they get a venv of their own and stay out of CI.
clients:
	$(PYTHON) -m venv .venv-clients
	.venv-clients/bin/python -m pip install --quiet -c constraints.txt -e ".[dev]" \
		"minari[create,hdf5]" rl_zoo3 tianshou torchrl
	.venv-clients/bin/python -m pytest -v -n 2 tests/clients_page.py
