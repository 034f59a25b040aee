PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
# Python compiles the modules that are imported, which is far less than pip would compile. It must keep them.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo compile test lint docs clients

install: $(INSTALLED)

$(INSTALLED): setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e ".[dev]"
	touch $@

demo: install
	@$(BIN)/dpe demo --overwrite

# Fills numba's cache on two cores, so that the test workers do not both compile everything.
compile: install
	$(BIN)/python -m tests.compiling slots & slots=$$!; $(BIN)/python -m tests.compiling tasks && wait $$slots

test: compile
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/zensical build --clean --strict
	@echo "Open site/index.html. To search it, run $(BIN)/zensical serve."

# Runs docs/clients.md. Its libraries are large and pin others, so they get a venv of their own and stay out of CI.
# BenchMARL needs an older TorchRL, in a folder of its own. It also asks for torchvision, which it never imports.
clients:
	$(PYTHON) -m venv .venv-clients
	.venv-clients/bin/python -m pip install --quiet --no-compile -c constraints.txt -e ".[dev]" \
		"minari[create,hdf5]" rl_zoo3 tianshou torchrl
	.venv-clients/bin/python -m pip install --quiet --no-deps --upgrade --target .venv-clients/benchmarl \
		benchmarl==1.5.2 torchrl==0.11.1 tensordict==0.11.0
	.venv-clients/bin/python -m pytest -v -n 2 tests/clients_page.py
