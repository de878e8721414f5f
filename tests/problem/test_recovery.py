"""Known effects, curves and paths come back under each family and distance.

Every model compiles anew, so the three methods take turns.
"""

import jax.numpy as jnp
import numpy as np
import pytest

import lsrem_jax as ls
from tests.problem import truth


def heavy(sender, receiver):
    return 2 * jnp.log1p(jnp.sum((sender - receiver) ** 2))


def fitted(known, **options):
    model = {"effects": truth.EFFECTS, "covariates": known.covariates}
    fit = ls.fit(known.network, max_iterations=400, **model, **options)
    assert fit.converged, fit.message
    return fit


@pytest.mark.parametrize(
    ("family", "distance", "method"),
    [
        ("poisson", "squared", "variational"),
        ("negbin", "squared", "ukf"),
        ("quasipoisson", "squared", "ekf"),
        ("bernoulli", "squared", "variational"),
        ("binomial", "squared", "ukf"),
        ("gaussian", "squared", "ekf"),
        ("gamma", "squared", "variational"),
        ("poisson", "euclidean", "variational"),
        ("poisson", "projection", "ekf"),
        ("poisson", "heavy", "ukf"),
    ],
)
def test_effects_and_paths(family, distance, method):
    known = truth.with_effects(family, distance)
    function = heavy if distance == "heavy" else distance
    starts = 8 if distance == "euclidean" else 1  # its objective has many maxima
    fit = fitted(known, family=family, distance=function, method=method, starts=starts)
    slack = 3 if family == "bernoulli" else 1  # one bit in a cell says little

    slope = fit.coefficients.loc["x"]
    assert abs(slope.estimate - truth.SLOPE) < 4 * slope.std_error < 0.1 * slack
    curve = fit.curve("s(z)").estimate
    assert np.std(curve.to_numpy() - truth.curve(curve.index.to_numpy())) < 0.05 * slack
    assert truth.disparity(truth.PATHS, fit.positions) < 0.1 * slack
    assert np.abs(fit.rates() - known.mean).sum() < 0.13 * np.abs(known.mean).sum()
    assert fit.dispersion == pytest.approx(truth.DISPERSIONS.get(family, 1), rel=0.2)


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e6)])
def test_covariates_on_wild_scales(scale, shift):
    known = truth.with_effects()
    table = known.covariates.assign(
        x=lambda t: scale * t.x + shift, z=lambda t: t.z / scale - shift
    )
    tame, wild = (fitted(x, family="poisson") for x in (known, known._replace(covariates=table)))
    np.testing.assert_allclose(wild.rates(), tame.rates(), rtol=1e-3)
    np.testing.assert_allclose(
        scale * wild.coefficients.loc["x"], tame.coefficients.loc["x"], rtol=1e-3
    )
