"""Sampled fits against exact ones. benchmarks/scale.py repeats this on larger and real networks."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import lsrem_jax as ls
from benchmarks import samples, scenario, scoring
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.problem import tiling
from lsrem_jax.problem.options import Options
from lsrem_jax.problem.responses import Responses
from tests.results.examples import STEADY

NODES, INTERVALS = 80, 6


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    """As in the largest networks. Otherwise a sample of so small a one has every pair."""
    monkeypatch.setattr(tiling, "DENSE_CELLS", 0)
    monkeypatch.setattr(tiling, "TUNING", replace(TUNING, sampled_pairs=4))


@functools.cache
def case(name):
    """A network in which most pairs never meet, its true rates, and the model to fit."""
    random, labels = np.random.default_rng(0), np.arange(NODES)
    steps = random.normal(0, 0.15, (INTERVALS, NODES, 2))
    paths = random.normal(0, 1.2, (NODES, 2)) + steps.cumsum(0)
    levels = random.normal(0, 0.5, NODES) + random.normal(0, 0.25, (INTERVALS, NODES)).cumsum(0)
    rates = scenario.rates(paths, -1) * np.exp(levels[:, :, None] + levels[:, None])
    rates *= ~np.eye(NODES, dtype=bool)
    if name in ("default", "steady"):
        rates *= random.lognormal(0, 0.5, (NODES, NODES))
        counts = random.poisson(rates * random.gamma(4, 1 / 4, rates.shape))
        return (
            ls.Network.from_counts(counts, directed=True),
            rates,
            STEADY if name == "steady" else {},
        )

    # Undirected, with a covariate, exposures, late entries, a mask, a history and a smooth walk.
    team, exposure = labels % 4, scenario.mirrored(random.uniform(0.5, 2, rates.shape))
    rates *= exposure * np.exp(0.7 * (team[:, None] == team))
    rates[:2, :10] = rates[:2, :, :10] = 0
    network = ls.Network.from_counts(scenario.undirected_counts(rates), exposure=exposure)
    network = network.with_presence(pd.DataFrame({"node": labels[:10], "enter": 2, "leave": None}))
    model = {
        "family": "poisson",
        "walk": "smooth",
        "effects": "node + activity + same(team) + inertia(scale='log1p')",
        "covariates": pd.DataFrame({"node": labels, "team": team}),
    }
    return network.with_held_out(10), rates, model


@functools.cache
def fitted(name, pairs):
    network, _, model = case(name)
    # The bound has several maxima, so the exact fit is to find the one nearest to the sampled fit.
    start = fitted(name, "sampled") if pairs == "all" else None
    fit = ls.fit(network, **model, pairs=pairs, start=start)
    assert fit.converged, fit.message
    assert fit.summary().to_dict()["pairs"] == pairs
    return fit


def coverage(fit, rates):
    """The share of the cells at risk whose true rate lies in its 95% interval."""
    lower, upper = fit.rate_interval()
    return float(((lower <= rates) & (rates <= upper))[fit.network.at_risk()].mean())


@pytest.mark.parametrize("pairs", ["all", "sampled"])
def test_the_intercept_takes_what_all_intervals_share(pairs):
    levels = fitted("default", pairs).random_effects("interval").estimate
    assert abs(levels.mean()) < 1e-3


def test_a_sampled_fit_agrees_with_the_exact_one():
    exact, sampled = (fitted("default", pairs) for pairs in ("all", "sampled"))
    found = scoring.agreement(exact, sampled)
    assert found["disparity"] < 0.02
    clear = ["step", *exact.variances.index[exact.variances > 0.08]]
    assert len(clear) == 5
    np.testing.assert_allclose(sampled.variances[clear], exact.variances[clear], rtol=0.15)
    assert found["events_ratio"] == pytest.approx(1, abs=0.05)
    coverages = [coverage(fit, case("default")[1]) for fit in (exact, sampled)]
    assert coverages[1] == pytest.approx(coverages[0], abs=0.02)


def test_averaged_samples_of_half_the_pairs_come_near_the_exact_maximum(monkeypatch):
    monkeypatch.setattr(tiling, "TUNING", replace(TUNING, sampled_pairs=2))
    network = case("default")[0]
    assert tiling.sample_size(network, tiling.met_count(network)) < tiling.pair_count(network) / 2
    sampled = ls.fit(network, pairs="sampled")
    exact = ls.fit(network, pairs="all", start=sampled)
    assert sampled.converged and scoring.agreement(exact, sampled)["disparity"] < 0.04
    np.testing.assert_allclose(sampled.variances, exact.variances, atol=0.05)


def test_tiles_with_a_sampled_curvature_reach_the_maximum_of_a_plain_list(monkeypatch):
    """Counts so bursty that the effects of pairs that never met are far from Poisson's."""
    random, group = np.random.default_rng(1), np.arange(40) % 2
    rates = np.exp(random.normal(-2, 1, (3, 40, 1)) + random.normal(0, 1.5, (40, 40)))
    rates *= np.where(group[:, None] == group, 1, 0.1) * ~np.eye(40, dtype=bool)
    counts = random.poisson(rates * random.gamma(0.3, 1 / 0.3, rates.shape))
    network, fits = ls.Network.from_counts(counts, directed=True), []
    covariates = pd.DataFrame({"node": np.arange(40), "group": group})
    for tiled in (False, True):
        monkeypatch.setattr(tiling, "is_tiled", lambda *_, tiled=tiled: tiled)
        fits.append(
            ls.fit(network, 0, effects="activity + dyad + same(group)", covariates=covariates)
        )
    assert all(fit.converged for fit in fits) and fits[0].dispersion > 1
    assert fits[1].history[-1] == pytest.approx(fits[0].history[-1], abs=0.02)
    assert fits[1].dispersion == pytest.approx(fits[0].dispersion, rel=0.03)
    np.testing.assert_allclose(fits[1].rates(), fits[0].rates(), rtol=0.05)


