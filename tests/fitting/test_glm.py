"""Without a latent space the model is a GLM, or a GAM: compare with statsmodels and mgcv."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import lsrem_jax as ls
from tests.results.examples import INTERVALS, NODES, cell_table

DATA = Path(__file__).parent / "data"
SHAPE = (INTERVALS, NODES, NODES)
GLM_FAMILIES = {
    "poisson": sm.families.Poisson(),
    "binomial": sm.families.Binomial(),
    "gaussian": sm.families.Gaussian(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "quasipoisson": sm.families.Poisson(),
}


def both_fits(family):
    random = np.random.default_rng(1)
    first, second = random.normal(size=(2, *SHAPE))
    eta = 0.5 + 0.4 * first - 0.3 * second
    exposure = None if family == "gaussian" else random.integers(1, 9, SHAPE)
    draw = {
        "poisson": lambda: random.poisson(exposure * np.exp(eta)),
        "binomial": lambda: random.binomial(exposure, special.expit(eta)),
        "gaussian": lambda: 1000 * (eta + random.normal(size=SHAPE)),
        "gamma": lambda: exposure * np.exp(eta) * random.gamma(3, 1 / 3, SHAPE),
        "quasipoisson": lambda: 2.5 * random.poisson(exposure * np.exp(eta) / 2.5),
    }
    values = draw[family]() * ~np.eye(NODES, dtype=bool)
    table = cell_table(SHAPE, huge=3e7 + 1e6 * first, tiny=1e-6 * second)
    network = ls.Network.from_counts(values, True, exposure=exposure)
    fit = ls.fit(network, 0, family=family, effects="huge + tiny", covariates=table)

    at = table.time, table.sender, table.receiver
    y, extra = values[at], {}
    if family == "binomial":
        y = np.column_stack([y, exposure[at] - y])
    elif exposure is not None:
        extra["offset"] = np.log(exposure[at])
    # statsmodels gets well-scaled columns, and its answer is mapped to the badly scaled ones.
    model = sm.GLM(y, sm.add_constant(np.c_[first[at], second[at]]), GLM_FAMILIES[family], **extra)
    return fit, model.fit(tol=1e-13, scale="X2" if family == "quasipoisson" else None), at


@pytest.mark.parametrize("family", GLM_FAMILIES)
def test_coefficients_equal_statsmodels(family):
    fit, reference, at = both_fits(family)
    to_wild = np.array([[1, -30, 0], [0, 1e-6, 0], [0, 0, 1e6]])
    errors = np.sqrt(np.diag(to_wild @ reference.cov_params() @ to_wild.T))
    assert fit.converged
    np.testing.assert_allclose(fit.coefficients.estimate, to_wild @ reference.params, rtol=1e-5)
    np.testing.assert_allclose(fit.coefficients.std_error, errors, rtol=1e-3)
    assert fit.dispersion == pytest.approx(reference.scale, rel=1e-4)
    deviance = fit.residuals("deviance")[at] * np.sqrt(reference.scale)
    np.testing.assert_allclose(deviance, reference.resid_deviance, rtol=1e-3, atol=1e-4)
    if family in ("poisson", "binomial", "gaussian"):
        assert fit.log_likelihood == pytest.approx(reference.llf, rel=1e-7)
        assert fit.caic == pytest.approx(reference.aic + 2 * (family == "gaussian"), rel=1e-7)
    if family == "poisson":
        bounds = reference.get_prediction().conf_int() * np.exp(reference.model.offset)[:, None]
        for ours, theirs in zip(fit.rate_interval(), bounds.T, strict=True):
            np.testing.assert_allclose(ours[at], theirs, rtol=1e-4)
    assert ("log-rates" in fit.summary()) == (family not in ("gaussian", "binomial"))


@pytest.mark.parametrize("family", GLM_FAMILIES)
def test_every_family_has_calibrated_residuals_and_forecasts(family):
    fit, _, at = both_fits(family)
    for kind in ("studentised", "quantile"):
        residuals = fit.residuals(kind)[at]
        assert abs(residuals.mean()) < 0.2 and residuals.std() == pytest.approx(1, abs=0.15)
    assert np.isfinite(fit.check(5)).all(axis=None)

    # The covariates and exposures keep their last values, so the last interval comes again.
    forecast, dyads = fit.forecast(), ~np.eye(NODES, dtype=bool)
    np.testing.assert_allclose(forecast.rates()[0], fit.rates()[-1])
    values = np.array([fit.simulate(seed).counts[-1][dyads] for seed in range(100)])
    lower, upper = (bound[0][dyads] for bound in forecast.count_interval(0.8))
    assert 0.78 < ((values >= lower) & (values <= upper)).mean() < 0.97
    assert ((values > lower) & (values < upper)).mean() < 0.83


def test_quasi_poisson_amounts_may_vary_less_than_counts():
    values = 0.01 * np.random.default_rng(0).poisson(30, SHAPE) * ~np.eye(NODES, dtype=bool)
    fit = ls.fit(ls.Network.from_counts(values, True), 0, family="quasipoisson", effects="1")
    assert np.nanstd(fit.residuals("quantile")) == pytest.approx(1, abs=0.1)
    assert fit.simulate().cells.value.std() == pytest.approx(0.01 * np.sqrt(30), rel=0.2)


def mgcv_fit(family):
    table = pd.read_csv(DATA / "mgcv_data.csv")
    at = table.time, table.sender, table.receiver
    network = ls.Network.from_cells(*at, table[family], (6, 10, 10), directed=True)
    fit = ls.fit(network, 0, family=family, effects="sender + x + s(z)", covariates=table)
    return fit, json.loads((DATA / "mgcv_reference.json").read_text())[family]


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_random_and_smooth_effects_agree_with_mgcv(family):
    fit, reference = mgcv_fit(family)
    assert fit.converged
    slope = fit.coefficients.loc["x"]
    assert slope.estimate == pytest.approx(reference["x"], abs=0.05 * reference["x_error"])
    assert slope.std_error == pytest.approx(reference["x_error"], rel=0.01)
    assert fit.variances["sender"] == pytest.approx(reference["sender_variance"], rel=0.15)
    levels = fit.random_effects("sender").estimate
    np.testing.assert_allclose(levels, reference["sender"], atol=0.01)
    # The two programs centre a curve differently.
    curve, expected = fit.curve("s(z)", points=21).estimate, np.array(reference["curve"])
    np.testing.assert_allclose(curve - curve.mean(), expected - expected.mean(), atol=0.01)
    edf = fit.degrees_of_freedom - (family == "gaussian")
    assert edf == pytest.approx(reference["edf"], abs=0.5)
    assert fit.dispersion == pytest.approx(reference["scale"], rel=0.01)
