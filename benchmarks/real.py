"""Real data: held-out scores, the guarded filters, the models of the paper, and forecasts.

    python -m benchmarks.real [heldout] [filters] [models] [forecasts] [--quick]

The files come from `lsrem_jax.datasets`; the trade data only from the folder in `LSREM_DATA`.
A score is the mean negative binomial log-probability of a cell, and higher is better. Seconds
include compiling. With --quick, every network is cut down to seven nodes and ten intervals.
"""

import itertools
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import lsrem_jax as ls
from benchmarks import harness, scenario
from benchmarks.harness import Table
from benchmarks.samples import busiest

_NETWORKS: dict[str, Callable[[], ls.Network]] = {
    "workplace": lambda: ls.datasets.workplace().to_network("1D", directed=False),
    "email": lambda: ls.datasets.email().to_network("7D"),
    "journals": lambda: ls.datasets.journals().to_network("1Y", start="1950"),
    "journals, exposed": lambda: ls.datasets.journals(exposure=True).to_network("1Y", start="1950"),
    "firms": lambda: ls.datasets.firms().to_network("10Y"),
    "trade": lambda: ls.datasets.trade().to_network("1Y"),
}
_GRAVITY = "sender + receiver + interval + log(dist) + cntg + lang + clny + rta"
_HISTORY = "inertia(half_life='7D', scale='log1p') + reciprocity(half_life='7D', scale='log1p')"
_HALF_LIVES = (0.5, 1, 2, 4, 8, 16)


def heldout(table: Table, options: Namespace) -> None:
    """The default model against each dyad's mean count, on a held-out tenth of the cells."""
    for name in ("workplace", "email", "journals"):
        network = _network(name, table, options)
        counts = network.counts
        observed, held = scenario.hold_out(counts, network.directed)
        fit, facts = _fit(name, network.with_observed(observed))
        score = scenario.log_score(counts, fit.rates(), held)
        baseline = scenario.log_score(counts, scenario.dyad_mean(counts, observed), held)
        table.add(**facts, score=score, dyad_mean_score=baseline, beats=score > baseline)


def filters(table: Table, options: Namespace) -> None:
    """The guarded filters with the default effects. The largest coordinate and rate tell a fit
    that has run away from one that is merely finite.
    """
    names = ("journals",) if options.quick else ("journals", "workplace")
    for name, method, family in itertools.product(names, ("ekf", "ukf"), ("negbin", "poisson")):
        network = _network(name, table, options)
        fit, facts = _fit(name, network, method=method, family=family)
        rates = fit.rates()
        table.add(
            **facts,
            finite=np.isfinite(fit.positions).all() and np.isfinite(rates).all(),
            largest_coordinate=np.abs(fit.positions).max(),
            largest_rate=rates.max(),
            largest_count=network.cells.value.max(),
        )


def models(table: Table, options: Namespace) -> None:
    """The paper's citation model on journals and on firms, a gravity model of trade, and history
    statistics in continuous time on the e-mail. Estimates have their standard errors in brackets.
    """
    citations = {"family": "poisson", "effects": "sender + receiver"}
    gravity = {
        "family": "quasipoisson",
        "effects": _GRAVITY,
        "covariates": ls.datasets.path("trade"),
    }
    cases = [
        ("journals, exposed", citations | {"method": "ekf"}),
        ("journals, exposed", citations | {"method": "ukf"}),
        ("firms", citations),
        ("firms", {"effects": "sender + receiver + interval"}),
        ("trade", gravity),
        ("email", {"effects": f"sender + receiver + interval + {_HISTORY}", "continuous": True}),
    ]
    for name, model in cases:
        fit, facts = _fit(name, _network(name, table, options), **model)
        estimates = (
            f"{term} {row.estimate:.3g} ({row.std_error:.2g})"
            for term, row in fit.coefficients.iterrows()
        )
        table.add(
            **facts,
            step_variance=np.diag(fit.sigma).mean(),
            effects=model["effects"],
            estimates="; ".join(estimates),
        )


