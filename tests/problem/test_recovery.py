"""Known effects, curves, activity and paths come back under each family and distance.

Every model compiles anew, so the three methods take turns.
"""

import jax.numpy as jnp
import numpy as np
import pytest

import lsrem_jax as ls
from tests.problem import truth


def heavy(sender, receiver):
    return 2 * jnp.log1p(jnp.sum((sender - receiver) ** 2))


def fitted(known, effects=f"{truth.EFFECTS} + activity", **options):
    fit = ls.fit(known.network, effects=effects, covariates=known.covariates, **options)
    assert fit.converged and fit.iterations < 400, fit.message
    return fit


@pytest.mark.parametrize(
    ("family", "distance", "method"),
    [
        ("poisson", "squared", "variational"),
        ("quasipoisson", "projection", "variational"),
        ("bernoulli", "squared", "variational"),
        ("binomial", "squared", "variational"),
        ("gaussian", "squared", "ekf"),
        ("gamma", "squared", "variational"),
    ],
)
def test_each_family_with_activity(family, distance, method):
    """The negative binomial has its turn in test_default_model."""
    known = truth.with_effects(family, distance, active=True)
    fit = fitted(known, family=family, distance=distance, method=method)
    assert_recovered(fit, known, family)
    assert truth.activity_correlation(fit) > (0.5 if family == "bernoulli" else 0.85)


def test_a_distance_of_ones_own():
    known = truth.with_effects("negbin", "heavy")
    assert_recovered(fitted(known, truth.EFFECTS, distance=heavy, method="ukf"), known, "negbin")


def test_several_starts_find_the_best_of_the_euclidean_distances_maxima():
    known = truth.with_effects("poisson", "euclidean")
    fit = fitted(known, truth.EFFECTS, family="poisson", distance="euclidean", starts=8)
    assert_recovered(fit, known, "poisson")


def assert_recovered(fit, known, family):
    slack = 3 if family == "bernoulli" else 1  # one bit in a cell says little
    slope = fit.coefficients.loc["x"]
    assert abs(slope.estimate - truth.SLOPE) < 4 * slope.std_error < 0.1 * slack
    curve = fit.curve("s(z)").estimate
    assert np.std(curve.to_numpy() - truth.curve(curve.index.to_numpy())) < 0.05 * slack
    assert truth.disparity(known.paths, fit.positions) < 0.1 * slack
    assert np.abs(fit.rates() - known.mean).sum() < 0.15 * np.abs(known.mean).sum()
    assert fit.dispersion == pytest.approx(truth.DISPERSIONS.get(family, 1), rel=0.2)


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e6)])
def test_covariates_on_wild_scales(scale, shift):
    known = truth.with_effects(active=True)
    table = known.covariates.assign(
        x=lambda t: scale * t.x + shift, z=lambda t: t.z / scale - shift
    )
    cases = known, known._replace(covariates=table)
    tame, wild = (fitted(case, family="poisson", tolerance=1e-9) for case in cases)
    np.testing.assert_allclose(wild.rates(), tame.rates(), rtol=1e-3)
    np.testing.assert_allclose(
        scale * wild.coefficients.loc["x"], tame.coefficients.loc["x"], rtol=1e-3
    )
