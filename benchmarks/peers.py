"""Speed against dynamax, NumPyro and the paper's algorithm in NumPy. It needs the extra `bench`.

    python -m benchmarks.peers [ekf] [ukf] [numpyro] [numpy] [steps] [--quick]

Both sides of a ratio run in this process, on the same data, in float64, and compiled beforehand.
"""

import functools
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import lsrem_jax as ls
from benchmarks import harness, plain_em, scenario
from benchmarks.harness import METHODS, PAPER_MODEL, Table
from benchmarks.samples import sample
from lsrem_jax.engine.numerics import lapack

#: dynamax adds 1e-9 to the diagonal of each matrix that it solves, so agreement is not exact.
_AGREEMENT = 1e-4


def ekf(table: Table, options: Namespace) -> None:
    """One unguarded EKF and smoother pass against dynamax, each with its best BLAS threads.

    Beside them is the least time that LAPACK and BLAS would take, in bare loops: for the
    factorisations, and for those with a triangular solve and three products in each interval.
    """
    for nodes in (5,) if options.quick else (10, 25, 50):
        row = _compare_passes(ls.EKF(guarded=False), nodes)
        bare, library = _library_seconds(2 * nodes, row["intervals"])
        row |= {"factorisations_ms": 1e3 * bare, "library_ms": 1e3 * library}
        table.add(**row, library_times_faster=row["dynamax_ms"] / row["library_ms"])


def ukf(table: Table, options: Namespace) -> None:
    """One unguarded UKF and smoother pass against dynamax, each with its best BLAS threads."""
    for nodes in (5,) if options.quick else (10, 25):
        table.add(**_compare_passes(ls.UKF(guarded=False), nodes))


def numpyro(table: Table, options: Namespace) -> None:
    """A whole variational fit against NumPyro, at p = 10 and n = 100."""
    from benchmarks import with_numpyro

    truth, (draws, steps) = sample(), (3, 100) if options.quick else (500, 5000)
    ours, fit = _compiled_fit(truth.network, "variational")
    table.add(fit="variational", seconds=ours, kl=scenario.kl(truth.rates, fit.rates()))
    peers = {
        f"SVI, {steps} steps": functools.partial(with_numpyro.svi, steps=steps),
        f"NUTS, {draws} + {draws} draws": functools.partial(with_numpyro.nuts, draws=draws),
    }
    for name, build in peers.items():
        with jax.enable_x64(True):  # these programs make no BLAS calls
            seconds, rates = harness.best_time(build(truth.network.counts))
        kl = scenario.kl(truth.rates, plain_em.square(np.asarray(rates), len(fit.nodes)))
        table.add(fit=name, seconds=seconds, kl=kl, times_slower=seconds / ours)


def numpy(table: Table, options: Namespace) -> None:
    """A whole EKF fit against the paper's EM in NumPy, to the same tolerance, at n = 100."""
    nodes = 10 if options.quick else 25
    truth = sample(nodes)
    ours, fit = _compiled_fit(truth.network, "ekf")
    table.add(
        fit="ekf",
        nodes=nodes,
        seconds=ours,
        e_steps=fit.iterations,
        converged=fit.converged,
        kl=scenario.kl(truth.rates, fit.rates()),
    )
    counts = truth.network.counts
    seconds, threads, plain = harness.best_threads(lambda: plain_em.fit(counts))
    table.add(
        fit="NumPy",
        nodes=nodes,
        seconds=seconds,
        e_steps=plain.steps,
        converged=plain.converged,
        kl=scenario.kl(truth.rates, plain_em.square(plain.rates, nodes)),
        threads=threads,
        times_slower=seconds / ours,
    )


def steps(table: Table, options: Namespace) -> None:
    """E-steps to converge at p = 10 and n = 100, rejected trials included, beside plain EM."""
    networks = [sample(replicate=k).network for k in range(1 if options.quick else 20)]

    def add(name: str, runs: list[tuple[int, bool]]) -> None:
        counts, converged = zip(*runs, strict=True)
        spread = {"median": np.median(counts), "fewest": min(counts), "most": max(counts)}
        table.add(method=name, data_sets=len(runs), converged=sum(converged), **spread)

    for method in METHODS:
        fits = [ls.fit(network, method=method, **PAPER_MODEL) for network in networks]
        add(method, [(fit.iterations, fit.converged) for fit in fits])
    rules = {"to the same tolerance": plain_em.fit, "until Σ settles to 1e-4": plain_em.settle}
    for rule, run in rules.items():
        estimates = [run(network.counts) for network in networks[:3]]
        add(f"plain EM, {rule}", [(found.steps, found.converged) for found in estimates])


def _compare_passes(method: ls.EKF | ls.UKF, nodes: int) -> dict[str, Any]:
    from benchmarks import with_dynamax

    def ours(*arguments: jax.Array) -> tuple[jax.Array, jax.Array]:
        posterior = ls.smooth(*arguments, method=method)
        return posterior.mean, posterior.cov

    truth = sample(nodes)
    with jax.enable_x64(True):
        data = jax.device_put((truth.network.dense(), 2.0, truth.positions[0], 0.01, 0.001))
        programs = [
            functools.partial(jax.jit(function).lower(*data).compile(), *data)
            for function in (ours, functools.partial(with_dynamax.smooth, method=method.name))
        ]
        seconds, threads, moments = zip(*map(harness.best_threads, programs), strict=True)
    gap = np.max([np.abs(np.subtract(*pair)).max() for pair in zip(*moments, strict=True)])
    if not gap < _AGREEMENT:
        raise RuntimeError(f"At p = {nodes} the two {method.name} passes differ by {gap:.2g}.")
    return {
        "nodes": nodes,
        "intervals": len(truth.positions),
        "ms": 1e3 * seconds[0],
        "threads": threads[0],
        "dynamax_ms": 1e3 * seconds[1],
        "dynamax_threads": threads[1],
        "times_faster": seconds[1] / seconds[0],
        "largest_difference": gap,
    }


def _library_seconds(size: int, intervals: int) -> tuple[float, float]:
    """The factorisations of an EKF pass, and all its library calls, each kind in a bare loop."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]

    def seconds(call: Callable[[jax.Array, jax.Array], jax.Array], constant: np.ndarray) -> float:
        """Each call takes the last one's result, so that the compiler can drop none."""

        def loop(first: jax.Array, constant: jax.Array) -> jax.Array:
            return jax.lax.fori_loop(0, intervals, lambda _, x: call(x, constant), first)

        with jax.enable_x64(True):
            data = jax.device_put((2 * np.eye(size) + 0.1 * (turn + turn.T), constant))
            return harness.best_threads(functools.partial(jax.jit(loop), *data), budget=0.5)[0]

    factorisation = seconds(lambda x, ridge: lapack.cholesky(x).T + ridge, 2 * np.eye(size))
    solve = seconds(lambda x, factor: lapack.divided(x.T, factor).T, np.eye(size))
    return 2 * factorisation, 2 * factorisation + solve + 3 * seconds(jax.numpy.matmul, turn)


def _compiled_fit(network: ls.Network, method: str) -> tuple[float, ls.Fit]:
    fit = functools.partial(ls.fit, network, method=method, **PAPER_MODEL)
    fit()
    return harness.best_time(fit, budget=2)


PARTS = {part.__name__: part for part in (ekf, ukf, numpyro, numpy, steps)}

if __name__ == "__main__":
    harness.run("peers", PARTS, harness.command_line(__doc__, PARTS))
