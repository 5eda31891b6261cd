PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/pip install --constraint constraints.txt $(PIP_FLAGS)

.PHONY: run test lint bench test-oldest

run: $(VENV)/has-package
	$(BIN)/python train.py

test: $(VENV)/has-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict safe_gym envs agents

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks

# The same tests on the lowest version of each dependency that pyproject.toml allows.
test-oldest:
	$(MAKE) test VENV=.venv-oldest PIP_FLAGS="--constraint constraints-oldest.txt"

$(VENV)/has-package: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

$(VENV)/has-dev $(VENV)/has-bench: $(VENV)/has-%: $(VENV)/has-package
	$(INSTALL) --editable ".[$*]"
	touch $@
