"""Batches against a loop over `fit`, and float32 against float64, at p = 10 and n = 100.

python -m benchmarks.batch [speed] [shapes] [precision] [--replicates 200] [--quick]
"""

from argparse import Namespace

import numpy as np

import lsrem_jax as ls
from benchmarks import harness, scenario
from benchmarks.harness import METHODS, PAPER_MODEL, Table
from benchmarks.samples import mean_kl, sample


def speed(table: Table, options: Namespace) -> None:
    """The cost of a fit in a batch and in a Python loop, both compiled, on the same data sets."""
    samples = [sample(replicate=k) for k in range(3 if options.quick else options.replicates)]
    networks = [truth.network for truth in samples]
    for method in ("variational",) if options.quick else ("variational", "ekf"):
        model = {"method": method, **PAPER_MODEL}
        ls.fit(networks[0], **model)
        ls.fit_batch(networks, **model)
        batch_seconds, batch = harness.timed(ls.fit_batch, networks, **model)
        loop_seconds, loop = harness.timed(_loop, networks, **model)
        table.add(
            method=method,
            data_sets=len(networks),
            loop_ms_per_fit=1e3 * loop_seconds / len(networks),
            batch_ms_per_fit=1e3 * batch_seconds / len(networks),
            batch_over_loop=batch_seconds / loop_seconds,
            loop_kl=mean_kl(samples, loop),
            batch_kl=mean_kl(samples, batch),
            loop_converged=sum(fit.converged for fit in loop),
            batch_converged=sum(fit.converged for fit in batch),
        )


def shapes(table: Table, options: Namespace) -> None:
    """The default model in a new process, compiling included: one fit of 12 nodes and 30 intervals,
    a batch of 20 such, and a batch of 20 shapes from 8 to 16 nodes and 20 to 35 intervals.
    """
    mixed = [(8 + 4 * k % 9, 20 + 7 * k % 16) for k in range(20)]
    cases = {"one fit": [(12, 30)], "one shape": [(12, 30)] * 20, "20 shapes": mixed}
    for name in list(cases)[:1] if options.quick else cases:
        table.add(work=name, seconds=harness.in_fresh_process(_first_call, cases[name]))


def _first_call(sizes: list[tuple[int, int]]) -> float:
    networks = [sample(*size, replicate=k).network for k, size in enumerate(sizes)]
    function, data = (ls.fit_batch, networks) if len(sizes) > 1 else (ls.fit, networks[0])
    return harness.timed(function, data)[0]


def precision(table: Table, options: Namespace) -> None:
    """KL in float32 and in float64. The worst change is that of a single data set."""
    samples = [sample(replicate=k) for k in range(2 if options.quick else 10)]
    networks = [truth.network for truth in samples]
    for method in METHODS[:1] if options.quick else METHODS:
        kl, converged = {}, {}
        for dtype in ("float64", "float32"):
            fits = _loop(networks, method=method, dtype=dtype, **PAPER_MODEL)
            pairs = zip(samples, fits, strict=True)
            kl[dtype] = np.array([scenario.kl(truth.rates, fit.rates()) for truth, fit in pairs])
            converged[f"{dtype}_converged"] = sum(fit.converged for fit in fits)
        table.add(
            method=method,
            data_sets=len(samples),
            float64_kl=kl["float64"].mean(),
            float32_kl=kl["float32"].mean(),
            worst_change_percent=100 * np.abs(kl["float32"] / kl["float64"] - 1).max(),
            **converged,
        )


def _loop(networks: list[ls.Network], **model: str) -> list[ls.Fit]:
    return [ls.fit(network, **model) for network in networks]


PARTS = {"speed": speed, "shapes": shapes, "precision": precision}

if __name__ == "__main__":
    parser = harness.command_line(__doc__, PARTS)
    parser.add_argument("--replicates", type=harness.positive, default=200, help="for `speed`")
    harness.run("batch", PARTS, parser)
