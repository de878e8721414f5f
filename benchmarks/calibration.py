"""Whether intervals cover the truth and `select` finds it, on simulated data.

    python -m benchmarks.calibration [coverage] [dimension] [motion] [default] [restless]
        [marginal] [--replicates 100] [--first-seed 0] [--quick]

Every data set has paths of its own. The first three parts fit the paper's model, with p = 10,
n = 100, Poisson counts and an intercept of 2. The next two fit the default model, to a fifth and a
tenth as many data sets. The last is for `smooth`. No time is measured.
"""

import functools
from argparse import Namespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import lsrem_jax as ls
from benchmarks import harness, samples, scenario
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
    for seed in _seeds(options):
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
    total = max(len(_seeds(options)), len(_DIMENSIONS))
    for place, true in enumerate(_DIMENSIONS):
        seeds = range(options.first_seed + place, options.first_seed + total, len(_DIMENSIONS))
        networks = [_simulate(options, seed, paths="walk", dim=true).network for seed in seeds]
        _add_choices(table, networks, "dim", _DIMENSIONS, true)


def motion(table: Table, options: Namespace) -> None:
    """What `select` chooses between a static and a moving map, in two dimensions. There are half
    as many static data sets as walks. The last column is for the lowest cAIC.
    """
    for paths, seeds in (("walk", _seeds(options)), ("static", _seeds(options, 2))):
        networks = [_simulate(options, seed, paths=paths).network for seed in seeds]
        _add_choices(table, networks, "walk", [*_WALK_OF_PATHS.values()], _WALK_OF_PATHS[paths])


def default(table: Table, options: Namespace) -> None:
    """The percentage of the default model's 95% intervals that hold the truth. `directed` data have
    20 nodes, 20 intervals, every default effect, a dyad covariate and negative binomial counts.
    `restless` is the scenario with moving nodes and no absences. The second row of each holds the
    Monte Carlo errors.
    """
    for name, covered in (("directed", _covered_directed), ("restless", _covered_restless)):
        seeds = _seeds(options, 5)
        found = pd.DataFrame(harness.side_by_side(functools.partial(covered, options), seeds))
        table.add(data=name, data_sets=len(seeds), **100 * found.mean())
        table.add(data=name, data_sets=len(seeds), **100 * found.std() / np.sqrt(len(seeds)))


def restless(table: Table, options: Namespace) -> None:
    """What `select` chooses among a static map, a random walk and smooth paths, with the default
    effects, where activity rises and falls. The static maps are tried with and without absences.
    """
    for step, absences in ((0, False), (0, True), (0.08, False)):
        networks = [_restless(options, step, seed, absences)[2] for seed in _seeds(options, 10)]
        walks = ["static", "spherical"] + ["smooth"] * (not options.quick)
        true = "spherical" if step else "static"
        _add_choices(table, networks, "walk", walks, true, {}, absences=absences)


def marginal(table: Table, options: Namespace) -> None:
    """Inference from `smooth`'s log_marginal, at p = 10, n = 30, an intercept of 1.5, v0 = 0.05 and
    sigma = 0.01. For the intercept and log sigma: the mean score at the truth, in its own standard
    deviations; the bias of their joint maximum; and the percentage of 95% Wald intervals that hold
    the truth.
    """
    truth, data = np.array([1.5, np.log(0.01)]), []
    for seed in _seeds(options):
        random, (nodes, intervals) = (
            np.random.default_rng(seed),
            (5, 6) if options.quick else (10, 30),
        )
        x0 = random.normal(0, 0.6, (nodes, 2))
        paths = random.normal(x0, 0.05**0.5) + random.normal(0, 0.1, (intervals, nodes, 2)).cumsum(
            0
        )
        data.append((scenario.undirected_counts(scenario.rates(paths, truth[0]), seed), x0))
    methods = {name: name for name in METHODS} | {"unguarded ekf": ls.EKF(guarded=False)}
    for name, method in [*methods.items()][-1 if options.quick else 0 :]:
        with jax.enable_x64(True):
            found = np.array([_maximised(method, truth, *one) for one in data])
        for place, parameter in enumerate(("intercept", "log sigma")):
            score, bias, error = found[..., place].T
            table.add(
                method=name,
                parameter=parameter,
                data_sets=len(data),
                converged=np.isfinite(error).sum(),
                score=score.mean() / score.std(),
                bias=bias.mean(),
                std_error=np.nanmean(error),
                covered=100 * np.mean(np.abs(bias) < 1.96 * error),
            )


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.grad, argnums=1)
def _score(method: Any, point: jax.Array, counts: jax.Array, x0: jax.Array) -> jax.Array:
    return ls.smooth(counts, point[0], x0, 0.05, jnp.exp(point[1]), method).log_marginal


