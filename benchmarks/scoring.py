"""Scores of fitted models: on held-out cells, and against another fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import lsrem_jax as ls
from benchmarks import scenario

Predict = Callable[[pd.DataFrame], pd.DataFrame]


def held_out(network: ls.Network, **model: Any) -> tuple[ls.Fit, float, float]:
    """A fit to nine tenths of the cells, its score on the rest, and that of `dyad_mean`."""
    counts = network.counts
    observed, held = scenario.hold_out(counts, network.directed)
    fit = ls.fit(network.with_observed(observed), **model)
    predictions = fit.rates(), scenario.dyad_mean(counts, observed)
    score, baseline = (scenario.log_score(counts, rates, held) for rates in predictions)
    return fit, score, baseline


def sparse_held_out(
    network: ls.Network, training: ls.Network, predict: Predict, draws: int = 300_000
) -> tuple[float, float]:
    """The two scores of `held_out` for a large directed network, on the cells `training` lacks.

    Every pair that ever met counts. A uniform sample of `draws` stands in for the others.
    """
    intervals, nodes, _ = network.shape
    interval, sender, receiver, value = network.cells
    met, place = np.unique(sender.astype(np.int64) * nodes + receiver, return_inverse=True)
    sender, receiver = network.pairs()
    others = np.setdiff1d(sender.astype(np.int64) * nodes + receiver, met, assume_unique=True)
    drawn = np.random.default_rng(0).choice(others, min(draws, len(others)), replace=False)
    weights = np.repeat([1, len(others) / max(len(drawn), 1)], [len(met), len(drawn)])
    sender, receiver = np.divmod(np.append(met, drawn), nodes)

    counts, rates = np.zeros((2, intervals, len(weights)))
    counts[interval, place] = value
    at_risk, observed = (
        np.broadcast_to(x.risk_on_pairs(sender, receiver), counts.shape)
        for x in (network, training)
    )
    held, labels = at_risk & ~observed, pd.Index(network.nodes)
    when, pair = np.nonzero(held)
    ends = {"sender": labels[sender[pair]], "receiver": labels[receiver[pair]]}
    rates[held] = predict(pd.DataFrame(ends | {"interval": network.intervals[when]}))["rate"]
    predictions = rates, scenario.dyad_mean(counts, observed, weights)
    score, baseline = (scenario.log_score(counts, x, held, weights) for x in predictions)
    return score, baseline


def agreement(exact: ls.Fit, sampled: ls.Fit) -> dict[str, Any]:
    """How far a sampled fit lies from the exact one. Coefficients differ in standard errors."""
    worst = (sampled.variances - exact.variances).abs().idxmax()
    gaps = sampled.coefficients.estimate - exact.coefficients.estimate
    return {
        "disparity": scenario.disparity(exact.positions, sampled.positions),
        "most_different_variance": worst,
        "exact": exact.variances[worst],
        "sampled": sampled.variances[worst],
        "coefficient_gap": (gaps / exact.coefficients.std_error).abs().max(),
        "events_ratio": _expected_events(sampled) / _expected_events(exact),
    }


def _expected_events(fit: ls.Fit) -> float:
    """One interval at a time, since all the rates of a large network need gigabytes."""
    starts = [ls.at_place(k) for k in range(fit.network.shape[0])]
    return sum(fit.rates(*ends).sum() for ends in zip(starts, [*starts[1:], None], strict=True))
