"""Real data: held-out scores, the guarded filters and the models of the paper.

    python -m benchmarks.real [heldout] [filters] [models] [--quick]

The files come from `lsrem_jax.datasets`; the trade data only from the folder in `LSREM_DATA`.
A score is the mean negative binomial log-probability of a cell, and higher is better. Seconds
include compiling. With --quick, every network is cut down to seven nodes and ten intervals.
"""

import itertools
from argparse import Namespace
from typing import Any

import numpy as np

import lsrem_jax as ls
from benchmarks import harness, samples, scoring
from benchmarks.harness import Table

_INTERVALS = {"workplace": "1D", "email": "7D", "journals": "1Y", "firms": "10Y", "trade": "1Y"}
_GRAVITY = "sender + receiver + interval + log(dist) + cntg + lang + clny + rta"
_HISTORY = "inertia(half_life='7D', scale='log1p') + reciprocity(half_life='7D', scale='log1p')"


def heldout(table: Table, options: Namespace) -> None:
    """The default model against each dyad's mean count, on a held-out tenth of the cells."""
    for name in ("workplace", "email", "journals"):
        seconds, (fit, score, baseline) = harness.timed(
            scoring.held_out, _network(name, table, options)
        )
        facts = _facts(name, fit, seconds)
        table.add(**facts, score=score, dyad_mean_score=baseline, beats=score > baseline)


def filters(table: Table, options: Namespace) -> None:
    """The guarded filters with the default effects. The largest coordinate and rate tell a fit
    that has diverged from one that is merely finite.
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


def _network(name: str, table: Table, options: Namespace) -> ls.Network:
    """The named network. Its credit goes under the table."""
    source = name.partition(",")[0]
    table.credits[source] = ls.datasets.credit(source)
    if name == "journals, exposed":
        network = ls.datasets.journals(exposure=True).to_network("1Y", start="1950")
    else:
        network = samples.real(name, _INTERVALS[name])
    return samples.busiest(network[:10], 7) if options.quick else network


def _fit(name: str, network: ls.Network, **model: Any) -> tuple[ls.Fit, dict[str, Any]]:
    seconds, fit = harness.timed(ls.fit, network, **model)
    return fit, _facts(name, fit, seconds, **model)


def _facts(name: str, fit: ls.Fit, seconds: float, **model: Any) -> dict[str, Any]:
    return {
        "data": name,
        "nodes": len(fit.nodes),
        "intervals": fit.network.shape[0],
        "method": model.get("method", "variational"),
        "family": model.get("family", "negbin"),
        "converged": fit.converged,
        "iterations": fit.iterations,
        "seconds": seconds,
    }


PARTS = {part.__name__: part for part in (heldout, filters, models)}

if __name__ == "__main__":
    harness.use_local_data()
    harness.run("real", PARTS, harness.command_line(__doc__, PARTS))
