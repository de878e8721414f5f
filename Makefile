# make demo       install, simulate an event log and fit it
# make test       install, lint, type-check and test
# make notebooks  install, and run the notebooks in place

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint notebooks

demo: $(VENV)/.installed
	mkdir -p demo
	$(BIN)/lsrem simulate --nodes 15 --intervals 50 --clusters 3 --undirected --out demo/events.csv
	$(BIN)/lsrem fit demo/events.csv --interval 1 --undirected --family poisson --effects 1 \
		--out demo/results
	@echo "The results are in demo/results. Open demo/results/report.html in a browser."

# The tests of one file share compiled programs, so a file stays on one worker.
test: lint
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

notebooks: $(VENV)/.installed-notebooks
	$(BIN)/python notebooks/run.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or later is needed. Name one with PYTHON=..." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
