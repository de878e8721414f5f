"""A hard network ends in a finite fit, which warns unless it has truly converged."""

import warnings

import numpy as np
import pytest

import lsrem_jax as ls
from tests.problem import hard

PLAIN = {"family": "poisson", "effects": "1"}


def finite_fit(counts, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", ls.ConvergenceWarning)
        warnings.simplefilter("always", RuntimeWarning)
        fit = ls.fit(ls.Network.from_counts(counts), **options)
    assert [w.category for w in caught] == ([] if fit.converged else [ls.ConvergenceWarning])
    estimates = fit.positions, fit.position_cov, fit.coefficients, fit.history, fit.caic
    for estimate in (*estimates, fit.rates(), *fit.rate_interval()):
        assert np.isfinite(np.asarray(estimate)).all()
    return fit


@pytest.mark.parametrize("case", hard.CASES)
def test_the_paper_model(case, method):
    counts = case()
    fit = finite_fit(counts, method=method, max_iterations=300, **PLAIN)
    if fit.converged:
        # The intercept's score equation, which holds at any maximum.
        assert fit.rates().sum() == pytest.approx(counts.sum(), rel=0.01)
    if method == "variational":
        assert fit.converged


@pytest.mark.parametrize("case", hard.CASES)
def test_the_default_model(case):
    fit = finite_fit(case(), max_iterations=300)
    assert fit.converged and fit.iterations < 150
    # Only its prior sees the mean of a term's levels, and that is highest at zero.
    assert abs(fit.random_effects("interval").estimate.mean()) < 0.01
    nodes = fit.random_effects("node").estimate
    assert len(nodes) * nodes.mean() ** 2 / (2 * fit.variances["node"]) < 1e-3  # the gain left
    longer = finite_fit(case(), tolerance=0, max_iterations=fit.iterations + 60)
    # Huge counts leave a slow turning of the map, which only the prior can see.
    same_rates = np.allclose(longer.rates(), fit.rates(), rtol=1e-3, atol=0)
    assert longer.history[-1] - fit.history[-1] < 0.5 or same_rates


def test_thousands_of_short_intervals():
    side, random = np.arange(12) % 2, np.random.default_rng(0)
    upper = np.triu(random.poisson(np.where(side[:, None] == side, 0.02, 0.001), (2000, 12, 12)), 1)
    fit = ls.fit(ls.Network.from_counts(upper + upper.mT))
    assert fit.converged and fit.iterations < 100
    assert fit.rates().sum() == pytest.approx(2 * upper.sum(), rel=0.01)


def test_hundreds_of_iterations_past_convergence_change_nothing(method):
    fit = finite_fit(hard.ordinary(), method=method, **PLAIN)
    options = {"tolerance": 0, "max_iterations": fit.iterations + 200}
    longer = finite_fit(hard.ordinary(), method=method, **options, **PLAIN)
    assert fit.converged
    assert longer.iterations > fit.iterations
    np.testing.assert_allclose(longer.rates(), fit.rates(), rtol=0.02, atol=0.01)


@pytest.mark.parametrize(
    ("intervals", "nodes", "model"),
    [
        (30, 2, PLAIN | {"method": "ukf"}),
        (1, 2, {"tolerance": 1e-8}),
        (1, 2, PLAIN | {"method": "ekf", "dim": 1}),
        (1, 3, PLAIN | {"dim": 0, "dtype": "float32"}),
    ],
)
def test_two_nodes_and_one_interval(intervals, nodes, model):
    """With one cell, the bound changes by under 0.001 over dispersions from 0 to 0.06."""
    counts = hard.ordinary()[:intervals, :nodes, :nodes] + 1 - np.eye(nodes)
    fit = finite_fit(counts, **model)
    assert fit.converged
    assert fit.rates().sum() == pytest.approx(counts.sum(), rel=0.02)


def test_running_out_of_iterations_is_not_convergence(method):
    fit = finite_fit(hard.ordinary(), method=method, max_iterations=5, **PLAIN)
    assert (fit.converged, fit.iterations) == (False, 5)
    assert "max_iterations" in fit.message


def test_advice_follows_from_the_data_and_names_no_option_in_use(method):
    calm, bursty = (
        finite_fit(case(), method=method, max_iterations=5, **PLAIN).message
        for case in (hard.ordinary, hard.one_burst)
    )
    assert "negbin" in bursty and "negbin" not in calm
    assert ("method='variational'" in calm) == (method != "variational")
    assert "float64" not in calm + bursty


@pytest.mark.filterwarnings("ignore::lsrem_jax.ConvergenceWarning")
@pytest.mark.parametrize("case", [hard.ordinary, hard.counts_to_a_billion])
def test_float32_warns_of_counts_that_are_too_large_for_it(case, recwarn):
    ls.fit(ls.Network.from_counts(case()), dtype="float32", max_iterations=5, **PLAIN)
    warned = any("too large for float32" in str(x.message) for x in recwarn)
    assert warned == (case is hard.counts_to_a_billion)
