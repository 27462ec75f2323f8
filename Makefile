PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
# Some tests start Ray and Flower's servers. This wrapper, if present, leaves them only loopback.
ISOLATE ?= $(wildcard ../shared/loopback)

.PHONY: demo test lint

demo: .venv/.base
	$(BIN)/fedkr compare

test: .venv/.dev
	$(ISOLATE) $(BIN)/python -m pytest --numprocesses 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev,deep,ray]'
	touch $@ .venv/.base
