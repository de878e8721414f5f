"""`ls.fit(network)` draws a true map. benchmarks/truth.py repeats this on ten seeds."""

import numpy as np
import pytest

import lsrem_jax as ls
from benchmarks import samples, scenario
from lsrem_jax.problem import starting
from lsrem_jax.runtime import driver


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


@pytest.mark.parametrize("seed", [0, 9, 10, 71], ids=["clear", "weak axis", "another", "weakest"])
def test_the_dyad_effect_leaves_the_layout_to_the_map(seed):
    places, counts = scenario.geography(seed)
    fit = default_fit(ls.Network.from_counts(counts, directed=True))
    assert scenario.disparity(places, fit.positions) <= (0.2 if seed == 71 else 0.16)
    assert fit.dispersion == pytest.approx(1 / 15, rel=0.15)
    assert fit.variances["dyad"] == pytest.approx(0.6**2, rel=0.2)


def test_starting_variances_a_hundredfold_apart_give_the_same_fit(monkeypatch):
    network, fits = samples.geography(0).network, []
    for factor in (0.1, 10):
        with monkeypatch.context() as patch:
            for name in ("EFFECT_VARIANCE", "PATH_VARIANCE"):
                patch.setattr(starting, name, factor * getattr(starting, name))
            fits.append(default_fit(network))
    low, high = fits
    assert low.history[0] != high.history[0]
    assert low.history[-1] == pytest.approx(high.history[-1], abs=0.5)
    np.testing.assert_allclose(low.variances, high.variances, rtol=0.05, atol=0.005)
    np.testing.assert_allclose(low.rates(), high.rates(), rtol=0.02)


def test_a_heavy_fits_two_programs_take_the_steps_of_the_one(monkeypatch):
    network, model = samples.sample(10, 30).network, {"family": "poisson", "effects": "1"}
    one = default_fit(network, **model)
    monkeypatch.setattr(driver, "_HEAVY_CELLS", 0)
    monkeypatch.setattr(driver, "iterate", None)
    np.testing.assert_allclose(default_fit(network, **model).history[:10], one.history[:10])


def test_a_fit_started_from_itself_stays():
    network = samples.restless(0.08, 0).network
    fit = default_fit(network)
    again = default_fit(network, start=fit)
    assert again.iterations <= 10
    np.testing.assert_allclose(again.positions, fit.positions, atol=0.02)
