PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test check

demo: .venv/.base  ## run the flow, DR and shadow DR, and write comparison.png
	$(BIN)/shadowdr compare

test: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile

check: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ .venv/.base
