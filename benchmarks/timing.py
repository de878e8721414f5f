"""What the EKF, the UKF and the variational method cost, over p, n, d and the size of a batch.

    python -m benchmarks.timing [nodes] [intervals] [dim] [batch] [--methods ekf ukf] [--quick]

Each part varies one of p = 10, n = 100, d = 2 and a batch of 1, under the paper's Poisson model.
Each row is measured in a fresh process without the on-disk compilation cache. A pass is one
E-step, and a fit is timed by `ls.compare`. Run times are per data set, and compile times,
which include tracing, are for the whole batch. `timing.png` shows all the parts of a run.
"""

import functools
import warnings
from argparse import Namespace
from typing import Any, NamedTuple

import jax
import pandas as pd

import lsrem_jax as ls
from benchmarks import figures, harness, programs
from benchmarks.harness import METHODS, PAPER_MODEL, Table
from benchmarks.samples import sample

_PLOTTED = ("pass_ms", "fit_ms", "fit_compile_seconds", "peak_gb", "kl")
_frames: dict[str, pd.DataFrame] = {}


class _Size(NamedTuple):
    nodes: int = 10
    intervals: int = 100
    dim: int = 2
    batch: int = 1


def nodes(table: Table, options: Namespace) -> None:
    """Time and memory as the number of nodes grows."""
    _vary(table, options, "nodes", (5, 6) if options.quick else (5, 10, 25, 50))


def intervals(table: Table, options: Namespace) -> None:
    """Time and memory as the number of intervals grows."""
    _vary(table, options, "intervals", (10, 20) if options.quick else (10, 100, 1000))


def dim(table: Table, options: Namespace) -> None:
    """Time and memory as the true and fitted dimension grows."""
    _vary(table, options, "dim", (1, 2) if options.quick else (1, 2, 4))


def batch(table: Table, options: Namespace) -> None:
    """Time and memory as the batch grows."""
    _vary(table, options, "batch", (1, 2) if options.quick else (1, 8, 64))


def _vary(table: Table, options: Namespace, variable: str, values: tuple[int, ...]) -> None:
    usual = _Size(5, 10) if options.quick else _Size()
    for value in values:
        size = usual._replace(**{variable: value})
        for method in options.methods or (("ekf",) if options.quick else METHODS):
            table.add(method=method, **size._asdict(), **_measured(method, tuple(size)))
    _frames[variable] = table.frame()
    figures.costs(_frames, _PLOTTED, "method", table.stem.with_name("timing"))


@functools.cache
def _measured(method: str, size: tuple[int, ...]) -> dict[str, Any]:
    """The size that all parts share is measured once."""
    return harness.in_fresh_process(_measure, method, *size)


def _measure(method: str, nodes: int, intervals: int, dim: int, batch: int) -> dict[str, Any]:
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", ls.ConvergenceWarning)
    samples = [sample(nodes, intervals, dim, replicate=k) for k in range(batch)]
    networks = [truth.network for truth in samples]
    model = {"dim": dim, **PAPER_MODEL}
    rows = ls.compare(samples, method, **model)
    seconds = [rows.run_seconds.sum()]
    while sum(seconds) < 1:  # a short run is repeated, and the best time kept
        seconds.append(ls.compare(samples, method, **model).run_seconds.sum())
    memory = harness.peak_memory()
    pass_compiling, pass_seconds = programs.pass_seconds(networks, method=method, **model)
    return {
        "pass_compile_seconds": pass_compiling,
        "pass_ms": 1e3 * pass_seconds / batch,
        "fit_compile_seconds": rows.compile_seconds.sum(),
        "fit_ms": 1e3 * min(seconds) / batch,
        "median_iterations": rows.iterations.median(),
        "converged": rows.converged.sum(),
        **memory,
        "kl": rows.kl.mean(skipna=False),
    }


PARTS = {part.__name__: part for part in (nodes, intervals, dim, batch)}

if __name__ == "__main__":
    parser = harness.command_line(__doc__, PARTS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, help="all; with --quick, ekf")
    harness.run("timing", PARTS, parser)
