PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: demo test lint paper benchmark

demo: $(READY)
	$(BIN)/lodlearn train

test: $(READY)
	$(BIN)/pytest -q -n 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

paper: $(READY)
	$(BIN)/python -m scripts.paper

benchmark: $(READY)
	$(BIN)/pip install -q -c constraints.txt -e ".[benchmark]"
	$(BIN)/python -m scripts.benchmark

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@
