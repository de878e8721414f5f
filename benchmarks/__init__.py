"""Benchmarks and the simulation study. Run one as `python -m benchmarks.NAME --help`."""

import os

# Some measurements run in a child process, which needs its share of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
