"""Batches against one fit at a time, and float32 against float64, at p = 10 and n = 100.

python -m benchmarks.batch [speed] [vmap] [shapes] [precision] [--replicates 200] [--quick]
"""

import functools
from argparse import Namespace

import jax
import numpy as np
import pandas as pd

import lsrem_jax as ls
from benchmarks import harness
from benchmarks.harness import METHODS, PAPER_MODEL, Table
from benchmarks.samples import sample


def speed(table: Table, options: Namespace) -> None:
    """The cost of a fit in a batch and in a Python loop, both compiled, on the same data sets."""
    samples = [sample(replicate=k) for k in range(3 if options.quick else options.replicates)]
    for method in ("variational",) if options.quick else ("variational", "ekf"):
        batch = ls.compare(samples, method, **PAPER_MODEL)
        loop = pd.concat(ls.compare(truth, method, **PAPER_MODEL) for truth in samples)
        table.add(
            method=method,
            data_sets=len(samples),
            loop_ms_per_fit=1e3 * loop.run_seconds.mean(),
            batch_ms_per_fit=1e3 * batch.run_seconds.mean(),
            batch_over_loop=batch.run_seconds.sum() / loop.run_seconds.sum(),
            loop_kl=loop.kl.mean(skipna=False),
            batch_kl=batch.kl.mean(skipna=False),
            loop_converged=loop.converged.sum(),
            batch_converged=batch.converged.sum(),
        )


def vmap(table: Table, options: Namespace) -> None:
    """`functional.fit` under `jit` and `vmap` against `fit_batch`, both compiled, on all devices.

    A CPU device uses one core for it, so set JAX_NUM_CPU_DEVICES to the number of cores.
    """
    count = jax.device_count() * -(
        -(2 if options.quick else options.replicates) // jax.device_count()
    )
    networks = [sample(replicate=k).network for k in range(count)]
    split = jax.NamedSharding(jax.make_mesh((jax.device_count(),), ("fit",)), jax.P("fit"))
    for method in METHODS[:1] if options.quick else METHODS:
        batch = functools.partial(ls.fit_batch, networks, method=method, **PAPER_MODEL)
        with jax.enable_x64(True):
            counts = jax.device_put(np.array([x.counts for x in networks], float), split)
            program = jax.jit(jax.vmap(functools.partial(ls.functional.fit, method=method)))
            works = batch, functools.partial(program, counts)
            # By turns. The first round compiles.
            seconds = np.min([[harness.timed(work)[0] for work in works] for _ in range(4)][1:], 0)
        table.add(
            method=method,
            data_sets=count,
            devices=jax.device_count(),
            batch_ms_per_fit=1e3 * seconds[0] / count,
            vmap_ms_per_fit=1e3 * seconds[1] / count,
            vmap_over_batch=seconds[1] / seconds[0],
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
    for method in METHODS[:1] if options.quick else METHODS:
        double, single = (
            ls.compare(samples, method, dtype=dtype, **PAPER_MODEL)
            for dtype in ("float64", "float32")
        )
        table.add(
            method=method,
            data_sets=len(samples),
            float64_kl=double.kl.mean(skipna=False),
            float32_kl=single.kl.mean(skipna=False),
            worst_change_percent=100 * (single.kl / double.kl - 1).abs().max(skipna=False),
            float64_converged=double.converged.sum(),
            float32_converged=single.converged.sum(),
        )


PARTS = {"speed": speed, "vmap": vmap, "shapes": shapes, "precision": precision}

if __name__ == "__main__":
    parser = harness.command_line(__doc__, PARTS)
    parser.add_argument("--replicates", type=harness.positive, default=200, help="of a batch")
    harness.run("batch", PARTS, parser)
