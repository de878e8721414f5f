"""`ls.fit(network)` draws a true map. benchmarks/truth.py repeats this on ten seeds."""

import numpy as np
import pytest

import lsrem_jax as ls
from benchmarks import samples, scenario


def default_fit(network, **options):
    fit = ls.fit(network, **options)
    assert fit.converged and fit.iterations <= 200, fit.message
    return fit


@pytest.mark.parametrize("absences", [False, True])
def test_a_node_that_goes_quiet_has_not_moved(absences):
    fit = default_fit(samples.restless(0, 0, absences).network)
    assert scenario.motion(fit.positions) <= 0.005


@pytest.mark.parametrize("absences", [False, True])
def test_true_moves_are_told_from_activity(absences):
    known = samples.restless(0.08, 0, absences)
    assert scenario.disparity(known.positions, default_fit(known.network).positions) <= 0.05


@pytest.mark.parametrize("seed", [0, 9, 10], ids=["clear", "weak axis", "another weak axis"])
def test_the_dyad_effect_leaves_the_layout_to_the_map(seed):
    places, counts = scenario.geography(seed)
    fit = default_fit(ls.Network.from_counts(counts, directed=True))
    assert scenario.disparity(places, fit.positions) <= 0.16
    assert fit.dispersion == pytest.approx(1 / 15, rel=0.15)
    assert fit.variances["dyad"] == pytest.approx(0.6**2, rel=0.2)


def test_a_fit_started_from_itself_stays():
    network = samples.restless(0.08, 0).network
    fit = default_fit(network)
    again = default_fit(network, start=fit)
    assert again.iterations <= 10
    np.testing.assert_allclose(again.positions, fit.positions, atol=0.02)
