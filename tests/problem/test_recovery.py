"""Known effects, curves, activity and paths come back under each family and distance.

Every model compiles anew, so the three methods take turns.
"""

import jax.numpy as jnp
import numpy as np
import pytest

import lsrem_jax as ls
from benchmarks import scenario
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


@pytest.mark.parametrize("family", ["quasipoisson", "binomial", "gaussian", "gamma"])
def test_the_other_families_without_activity(family):
    known = truth.with_effects(family)
    assert_recovered(fitted(known, truth.EFFECTS, family=family), known, family)


def two_groups(seed):
    """A tight map, on which the groups' own effect can be mimicked by drawing them apart."""
    random, group = np.random.default_rng(seed), np.arange(10) % 2
    paths = random.normal(0, 0.4, (10, 2)) + random.normal(0, 0.05, (30, 10, 2)).cumsum(0)
    rates = scenario.rates(paths, 1.5) * np.exp(0.5 * (group[:, None] == group))
    return ls.Network.from_counts(scenario.undirected_counts(rates, seed + 1000))


@pytest.mark.parametrize("effects", ["same(g)", "same(g) + sender + receiver + dyad"])
def test_a_filter_does_not_run_off_with_an_effect_that_the_map_can_mimic(effects):
    """With the M-step at the filter's own positions, a tenth of these fits err by over 0.3."""
    networks = [two_groups(seed) for seed in range(40)]
    model = {"family": "poisson", "effects": effects, "covariates": {"g": np.arange(10) % 2}}
    table = ls.compare(networks, ["ekf", "variational"], **model)
    found = table.pivot(index="network", columns="method", values="same(g)")
    assert table.converged.all() and (found.ekf - 0.5).abs().max() < 0.3
    assert (found.ekf - found.variational).abs().median() < 0.01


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
