"""Sampled fits against exact ones. benchmarks/scale.py repeats this on larger and real networks."""

import functools

import numpy as np
import pandas as pd
import pytest

import lsrem_jax as ls
from benchmarks import scenario, scoring
from lsrem_jax.problem import sampling
from lsrem_jax.problem.options import Options

NODES, INTERVALS = 80, 6


@functools.cache
def case(name):
    """A network in which most pairs never meet, its true rates, and the model to fit."""
    random, labels = np.random.default_rng(0), np.arange(NODES)
    steps = random.normal(0, 0.15, (INTERVALS, NODES, 2))
    paths = random.normal(0, 1.2, (NODES, 2)) + steps.cumsum(0)
    levels = random.normal(0, 0.5, NODES) + random.normal(0, 0.25, (INTERVALS, NODES)).cumsum(0)
    rates = scenario.rates(paths, -1) * np.exp(levels[:, :, None] + levels[:, None])
    rates *= ~np.eye(NODES, dtype=bool)
    if name == "default":
        rates *= random.lognormal(0, 0.5, (NODES, NODES))
        counts = random.poisson(rates * random.gamma(4, 1 / 4, rates.shape))
        return ls.Network.from_counts(counts, directed=True), rates, {}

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
    fit = ls.fit(network, **model, pairs=pairs)
    assert fit.converged, fit.message
    assert fit.summary().to_dict()["pairs"] == pairs
    return fit


def test_a_sampled_fit_agrees_with_the_exact_one():
    exact, sampled = (fitted("default", pairs) for pairs in ("all", "sampled"))
    found = scoring.agreement(exact, sampled)
    assert found["disparity"] < 0.02
    assert sampled.variances["step"] == pytest.approx(exact.variances["step"], rel=0.15)
    assert found["events_ratio"] == pytest.approx(1, abs=0.05)
    coverages = [scoring.coverage(fit, case("default")[1]) for fit in (exact, sampled)]
    assert coverages[1] == pytest.approx(coverages[0], abs=0.02)


@pytest.mark.xfail(reason="noise widens the small dyad variance, and the intercept follows it")
def test_weakly_determined_variances_and_the_intercept_agree_too():
    found = scoring.agreement(*(fitted("default", pairs) for pairs in ("all", "sampled")))
    assert found["variance_ratio"] == pytest.approx(1, abs=0.15), found["variance"]
    assert found["coefficient_gap"] < 1 / 3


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
    assert sampling.choose(network, Options.of(**options)) == expected
