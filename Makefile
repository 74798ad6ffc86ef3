# Each target sets up .venv by itself. `make prune ARGS="..."` and `make test ARGS="..."` pass arguments on.
# `make test ARGS=--slow` also runs the long tests.
# `make test TORCH=2.7.1` tests on that version of torch, in an environment of its own. PINS adds more,
# as in PINS="numba==0.61.2".
PYTHON ?= python3
VENV ?= .venv$(if $(TORCH),-$(TORCH))
BIN = $(VENV)/bin

.PHONY: prune test lint

prune: $(VENV)/.prune
	$(BIN)/qsgmc prune $(ARGS)

test: $(VENV)/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.prune $(VENV)/.dev: $(VENV)/.%: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --editable ".[$*]" $(if $(TORCH),"torch==$(TORCH)") $(PINS)
	touch $@
