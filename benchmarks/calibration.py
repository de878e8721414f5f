"""Whether intervals cover the truth and `select` finds it, on simulated random walks.

    python -m benchmarks.calibration [coverage] [dimension] [motion] [--replicates 100] [--quick]

Every data set has paths of its own, p = 10, n = 100, Poisson counts and an intercept of 2.
No time is measured.
"""

import functools
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import lsrem_jax as ls
from benchmarks import harness
from benchmarks.harness import METHODS, PAPER_MODEL, Table

_EFFECT = 0.3
_DIMENSIONS = [1, 2, 3]
_WALK_OF_PATHS = {"walk": "spherical", "static": "static"}


def coverage(table: Table, options: Namespace) -> None:
    """The percentage of 95% intervals that hold the truth, for the rates and for the effect of a
    dyad covariate that is constant in time. `se` is the Monte Carlo error of the column before it.
    """
    nodes, intervals = _shape(options)
    pairs = np.triu_indices(nodes, 1)
    truths, covariates = [], []
    for seed in range(_replicates(options)):
        values = np.zeros((nodes, nodes))
        values[pairs] = np.random.default_rng(seed).standard_normal(len(pairs[0]))
        truths.append(_simulate(options, seed, paths="walk", offset=_EFFECT * values))
        covariates.append(
            pd.DataFrame({"sender": pairs[0], "receiver": pairs[1], "x": values[pairs]})
        )
    for method in METHODS:
        fits = ls.fit_batch(
            [truth.network for truth in truths],
            method=method,
            family="poisson",
            effects="x",
            covariates=covariates.__getitem__,
        )
        rates = 100 * np.array([_covered(*pair) for pair in zip(truths, fits, strict=True)])
        effect = pd.DataFrame([fit.coefficients.loc["x"] for fit in fits])
        held = 100.0 * ((effect["lower"] <= _EFFECT) & (effect["upper"] >= _EFFECT))
        table.add(
            method=method,
            data_sets=len(fits),
            intervals=intervals,
            converged=sum(fit.converged for fit in fits),
            rates=rates.mean(),
            rates_se=rates.mean(1).std() / np.sqrt(len(fits)),
            first_interval=rates[:, 0].mean(),
            first_five=rates[:, :5].mean(),
            last_interval=rates[:, -1].mean(),
            effect=held.mean(),
            effect_se=held.std(ddof=0) / np.sqrt(len(fits)),
            effect_bias=effect["estimate"].mean() - _EFFECT,
            effect_spread=effect["estimate"].std(),
            mean_std_error=effect["std_error"].mean(),
        )


def dimension(table: Table, options: Namespace) -> None:
    """What `select` chooses among 1, 2 and 3 dimensions. The data sets are shared out among the
    three truths. The last column is for the lowest cAIC, which `select` reports but does not use.
    """
    total = max(_replicates(options), len(_DIMENSIONS))
    for place, true in enumerate(_DIMENSIONS):
        seeds = range(place, total, len(_DIMENSIONS))
        networks = [_simulate(options, seed, paths="walk", dim=true).network for seed in seeds]
        _add_choices(table, networks, "dim", _DIMENSIONS, true)


def motion(table: Table, options: Namespace) -> None:
    """What `select` chooses between a static and a moving map, in two dimensions. There are half
    as many static data sets as walks. The last column is for the lowest cAIC.
    """
    walks = _replicates(options)
    for paths, count in (("walk", walks), ("static", -(-walks // 2))):
        networks = [_simulate(options, seed, paths=paths).network for seed in range(count)]
        _add_choices(table, networks, "walk", [*_WALK_OF_PATHS.values()], _WALK_OF_PATHS[paths])


def _shape(options: Namespace) -> tuple[int, int]:
    return (6, 20) if options.quick else (10, 100)


def _replicates(options: Namespace) -> int:
    return 3 if options.quick else options.replicates


def _simulate(options: Namespace, seed: int, **truth: Any) -> ls.Simulation:
    return ls.simulate(*_shape(options), seed=seed, **truth)


def _covered(truth: ls.Simulation, fit: ls.Fit) -> np.ndarray:
    """For each interval, the share of pairs whose true rate lies within its bounds."""
    lower, upper = fit.rate_interval(0.95)
    inside = (lower <= truth.rates) & (truth.rates <= upper)
    return inside[:, *np.triu_indices(len(fit.nodes), 1)].mean(1)


def _add_choices(
    table: Table, networks: list[ls.Network], option: str, candidates: list[Any], true: Any
) -> None:
    select = functools.partial(ls.select, **{option: candidates}, **PAPER_MODEL)
    rankings = list(harness.side_by_side(select, networks))
    chosen = [ranking[option].iloc[0] for ranking in rankings]
    by_caic = [ranking.set_index(option)["caic"].idxmin() for ranking in rankings]
    table.add(
        truth=true,
        data_sets=len(networks),
        all_converged=sum(ranking["converged"].all() for ranking in rankings),
        **{f"chose_{candidate}": chosen.count(candidate) for candidate in candidates},
        percent_right=100 * chosen.count(true) / len(networks),
        caic_percent_right=100 * by_caic.count(true) / len(networks),
    )


PARTS = {part.__name__: part for part in (coverage, dimension, motion)}

if __name__ == "__main__":
    parser = harness.command_line(__doc__, PARTS)
    parser.add_argument("--replicates", type=harness.positive, default=100)
    harness.run("calibration", PARTS, parser)
