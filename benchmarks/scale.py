"""Large networks: the distance from the floor, growth, start-up time and peak memory.

    python -m benchmarks.scale [floor] [growth] [length] [process] [college] [large] [--quick]

The floor is one compiled pass that sums −y·D − exp(−D) over all n × p × p cells, where D is the
squared distance. Peak memory is that of a fresh process, Python and JAX included.
"""

import json
import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lsrem_jax as ls
from benchmarks import harness, programs, scenario
from benchmarks.harness import METHODS, PAPER_MODEL, Table
from benchmarks.samples import busiest, sample, sparse_sample


def floor(table: Table, options: Namespace) -> None:
    """A variational Poisson sweep, and a whole EM iteration of the default model, against the
    floor. The floor is the same for both kinds of network, though half of it repeats if undirected.
    The split floor is the same sum with each coordinate in an array of its own.
    """
    nodes, intervals = 30 if options.quick else 1000, 10
    for directed in (True,) if options.quick else (True, False):
        truth = sample(nodes, intervals, intercept=0.0, directed=directed)
        least, split = _floor_seconds(truth)
        work = {
            "floor": least,
            "split floor": split,
            "sweep": programs.pass_seconds([truth.network], **PAPER_MODEL)[1],
            "iteration": programs.iteration_seconds(truth.network),
        }
        for name, seconds in work.items():
            table.add(
                work=name,
                directed=directed,
                nodes=nodes,
                intervals=intervals,
                ms=1e3 * seconds,
                ns_per_cell=1e9 * seconds / (intervals * nodes**2),
                times_floor=seconds / least,
                times_split_floor=seconds / split,
            )


def growth(table: Table, options: Namespace) -> None:
    """An EM iteration of the default model on a sparse directed network, then with ten times the
    intervals, then with three times the nodes.
    """
    nodes, intervals = (10, 3) if options.quick else (300, 10)
    for shape in ((nodes, intervals), (nodes, 10 * intervals), (3 * nodes, intervals)):
        ms = 1e3 * programs.iteration_seconds(sparse_sample(*shape))
        first = table.rows[0]["ms"] if table.rows else ms
        table.add(nodes=shape[0], intervals=shape[1], ms=ms, times_first=ms / first)


def length(table: Table, options: Namespace) -> None:
    """One E-step at p = 10, and the same with ten times the intervals."""
    short = 10 if options.quick else 100
    for method in METHODS[:1] if options.quick else METHODS:
        networks = [sample(10, intervals).network for intervals in (short, 10 * short)]
        ms = [1e3 * programs.pass_seconds([n], method=method, **PAPER_MODEL)[1] for n in networks]
        columns = {f"ms_at_{n.shape[0]}": time for n, time in zip(networks, ms, strict=True)}
        table.add(method=method, **columns, ratio=ms[1] / ms[0])


def process(table: Table, options: Namespace) -> None:
    """`lsrem fit` with the default model as a whole process, at p = 10 and n = 100, with an empty
    and with a filled compilation cache. The best run counts.
    """
    runs = 1 if options.quick else 3
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sample().events().to_csv(folder / "events.csv", index=False)
        fit = ["-m", "lsrem_jax", "fit", "events.csv", "--interval", "1", "--undirected", "--out"]
        commands = {
            "import jax, pandas": lambda run: ["-c", "import jax, pandas"],
            "lsrem fit, first time": lambda run: [*fit, f"first{run}"],
            "lsrem fit, cached": lambda run: [*fit, f"cached{run}"],
        }
        for label, arguments in commands.items():
            seconds = min(_python(arguments(run), folder, f"cache{run}") for run in range(runs))
            imports = table.rows[0]["seconds"] if table.rows else seconds
            row = {"command": label, "runs": runs, "seconds": seconds}
            if "fit" in arguments(0):
                summary = (folder / arguments(0)[-1] / "summary.json").read_text("utf-8")
                row |= {"times_import": seconds / imports}
                row |= {"converged": json.loads(summary)["converged"]}
            table.add(**row)


