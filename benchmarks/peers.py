"""Speed against dynamax, NumPyro and the paper's algorithm in NumPy. It needs the extra `bench`.

    python -m benchmarks.peers [ekf] [ukf] [numpyro] [numpy] [steps] [--quick]

Both sides of a ratio run in this process, on the same data, in float64, and compiled beforehand.
"""

import functools
from argparse import Namespace

import jax
import numpy as np

import lsrem_jax as ls
from benchmarks import harness, plain_em, scenario
from benchmarks.harness import METHODS, PAPER_MODEL, Table
from benchmarks.samples import sample

#: dynamax adds 1e-9 to the diagonal of each matrix that it solves, so agreement is not exact.
_AGREEMENT = 1e-4


def ekf(table: Table, options: Namespace) -> None:
    """One unguarded EKF and smoother pass against dynamax, each with its best BLAS threads."""
    for nodes in (5,) if options.quick else (10, 25, 50):
        _compare_passes(table, ls.EKF(guarded=False), nodes)


def ukf(table: Table, options: Namespace) -> None:
    """One unguarded UKF and smoother pass against dynamax, each with its best BLAS threads."""
    for nodes in (5,) if options.quick else (10, 25):
        _compare_passes(table, ls.UKF(guarded=False), nodes)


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


def _compare_passes(table: Table, method: ls.EKF | ls.UKF, nodes: int) -> None:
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
    table.add(
        nodes=nodes,
        intervals=len(truth.positions),
        ms=1e3 * seconds[0],
        threads=threads[0],
        dynamax_ms=1e3 * seconds[1],
        dynamax_threads=threads[1],
        times_faster=seconds[1] / seconds[0],
        largest_difference=gap,
    )


def _compiled_fit(network: ls.Network, method: str) -> tuple[float, ls.Fit]:
    fit = functools.partial(ls.fit, network, method=method, **PAPER_MODEL)
    fit()
    return harness.best_time(fit, budget=2)


PARTS = {part.__name__: part for part in (ekf, ukf, numpyro, numpy, steps)}

if __name__ == "__main__":
    harness.run("peers", PARTS, harness.command_line(__doc__, PARTS))
