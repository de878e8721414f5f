"""Continuous time, and nodes that are not always there."""

import numpy as np
import pandas as pd
import pytest

import lsrem_jax as ls
from benchmarks import scenario
from tests.problem import truth
from tests.problem.truth import CALM_PATHS, DYADS, INTERVALS, NODES, PATHS

WINDOW, RECIPROCITY = 0.3, 0.25
BUSY = truth.LEVELS[:, 0]


def reciprocal_events(seed=0):
    """Thinning, dyad by dyad: a rate rises with log(1 + the reverse events in a recent window)."""
    random, rows, ceiling = np.random.default_rng(seed), [], 3.0
    base = scenario.rates(CALM_PATHS, 1.5) * np.exp(BUSY[:, :, None] + BUSY[:, None])
    for pair in zip(*np.triu_indices(NODES, 1), strict=True):
        counts = random.poisson(2 * ceiling * base[:, *pair])
        times = np.sort(np.repeat(np.arange(INTERVALS), counts) + random.random(counts.sum()))
        past = [[], []]
        for time, way in zip(times, random.integers(2, size=len(times)), strict=True):
            recent = sum(time - earlier <= WINDOW for earlier in past[1 - way][-80:])
            if ceiling * random.random() < (1 + recent) ** RECIPROCITY:
                past[way].append(time)
                rows.append((pair[way], pair[1 - way], time))
    return pd.DataFrame(rows, columns=["sender", "receiver", "time"])


@pytest.fixture(scope="module")
def network():
    return ls.read_events(reciprocal_events()).to_network(1, directed=True, start=0, end=INTERVALS)


@pytest.mark.parametrize("method", ["variational", "ekf"])
def test_a_known_reciprocity_effect(network, method):
    effects = f"reciprocity(window={WINDOW}, scale='log1p') + activity"
    fit = ls.fit(network, method=method, family="poisson", effects=effects, continuous=True)
    found = fit.coefficients.iloc[1]
    assert fit.converged
    assert abs(found.estimate - RECIPROCITY) < 3 * found.std_error < 0.1
    assert truth.disparity(CALM_PATHS, fit.positions) < 0.1
    assert truth.activity_correlation(fit, np.stack([BUSY, BUSY], 1)) > 0.85


def test_continuous_equals_discrete_if_nothing_changes_inside_an_interval(network):
    model = {
        "effects": f"{truth.EFFECTS} + activity",
        "covariates": truth.with_effects().covariates,
    }
    exact, binned = (
        ls.fit(network, family="poisson", continuous=x, **model) for x in (True, False)
    )
    np.testing.assert_allclose(exact.rates(), binned.rates(), rtol=1e-6)
    np.testing.assert_allclose(exact.coefficients, binned.coefficients, atol=1e-6)


def test_absence_is_not_mistaken_for_distance():
    stays = pd.DataFrame({"node": [0, 1], "enter": [12, None], "leave": [None, 18.5]})
    share = np.ones((INTERVALS, NODES))
    share[:12, 0], share[18, 1], share[19:, 1] = 0, 0.5, 0
    rates = scenario.rates(PATHS, 3) * np.minimum(share[:, :, None], share[:, None]) * DYADS
    network = ls.Network.from_counts(scenario.undirected_counts(rates)).with_presence(stays)
    fit = ls.fit(network, method="ukf", family="poisson", effects="1")
    assert fit.converged
    assert not fit.rates()[rates == 0].any()
    for node in (0, 1):
        assert np.abs(fit.rates() - rates)[:, node].sum() < 0.2 * rates[:, node].sum()
    spread = np.einsum("kiaa->ki", fit.position_cov)
    assert spread[0, 0] > 3 * spread[15, 0] and spread[-1, 1] > 3 * spread[15, 1]
