PYTHON ?= python3
BIN := .venv/bin
STUDIES := $(filter-out common,$(basename $(notdir $(wildcard experiments/*.py))))

.PHONY: demo test check figures $(STUDIES) bench docs notebook refresh-notebooks test-notebooks test-browser

# The flow, DR and shadow DR on the box problem: a table, and comparison.png.
demo: .venv/.base
	$(BIN)/shadowdr compare

# Tests that need a peer or an optional package skip, unless `make check` has installed them all.
test: .venv/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

check: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Every study, into figures/. SIZE=--small is quick, and `make cycle` runs one.
figures: $(STUDIES)

$(STUDIES): .venv/.dev
	MPLBACKEND=Agg $(BIN)/python experiments/$@.py $(SIZE)

# Every benchmark. SECTIONS="jobs flows command" runs only those at real sizes.
bench: .venv/.dev
	$(BIN)/python experiments/benchmarks/run.py $(SECTIONS)

# The manual as a site: open build/site/index.html. A warning, such as of a broken link, is an error.
docs: .venv/.docs
	rm -rf build/site
	$(BIN)/sphinx-build -q -W -E -c docs/site -d build/doctrees . build/site

notebook: .venv/.dev
	$(BIN)/jupyter lab notebooks

# Run the notebooks again, and store their outputs.
refresh-notebooks: .venv/.dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python notebooks/refresh.py

test-notebooks: .venv/.dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/pytest -q -n 2 --nbmake notebooks

# Needs Chromium on the PATH (on Debian: apt-get install chromium), or CHROMIUM set to it.
test-browser: .venv/.dev
	$(BIN)/python -m pip install -q playwright
	$(BIN)/pytest -q -s -m browser tests/test_shadowdr/test_browser.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[test]"
	touch $@ .venv/.base

.venv/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@ .venv/.base

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ .venv/.base .venv/.docs .venv/.test