def _maximised(method: Any, truth: np.ndarray, *data: np.ndarray) -> np.ndarray:
    """The score at the truth, the estimate's error, and its standard error, by Newton's method."""
    point, scores = truth, []
    for _ in range(20):
        here, *near = (
            np.asarray(_score(method, point + x, *data)) for x in 1e-4 * np.eye(3, 2, -1)
        )
        cov, scores = np.linalg.inv((here - near) / 1e-4), [*scores, here]
        point = point + np.clip(cov @ here, -0.3, 0.3)
        if 0 <= here @ cov @ here < 1e-3:
            variances = np.where(np.diag(cov) > 0, np.diag(cov), np.nan)
            return np.array([scores[0], point - truth, np.sqrt(variances)])
    return np.array([scores[0], point - truth, [np.nan, np.nan]])


def _restless(
    options: Namespace, step: float, seed: int, absences: bool = False
) -> tuple[np.ndarray, np.ndarray, ls.Network]:
    paths, rates = scenario.restless(step, seed, absences)
    if options.quick:
        paths, rates = paths[:8, :6], rates[:8, :6, :6]
    return paths, rates, ls.Network.from_counts(scenario.undirected_counts(rates, seed + 1))


def _covered_restless(options: Namespace, seed: int) -> dict[str, float]:
    paths, rates, network = _restless(options, 0.08, seed)
    levels = np.einsum("kii->ki", np.log(rates / scenario.rates(paths, 1.0))) / 2
    return _covered_parts(ls.fit(network), paths, rates, levels)


def _covered_directed(options: Namespace, seed: int) -> dict[str, float]:
    network, covariates, truths = samples.with_every_effect(
        seed, *((6, 8) if options.quick else (20, 20))
    )
    effects = "sender + receiver + activity + dyad + interval + x"
    fit, terms = (
        ls.fit(network, effects=effects, covariates=covariates),
        ("sender", "dyad", "interval"),
    )
    return (
        _covered_parts(fit, truths["paths"], truths["rates"], truths["levels"])
        | {name: _inside(fit.random_effects(name), truths[name]) for name in terms}
        | {"effect": _inside(fit.coefficients.loc[["x"]], truths["x"])}
    )


def _covered_parts(
    fit: ls.Fit, paths: np.ndarray, rates: np.ndarray, levels: np.ndarray
) -> dict[str, float]:
    lower, upper = fit.rate_interval()
    gaps = np.linalg.norm(paths[:, 1:] - paths[:, :-1], axis=-1).T
    return {
        "converged": fit.converged,
        "rates": ((lower <= rates) & (rates <= upper))[fit.network.at_risk()].mean(),
        "activity": _inside(fit.activity(), levels.ravel()),
        "distances": np.mean([_inside(fit.distance(i, i + 1), gap) for i, gap in enumerate(gaps)]),
    }


def _inside(table: pd.DataFrame, truth: Any) -> float:
    return ((table["lower"] <= truth) & (truth <= table["upper"])).mean()


def _shape(options: Namespace) -> tuple[int, int]:
    return (6, 20) if options.quick else (10, 100)


def _seeds(options: Namespace, fewer: int = 1) -> range:
    count = -(-(3 if options.quick else options.replicates) // fewer)
    return range(options.first_seed, options.first_seed + count)


def _simulate(options: Namespace, seed: int, **truth: Any) -> ls.Simulation:
    return ls.simulate(*_shape(options), seed=seed, **truth)


def _covered(truth: ls.Simulation, fit: ls.Fit) -> np.ndarray:
    """For each interval, the share of pairs whose true rate lies within its bounds."""
    lower, upper = fit.rate_interval(0.95)
    inside = (lower <= truth.rates) & (truth.rates <= upper)
    return inside[:, *np.triu_indices(len(fit.nodes), 1)].mean(1)


def _add_choices(
    table: Table,
    networks: list[ls.Network],
    option: str,
    candidates: list[Any],
    true: Any,
    model: dict[str, str] = PAPER_MODEL,
    **keys: Any,
) -> None:
    select = functools.partial(ls.select, **{option: candidates}, **model)
    rankings = list(harness.side_by_side(select, networks))
    chosen = [ranking[option].iloc[0] for ranking in rankings]
    by_caic = [ranking.set_index(option)["caic"].idxmin() for ranking in rankings]
    table.add(
        truth=true,
        **keys,
        data_sets=len(networks),
        all_converged=sum(ranking["converged"].all() for ranking in rankings),
        **{f"chose_{candidate}": chosen.count(candidate) for candidate in candidates},
        percent_right=100 * chosen.count(true) / len(networks),
        caic_percent_right=100 * by_caic.count(true) / len(networks),
    )


PARTS = {part.__name__: part for part in (coverage, dimension, motion, default, restless, marginal)}

if __name__ == "__main__":
    parser = harness.command_line(__doc__, PARTS)
    parser.add_argument("--replicates", type=harness.positive, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    harness.run("calibration", PARTS, parser)
