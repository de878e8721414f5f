"""Large networks: the cost of a pass, its growth, whole runs, and sampled against exact fits.

    python -m benchmarks.scale [passes] [growth] [length] [process] [sampled_growth] [agreement]
    python -m benchmarks.scale [college] [wikipedia] [mathoverflow] [large] [--quick]

A whole run is `lsrem fit` with the default model in a process of its own, with an empty compilation
cache: reading, compiling, fitting, the tables and the report. It needs Linux or macOS, and
`mathoverflow` needs SNAP's sx-mathoverflow-a2q.txt.gz in the folder that `LSREM_DATA` names.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import lsrem_jax as ls
from benchmarks import harness, programs, samples, scenario, scoring
from benchmarks.harness import METHODS, PAPER_MODEL, Table
from benchmarks.samples import sample
from lsrem_jax.problem import tiling

_AGREEMENT = ("sparse_log", "college_messages", "wikipedia", "email", "busiest_wikipedia")


def passes(table: Table, options: Namespace) -> None:
    """A variational Poisson sweep, and a whole iteration of the default model, against a reference:
    one compiled sum of −y·D − exp(−D) over all n × p × p cells, for the squared distance D. The
    split reference is the same sum with each coordinate in an array of its own.
    """
    nodes, intervals = 30 if options.quick else 1000, 10
    for directed in (True,) if options.quick else (True, False):
        truth = sample(nodes, intervals, intercept=0.0, directed=directed)
        least, split = _reference_seconds(truth)
        work = {
            "reference": least,
            "split reference": split,
            "sweep": programs.pass_seconds([truth.network], pairs="all", **PAPER_MODEL)[1],
            "iteration without activity": programs.iteration_seconds(
                truth.network, pairs="all", effects="sender + receiver + dyad + interval"
            ),
            "iteration": programs.iteration_seconds(truth.network, pairs="all"),
        }
        for name, seconds in work.items():
            table.add(
                work=name,
                directed=directed,
                nodes=nodes,
                intervals=intervals,
                ms=1e3 * seconds,
                ns_per_cell=1e9 * seconds / (intervals * nodes**2),
                times_reference=seconds / least,
                times_split_reference=seconds / split,
            )


def growth(table: Table, options: Namespace) -> None:
    """An EM iteration of the default model over all pairs of a sparse directed network, then with
    ten times the intervals, then with three times the nodes.
    """
    nodes, intervals = (10, 3) if options.quick else (300, 10)
    for shape in ((nodes, intervals), (nodes, 10 * intervals), (3 * nodes, intervals)):
        network = sample(*shape, intercept=-2.0, directed=True).network
        ms = 1e3 * programs.iteration_seconds(network, pairs="all")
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
            seconds = min(_python(arguments(run), folder, f"cache{run}")[0] for run in range(runs))
            imports = table.rows[0]["seconds"] if table.rows else seconds
            row = {"command": label, "runs": runs, "seconds": seconds}
            if "fit" in arguments(0):
                summary = (folder / arguments(0)[-1] / "summary.json").read_text("utf-8")
                row |= {"times_import": seconds / imports}
                row |= {"converged": json.loads(summary)["converged"]}
            table.add(**row)


def college(table: Table, options: Namespace) -> None:
    """A whole run on the weekly CollegeMsg data, and a second fit with a tenth of the cells held
    out. Higher scores are better.
    """
    network, row = _real_run(table, options, "college_messages", "7D")
    # `hold_out` reads only the shape, so the counts need not be made dense.
    observed, _ = scenario.hold_out(np.broadcast_to(0, network.shape), directed=True)
    table.add(**row, **_held_out(network, network.with_observed(observed), options))


def wikipedia(table: Table, options: Namespace) -> None:
    """A whole run on the daily two-mode Wikipedia edits, and a second fit with a tenth of the cells
    held out. Higher scores are better.
    """
    network, row = _real_run(table, options, "wikipedia", "1D", "--two-mode", "--unweighted")
    table.add(**row, **_held_out(network, network.with_held_out(10), options))


def mathoverflow(table: Table, options: Namespace) -> None:
    """A whole run on who answered whom on MathOverflow, by half year."""
    table.credits["mathoverflow"] = "Stanford's SNAP collection, sx-mathoverflow-a2q."
    file = Path(os.environ.get("LSREM_DATA", ""), "sx-mathoverflow-a2q.txt.gz").resolve()
    flags = ("--interval", "6M") + options.quick * ("--busiest", "30")
    table.add(**_whole_run(file, options, *flags)[1])


def large(table: Table, options: Namespace) -> None:
    """A whole run on `scenario.sparse_log`, and the disparity of its map from the true one."""
    paths, events = scenario.sparse_log(60 if options.quick else options.nodes)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "events.csv"
        pd.DataFrame(events, columns=["sender", "receiver", "time"]).to_csv(file, index=False)
        fit, row = _whole_run(file, options, "--interval", "1", "--time-unit", "none")
    seen = np.array(fit.nodes, int)  # a node without events is not in the file
    table.add(**row, disparity=scenario.disparity(paths[:, seen], fit.positions))


def sampled_growth(table: Table, options: Namespace) -> None:
    """An iteration of a sampled fit of `scenario.sparse_log`, its draw included, and the same with
    ten times the nodes. It is the time that a fit of 25 iterations adds to one of 5.
    """
    most = 600 if options.quick else options.nodes
    for nodes in (most // 10, most):
        _, network = samples.sparse_log(nodes)
        _, (short, first), (long, second) = (
            harness.timed(ls.fit, network, pairs="sampled", max_iterations=limit)
            for limit in (1, 5, 25)
        )
        ms = 1e3 * (long - short) / (second.iterations - first.iterations)
        least = table.rows[0]["ms"] if table.rows else ms
        table.add(nodes=nodes, events=network.cells.value.sum(), ms=ms, times_first=ms / least)


def agreement(table: Table, options: Namespace) -> None:
    """Sampled against exact fits of the default model, on networks small enough for both.

    The objective has several maxima, so the exact fit starts from the sampled one. A second exact
    fit, from the usual start, gives `disparity_from_usual_start`. `share` is the part of the pairs
    that a sample has room for. Where it is 1, only the approximations of the drift differ.
    """
    for name, network in _networks_for_agreement(table, options):
        usual = ls.fit(network, pairs="all")
        room = tiling.sample_size(network, tiling.met_count(network))
        share = min(room / tiling.pair_count(network), 1)
        for seed in range(1 if share == 1 else options.seeds):
            sampled = ls.fit(network, pairs="sampled", seed=seed)
            exact = ls.fit(network, pairs="all", start=sampled)
            table.add(
                data=name,
                nodes=len(network.nodes),
                share=share,
                seed=seed,
                iterations=sampled.iterations,
                converged=usual.converged and sampled.converged and exact.converged,
                disparity_from_usual_start=scenario.disparity(usual.positions, sampled.positions),
                gain_per_node=(exact.history[-1] - exact.history[0]) / len(network.nodes),
                **scoring.agreement(exact, sampled),
            )


def _networks_for_agreement(table: Table, options: Namespace) -> Iterator[tuple[str, ls.Network]]:
    for name in options.data[:1] if options.quick else options.data:
        if name == "sparse_log":
            yield name, samples.sparse_log(60 if options.quick else 3000)[1]
        else:
            source = name.removeprefix("busiest_")
            table.credits[source] = ls.datasets.credit(source)
            network = samples.real(source, "3D" if source == "wikipedia" else "14D")
            yield name, network if name == source else samples.busiest(network, 400)


def _real_run(
    table: Table, options: Namespace, name: str, interval: str, *flags: str
) -> tuple[ls.Network, dict[str, Any]]:
    table.credits[name] = ls.datasets.credit(name)
    flags += ("--interval", interval, "--time-unit", "s") + options.quick * ("--busiest", "30")
    fit, row = _whole_run(ls.datasets.path(name).resolve(), options, *flags)
    return fit.network, row


def _whole_run(file: Path, options: Namespace, *flags: str) -> tuple[ls.Fit, dict[str, Any]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        limit = "--max-iterations", str(options.max_iterations)
        arguments = ["-m", "lsrem_jax", "fit", str(file), *flags, *limit, "--out", "fit"]
        # A process inherits its parent's peak memory, so a small one must start it.
        seconds, peak = harness.in_fresh_process(_python, arguments, folder, "cache")
        fit = ls.load(folder / "fit" / "fit.lsrem")
        return fit, {
            "nodes": len(fit.nodes),
            "intervals": fit.network.shape[0],
            "events": int(fit.network.cells.value.sum()),
            "converged": fit.converged,
            "iterations": fit.iterations,
            "seconds": seconds,
            "peak_gb": peak / 1e9,
            "report_mb": (folder / "fit" / "report.html").stat().st_size / 1e6,
        }


def _held_out(network: ls.Network, training: ls.Network, options: Namespace) -> dict[str, Any]:
    if options.no_held_out:
        return {}
    fit = ls.fit(training, max_iterations=options.max_iterations)
    score, baseline = scoring.sparse_held_out(network, training, fit.predict)
    return {"held_out_converged": fit.converged, "score": score, "dyad_mean_score": baseline}


def _reference_seconds(truth: ls.Simulation) -> tuple[float, float]:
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


def _python(arguments: list[str], folder: Path, cache: str) -> tuple[float, int]:
    """Run Python with its compilation cache in `folder / cache`.

    Returns its seconds, and the most bytes that any child of this process has held.
    """
    environment = os.environ | {"LSREM_CACHE": str(folder / cache)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, *arguments]
    seconds, ended = harness.timed(
        subprocess.run, command, cwd=folder, env=environment, capture_output=True, text=True
    )
    if ended.returncode:
        raise RuntimeError(f"python {' '.join(arguments)} failed:\n{ended.stderr}")
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, unit * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss


_EXACT = passes, growth, length, process
_SAMPLED = college, wikipedia, mathoverflow, large, sampled_growth, agreement
PARTS = {part.__name__: part for part in _EXACT + _SAMPLED}

if __name__ == "__main__":
    harness.use_local_data()
    parser = harness.command_line(__doc__, PARTS)
    for flag, default, text in (
        ("--max-iterations", 2000, "for the whole runs"),
        ("--nodes", 100_000, "for `large` and `sampled_growth`"),
        ("--seeds", 2, "for `agreement`"),
    ):
        parser.add_argument(flag, type=harness.positive, default=default, help=text)
    parser.add_argument(
        "--data", nargs="+", choices=_AGREEMENT, default=_AGREEMENT, help="for `agreement`"
    )
    parser.add_argument("--no-held-out", action="store_true", help="skip the second fit")
    harness.run("scale", PARTS, parser)