def forecasts(table: Table, options: Namespace) -> None:
    """Rolling one-step forecasts of the last third of the whole intervals. The default model is
    fitted anew at `refits` even points and takes in the intervals between with `update`. Each
    baseline is shrunk a little, so that it never forecasts zero. `weighted` has, at each step,
    the half-life that had the least squared error in log1p counts until then.
    """
    for name in ("journals",) if options.quick else ("journals", "email"):
        network = _network(name, table, options)
        network = network[: np.flatnonzero(np.isclose(network.coverage, network.lengths))[-1] + 1]
        counts, total = network.counts, network.shape[0]
        targets = np.arange(total - total // 3, total)
        runs = np.array_split(targets, 1 if options.quick else min(options.refits, len(targets)))
        ours, converged = zip(*(step for run in runs for step in _roll(network, run)), strict=True)
        predicted = {"model": ours} | {
            rule.__name__.strip("_"): [rule(counts[:target]) for target in targets]
            for rule in (_past_mean, _last_count, _weighted)
        }
        scored = network.at_risk(targets[0])
        scores = {
            rule: scenario.log_score(counts[targets], np.stack(rates), scored)
            for rule, rates in predicted.items()
        }
        table.add(
            data=name,
            forecasts=len(targets),
            refits=len(runs),
            converged=sum(converged),
            **scores,
            best=max(scores, key=scores.__getitem__),
        )


def _network(name: str, table: Table, options: Namespace) -> ls.Network:
    """The named network. Its credit goes under the table."""
    source = name.partition(",")[0]
    table.credits[source] = ls.datasets.credit(source)
    network = _NETWORKS[name]()
    return busiest(network[:10], 7) if options.quick else network


def _fit(name: str, network: ls.Network, **model: Any) -> tuple[ls.Fit, dict[str, Any]]:
    seconds, fit = harness.timed(ls.fit, network, **model)
    return fit, {
        "data": name,
        "nodes": len(network.nodes),
        "intervals": network.shape[0],
        "method": model.get("method", "variational"),
        "family": model.get("family", "negbin"),
        "converged": fit.converged,
        "iterations": fit.iterations,
        "seconds": seconds,
    }


def _roll(network: ls.Network, targets: np.ndarray) -> list[tuple[np.ndarray, bool]]:
    """Each target's forecast from the intervals before it, and whether that fit converged."""
    fit, steps = ls.fit(network[: targets[0]]), []
    for target in targets:
        if target > targets[0]:
            fit = fit.update(network[target - 1 : target])
        steps.append((fit.forecast().rates()[0], fit.converged))
    return steps


def _shrunk(recent: np.ndarray, past: np.ndarray) -> np.ndarray:
    """A twentieth of the way to the dyad's past mean, which is itself above zero."""
    return 0.95 * recent + 0.05 * _past_mean(past)


def _past_mean(past: np.ndarray) -> np.ndarray:
    """With the gamma prior of `scenario.dyad_mean`."""
    everything = np.ones(past.shape, bool) & ~np.eye(past.shape[1], dtype=bool)
    return scenario.dyad_mean(past, everything).mean(0)


def _last_count(past: np.ndarray) -> np.ndarray:
    return _shrunk(past[-1], past)


def _weighted(past: np.ndarray) -> np.ndarray:
    series = pd.DataFrame(past.reshape(len(past), -1))
    means = [series.ewm(halflife=half_life).mean().to_numpy() for half_life in _HALF_LIVES]
    outcomes = np.log1p(series.to_numpy()[1:])
    best = min(means, key=lambda mean: np.square(np.log1p(mean[:-1]) - outcomes).sum())
    return _shrunk(best[-1].reshape(past.shape[1:]), past)


PARTS = {part.__name__: part for part in (heldout, filters, models, forecasts)}

if __name__ == "__main__":
    harness.use_local_data()
    parser = harness.command_line(__doc__, PARTS)
    parser.add_argument("--refits", type=harness.positive, default=3, help="for `forecasts`")
    harness.run("real", PARTS, parser)
