"""Whether the intervals of variances, the bootstrap and the test of movement do what they say.

    python -m benchmarks.inference [step] [variances] [bootstrap] [movement] [mimicked]
        [--replicates 100] [--first-seed 0] [--quick]

Every data set has paths of its own. No time is measured.
"""

import functools
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import lsrem_jax as ls
from benchmarks import harness, samples, scenario
from benchmarks.harness import METHODS, PAPER_MODEL, Table

_STEP, _SAME_GROUP = 0.01, 0.5


def step(table: Table, options: Namespace) -> None:
    """The mean step variance over the true one, and the percentage of its 95% intervals that hold
    the truth. The paper's model, with p = 10, n = 30 and an intercept of 1.5.
    """
    networks = [_walk(options, seed) for seed in _seeds(options)]
    for method in METHODS:
        fits = ls.fit_batch(networks, method=method, **PAPER_MODEL)
        rows = pd.DataFrame([fit.variance_intervals().loc["step"] for fit in fits])
        table.add(method=method, **_scores(rows, _STEP))


def variances(table: Table, options: Namespace) -> None:
    """The same for each variance of the default model, on a quarter as many data sets of
    `samples.with_every_effect`, without and with drifting ties.
    """

    def intervals(drift: float, seed: int) -> pd.DataFrame:
        shape = (6, 8) if options.quick else (20, 20)
        network, covariates, truths = samples.with_every_effect(seed, *shape, drift)
        effects = "sender + receiver + activity + presence + dyad + drift + interval + x"
        fit = ls.fit(network, effects=effects, covariates=covariates)
        return fit.variance_intervals().assign(truth=pd.Series(truths["variances"]))

    for drift in (0, 0.3):
        found = harness.side_by_side(functools.partial(intervals, drift), _seeds(options, 4))
        for name, rows in pd.concat(list(found)).dropna().groupby(level=0, sort=False):
            table.add(drift=drift**2, variance=name, **_scores(rows, rows["truth"].iloc[0]))


def bootstrap(table: Table, options: Namespace) -> None:
    """The same for the bootstrap's intervals, from 59 refits, on the data of `step`."""
    fits = ls.fit_batch([_walk(options, seed) for seed in _seeds(options)], **PAPER_MODEL)
    tables = [fit.bootstrap(3 if options.quick else 59, seed) for seed, fit in enumerate(fits)]
    for name, truth in (("intercept", 1.5), ("step", _STEP)):
        table.add(term=name, **_scores(pd.DataFrame([x.loc[name] for x in tables]), truth))


def movement(table: Table, options: Namespace) -> None:
    """How often `test_movement` rejects at 5%, with 19 replicates: under the paper's model on a
    static map, and under the default model on a fifth as many data sets of each other kind.
    """

    def restless(step: float, seed: int) -> ls.Network:
        return samples.restless(step, seed).network

    kinds = {
        "still, 10 nodes": (functools.partial(_walk, options, variance=0), 1, PAPER_MODEL),
        "restless(0)": (functools.partial(restless, 0), 5, {}),
        "drifting ties": (
            lambda seed: ls.Network.from_counts(scenario.drifting_ties(seed)[1], True),
            5,
            {},
        ),
        "restless(0.02)": (functools.partial(restless, 0.02), 10, {}),
    }
    for name, (network, fewer, model) in [*kinds.items()][: 1 if options.quick else None]:
        seeds = _seeds(options, fewer)
        tests = pd.DataFrame([ls.fit(network(x), **model).test_movement(19, x) for x in seeds])
        table.add(
            data=name,
            data_sets=len(tests),
            statistic_zero=(tests["statistic"] == 0).sum(),
            rejected=(tests["p_value"] <= 0.05).sum(),
        )


def mimicked(table: Table, options: Namespace) -> None:
    """The error of `same(group)`, which a map can mimic by drawing the two groups apart. There are
    three times as many data sets as in `step`, and a second kind with a smaller map and steps.
    """
    seeds = range(options.first_seed, options.first_seed + 3 * len(_seeds(options)))
    for spread, variance in ((0.6, _STEP), (0.4, _STEP / 4)):
        networks = [_walk(options, seed, variance, spread, _SAME_GROUP) for seed in seeds]
        groups = {"group": np.arange(len(networks[0].nodes)) % 2}
        model = {"family": "poisson", "effects": "same(group)", "covariates": groups}
        found = ls.compare(networks, METHODS, **model)
        for method, rows in found.groupby("method", sort=False):
            errors = rows["same(group)"] - _SAME_GROUP
            table.add(
                spread=spread,
                method=method,
                converged=rows["converged"].sum(),
                bias=errors.mean(),
                std_dev=errors.std(),
                largest=errors.abs().max(),
            )


def _walk(
    options: Namespace, seed: int, variance: float = _STEP, spread: float = 0.6, same: float = 0
) -> ls.Network:
    random, (nodes, intervals) = np.random.default_rng(seed), (6, 8) if options.quick else (10, 30)
    paths = random.normal(0, variance**0.5, (intervals, nodes, 2)).cumsum(0)
    paths += random.normal(0, spread, (nodes, 2))
    group = np.arange(nodes) % 2
    rates = scenario.rates(paths, 1.5) * np.exp(same * (group[:, None] == group))
    return ls.Network.from_counts(scenario.undirected_counts(rates, seed + 1))


def _scores(rows: pd.DataFrame, truth: float) -> dict[str, Any]:
    covered = (rows["lower"] <= truth + 1e-9) & (truth <= rows["upper"])
    ratio = rows["estimate"].mean() / truth if truth else np.nan
    return {"data_sets": len(rows), "ratio": ratio, "covered": 100 * covered.mean()}


def _seeds(options: Namespace, fewer: int = 1) -> range:
    count = -(-(3 if options.quick else options.replicates) // fewer)
    return range(options.first_seed, options.first_seed + count)


PARTS = {part.__name__: part for part in (step, variances, bootstrap, movement, mimicked)}

if __name__ == "__main__":
    parser = harness.command_line(__doc__, PARTS)
    parser.add_argument("--replicates", type=harness.positive, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    harness.run("inference", PARTS, parser)