def test_weakly_determined_variances_and_the_intercept_agree_too():
    exact, sampled = (fitted("steady", pairs) for pairs in ("all", "sampled"))
    positive = np.maximum(exact.variances, sampled.variances) > 1e-3
    np.testing.assert_allclose(sampled.variances[positive], exact.variances[positive], rtol=0.15)
    assert scoring.agreement(exact, sampled)["coefficient_gap"] < 1 / 3


def test_the_noise_of_a_sample_does_not_pass_for_variance(monkeypatch):
    monkeypatch.setattr(tiling, "TUNING", replace(TUNING, sampled_pairs=8))
    paths, network = samples.sparse_log(600)
    fit = ls.fit(network, pairs="sampled")
    assert fit.converged and fit.iterations < 200
    # Of a node without events the data say that it is far out, but not in which direction.
    seen = np.union1d(network.cells.sender, network.cells.receiver)
    assert scenario.disparity(paths[:, seen], fit.positions[:, seen]) < 0.04
    assert fit.variances["step"] == pytest.approx(0.01, rel=0.4)
    assert fit.variances[["sender", "receiver", "dyad"]].max() < 0.05  # each is zero in truth


def test_the_noise_of_samples_does_not_move_the_intercept_into_the_intervals():
    """Bursts of edits that die down over time. Most users edit one page, near their place."""
    random, intervals = np.random.default_rng(0), 5
    users, pages = random.normal(size=(900, 1, 2)), random.normal(size=(200, 2))
    user = np.repeat(np.arange(900), np.minimum(random.zipf(2.3, 900), 40))
    utility = random.gumbel(size=(len(user), 200)) - ((users[user] - pages) ** 2).sum(2)
    rates = random.lognormal(1.5, 1.3, len(user)) * np.exp(-np.arange(intervals))[:, None]
    counts = random.poisson(rates * random.gamma(0.4, 2.5, rates.shape))
    time, tie = np.nonzero(counts)
    log = {"sender": user[tie], "receiver": utility.argmax(1)[tie], "time": time}
    events = ls.read_events(pd.DataFrame(log | {"weight": counts[time, tie]}), two_mode=True)
    fit = ls.fit(events.to_network(1), pairs="sampled")
    assert fit.converged, fit.message
    levels = fit.random_effects("interval").estimate
    assert abs(levels.mean()) < 0.01
    assert fit.variances["interval"] == pytest.approx(np.var(levels), rel=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lsrem_jax.errors.ConvergenceWarning")
def test_exact_iterations_gain_little_on_a_log_that_invites_overfitting(real_data, monkeypatch):
    """Most of Wikipedia's editors have one page, so one sample says little about each."""
    monkeypatch.undo()
    monkeypatch.setenv("LSREM_DATA", str(real_data))
    network = samples.real("wikipedia", "3D")
    sampled = ls.fit(network, pairs="sampled")
    exact = ls.fit(network, pairs="all", start=sampled, max_iterations=15)
    assert sampled.converged
    assert exact.history[-1] - exact.history[0] < 0.1 * len(network.nodes)
    assert sampled.variances["interval"] == pytest.approx(exact.variances["interval"], rel=0.3)


def test_samples_that_are_too_few_are_not_converged(monkeypatch):
    monkeypatch.setattr(tiling, "TUNING", replace(TUNING, sampled_pairs=2))
    monkeypatch.setattr("lsrem_jax.runtime.sampled.TUNING", replace(TUNING, sampling_noise=1e-6))
    with pytest.warns(ls.ConvergenceWarning, match="sampling"):
        fit = ls.fit(case("default")[0], pairs="sampled", max_iterations=60)
    assert not fit.converged


@pytest.mark.parametrize("directed", [True, False])
def test_the_weights_of_a_sample_estimate_sums_over_all_pairs(directed):
    paths, network = samples.sparse_log(300)
    pooled = network.counts.sum(0, keepdims=True)
    if not directed:
        network = ls.Network.from_counts(pooled + pooled.mT, directed=False)
    every = network.at_risk().any(0) if directed else np.triu(network.at_risk().any(0))
    nearness, sums = scenario.rates(paths[:1], 0)[0], []
    for seed in range(400):
        pairs, weight = tiling.weighted_sample(Responses(network, Options.of().family), 0, seed)
        assert every[pairs.sender, pairs.receiver].all() and len(weight) < every.sum() / 2
        sums.append([weight.sum(), weight @ nearness[pairs.sender, pairs.receiver]])
    np.testing.assert_allclose(np.mean(sums, 0), [every.sum(), nearness[every].sum()], rtol=0.01)


def test_a_map_spreads_each_nodes_sample_evenly_and_keeps_it_unbiased():
    paths, network = samples.sparse_log(1000)
    responses, nearness = Responses(network, Options.of().family), scenario.rates(paths[:1], 0)[0]
    np.fill_diagonal(nearness, 0)

    def errors(points, draw):
        pairs = tiling.Tiling(responses, 0, points=points).pairs(200_000, draw)
        values = pairs.weight * nearness[pairs.sender, pairs.receiver]
        return np.bincount(pairs.sender, values) - nearness.sum(1)

    blind, even = (np.array([errors(x, draw) for draw in range(40)]) for x in (None, paths[0]))
    assert even.var() < blind.var() / 2
    assert np.mean(even.mean(0) ** 2) < even.var() / 10


@pytest.mark.parametrize("seed", range(3))
def test_successive_samples_together_are_more_even_than_independent_ones(seed):
    responses = Responses(samples.sparse_log(300)[1], Options.of().family)
    weights = np.zeros((13, 300, 300))
    for draw, weight in enumerate(weights):
        pairs = tiling.Tiling(responses, seed).pairs(20_000, draw)
        np.add.at(weight, (pairs.sender, pairs.receiver), pairs.weight * pairs.counted)
    errors = weights[:, ~np.eye(300, dtype=bool)] - 1
    independent = np.mean(errors**2) / len(errors)
    assert np.mean(errors.mean(0) ** 2) < independent / 3


def test_a_sampled_fit_recovers_a_rich_model():
    fit, rates = fitted("rich", "sampled"), case("rich")[1]
    for (_, found), true in zip(fit.coefficients[1:].iterrows(), (0.7, 0), strict=True):
        assert abs(found.estimate - true) < 3 * found.std_error < 0.3
    assert not fit.rates()[rates == 0].any()
    assert fit.rates().sum() == pytest.approx(rates.sum(), rel=0.05)


@pytest.mark.filterwarnings("ignore::lsrem_jax.errors.ConvergenceWarning")
def test_the_seed_decides_the_fit():
    first, again, other = (
        ls.fit(case("default")[0], pairs="sampled", seed=seed, max_iterations=12)
        for seed in (3, 3, 4)
    )
    assert not first.converged
    np.testing.assert_array_equal(again.history, first.history)
    np.testing.assert_array_equal(again.positions, first.positions)
    assert not np.array_equal(other.positions, first.positions)


@pytest.mark.parametrize(
    ("nodes", "partners", "options", "expected"),
    [
        (5000, 5, {}, "sampled"),
        (3800, 5, {}, "all"),
        (5000, 5, {"method": "ekf"}, "all"),
        (5000, 5, {"family": "gaussian"}, "all"),
        (600, 400, {}, "all"),
        (50, 1, {}, "all"),
    ],
)
def test_auto_samples_only_where_it_can_and_it_pays(nodes, partners, options, expected):
    sender = np.repeat(np.arange(nodes), partners)
    receiver = (sender + 1 + np.arange(len(sender)) % partners) % nodes
    cells = 0 * sender, sender, receiver, np.ones(len(sender))
    network = ls.Network.from_cells(*cells, (10, nodes, nodes), directed=True)
    assert tiling.choose(network, Options.of(**options)) == expected


@pytest.mark.parametrize(
    ("family", "largest", "single"),
    [("negbin", 1000, True), ("negbin", 10**6, False), ("quasipoisson", 3, False)],
)
def test_only_small_counts_are_listed_in_single_precision(family, largest, single):
    network = ls.Network.from_cells([0, 1], [0, 2], [1, 3], [1, largest], (2, NODES, NODES), True)
    responses = Responses(network, Options.of(family=family).family)
    listed, others = tiling.Tiling(responses, 0, single=True).pairs(500).groups
    assert (listed.single, others.single) == (single, True)