def college(table: Table, options: Namespace) -> None:
    """The default model on the weekly CollegeMsg data with a tenth of the cells held out, its
    summary and its report. Higher scores are better. Seconds include compiling.
    """
    table.credits["CollegeMsg"] = ls.datasets.credit("college_messages")
    network = ls.datasets.college_messages().to_network("7D")
    network = busiest(network, 30) if options.quick else network
    counts = network.counts
    observed, held = scenario.hold_out(counts, directed=True)
    baseline = scenario.log_score(counts, scenario.dyad_mean(counts, observed), held)
    with tempfile.TemporaryDirectory() as name:
        saved = Path(name) / "fit.lsrem"
        model = {"max_iterations": options.max_iterations}
        facts = harness.in_fresh_process(
            _fit_in_full, network.with_observed(observed), saved, model
        )
        score = scenario.log_score(counts, ls.load(saved).rates(), held)
    table.add(**facts, score=score, dyad_mean_score=baseline)


def large(table: Table, options: Namespace) -> None:
    """A sparse directed network with the default model less its `dyad` effect, its summary and
    its report. Disparity is the share of the true map's variance that the aligned fit misses.
    """
    nodes, intervals = 60 if options.quick else 5000, 10
    model = {"effects": "sender + receiver + interval", "max_iterations": options.max_iterations}
    with tempfile.TemporaryDirectory() as name:
        saved = Path(name) / "fit.lsrem"
        network = sparse_sample(nodes, intervals)
        facts = harness.in_fresh_process(_fit_in_full, network, saved, model)
        truth = scenario.logistic_paths(nodes, intervals)
        missed = np.square(ls.load(saved).aligned(truth) - truth).mean()
    table.add(**facts, disparity=missed / truth.var(1).mean())


def _floor_seconds(truth: ls.Simulation) -> tuple[float, float]:
    """With the positions as one array, and with one for each coordinate."""

    def together(counts: jax.Array, positions: jax.Array) -> jax.Array:
        squared = jnp.square(positions[:, :, None] - positions[:, None]).sum(-1)
        return jnp.sum(-counts * squared - jnp.exp(-squared))

    def apart(counts: jax.Array, axes: list[jax.Array]) -> jax.Array:
        squared = sum(jnp.square(axis[:, :, None] - axis[:, None]) for axis in axes)
        return jnp.sum(-counts * squared - jnp.exp(-squared))

    def seconds(function: Any, *arguments: Any) -> float:
        arguments = jax.device_put(arguments)
        program = jax.jit(function).lower(*arguments).compile()
        return harness.best_time(lambda: program(*arguments))[0]

    counts, axes = truth.network.dense(), list(np.moveaxis(truth.positions, 2, 0))
    with jax.enable_x64(True):
        return seconds(together, counts, truth.positions), seconds(apart, counts, axes)


def _python(arguments: list[str], folder: Path, cache: str) -> float:
    """The seconds that a Python process takes, with its compilation cache in `folder / cache`."""
    environment = os.environ | {"LSREM_CACHE": str(folder / cache)}
    command = [sys.executable, *arguments]
    seconds, ended = harness.timed(
        subprocess.run, command, cwd=folder, env=environment, capture_output=True, text=True
    )
    if ended.returncode:
        raise RuntimeError(f"python {' '.join(arguments)} failed:\n{ended.stderr}")
    return seconds


def _fit_in_full(network: ls.Network, saved: Path, model: dict[str, Any]) -> dict[str, Any]:
    """Fit, summarise, report and save, as `lsrem fit` does, and note what that took."""
    seconds, fit = harness.timed(ls.fit, network, progress=sys.stderr.isatty(), **model)
    summary_seconds, _ = harness.timed(fit.summary)
    report = saved.with_suffix(".html")
    ls.plots.report(fit, report)
    fit.save(saved)
    return {
        "nodes": len(network.nodes),
        "intervals": network.shape[0],
        "events": int(network.cells.value.sum()),
        "converged": fit.converged,
        "iterations": fit.iterations,
        "fit_seconds": seconds,
        "summary_seconds": summary_seconds,
        "report_mb": report.stat().st_size / 1e6,
        **harness.peak_memory(),
    }


PARTS = {part.__name__: part for part in (floor, growth, length, process, college, large)}

if __name__ == "__main__":
    harness.use_local_data()
    parser = harness.command_line(__doc__, PARTS)
    parser.add_argument(
        "--max-iterations", type=harness.positive, default=2000, help="for `college` and `large`"
    )
    harness.run("scale", PARTS, parser)
