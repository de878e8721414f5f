# make demo         install, simulate a log with three groups and three movers, and fit it
# make test         install, lint, type-check and test
# make test-slow    run the tests that `make test` leaves out
# make test-oldest  install the lowest declared versions, and run a short set of tests
# make lint-newest  lint and type-check under the newest Python on this machine
# make notebooks    install, and run the notebooks in place

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest
NEWEST ?= .venv-newest
SHORT_TESTS := tests/reading tests/effects/test_covariates.py tests/test_package.py \
	tests/cli/test_commands.py::test_fit_writes_its_results tests/cli/test_commands.py::test_forecast

.PHONY: demo test test-slow test-oldest lint lint-newest notebooks

demo: $(VENV)/.installed
	mkdir -p demo
	$(BIN)/lsrem simulate --nodes 30 --intervals 20 --paths static --clusters 3 --movers 3 \
		--intercept 1 --undirected --seed 4 --out demo/events.csv
	$(BIN)/lsrem fit demo/events.csv --interval 1 --undirected --out demo/results
	@echo "The results are in demo/results. Open demo/results/report.html in a browser."

# The tests of one file share compiled programs, so a file stays on one worker.
test: lint
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m "not slow"

test-slow: $(VENV)/.installed-test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 -m slow

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

test-oldest: $(OLDEST)/.installed-oldest
	$(OLDEST)/bin/python -m pytest --quiet $(SHORT_TESTS)

lint-newest:
	@newest=$$($(PYTHON) .ci/versions.py newest-python) && \
	if [ -n "$$newest" ]; then $(MAKE) lint PYTHON="$$newest" VENV=$(NEWEST) PIP_FLAGS=--no-compile; \
	else echo "No Python newer than $(PYTHON) was found, so this check is skipped."; fi

notebooks: $(VENV)/.installed-notebooks
	$(BIN)/python notebooks/run.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or later is needed. Name one with PYTHON=..." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

$(OLDEST)/.installed-oldest: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(PYTHON) .ci/versions.py lowest > $(OLDEST)/lowest.txt
	$(OLDEST)/bin/python -m pip install --quiet --no-compile --constraint $(OLDEST)/lowest.txt \
		--editable '.[io]' hypothesis pytest
	touch $@

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable '.[$*]'
	touch $@
