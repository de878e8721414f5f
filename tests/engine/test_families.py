"""Each family's likelihood, information and bound against SciPy's distributions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import lsrem_jax as ls
from lsrem_jax.engine.model.families import FAMILIES, Tally
from lsrem_jax.engine.model.moments import Known, Normal

ETA = np.linspace(-3, 6, 12)
LAWS = {
    "poisson": lambda eta, phi: stats.poisson(np.exp(eta)),
    "negbin": lambda eta, phi: stats.nbinom(1 / phi, special.expit(-eta - np.log(phi))),
    "bernoulli": lambda eta, phi: stats.bernoulli(special.expit(eta)),
    "binomial": lambda eta, phi: stats.binom(9, special.expit(eta)),
    "gaussian": lambda eta, phi: stats.norm(eta, phi**0.5),
    "gamma": lambda eta, phi: stats.gamma(1 / phi, scale=phi * np.exp(eta)),
}


def trials(family):
    return np.full_like(ETA, 9 if family.name == "binomial" else 1)


def log_density(law, y):
    return law.logpmf(y) if hasattr(law.dist, "logpmf") else law.logpdf(y)


def total(family, y, eta, phi):
    """The whole expected log-likelihood, as the engine adds it up."""
    tally = Tally(y, np.ones_like(y), np.asarray(family.constant(y, trials(family)).sum()))

    @jax.jit
    def compute(y, tally, log_phi):
        cells = family.expected(y, trials(family), eta, log_phi)
        return cells.sum() + family.normaliser(tally, log_phi)

    return float(compute(y, tally, np.log(phi)))


@pytest.mark.parametrize("name", LAWS)
def test_likelihood_moments_and_information(name):
    family, phi = FAMILIES[name](), 0.4 if FAMILIES[name].dispersed else 1.0
    law, sizes = LAWS[name](ETA, phi), trials(family)
    y = law.rvs(random_state=0).astype(float)
    assert total(family, y, Known(ETA), phi) == pytest.approx(log_density(law, y).sum(), rel=1e-10)
    assert_allclose(family.mean(Known(ETA), sizes), law.mean())
    assert_allclose(family.variance(law.mean(), sizes, np.log(phi)), law.var())
    slope = (LAWS[name](ETA + 1e-5, phi).mean() - LAWS[name](ETA - 1e-5, phi).mean()) / 2e-5
    assert_allclose(family.weight(ETA, sizes, np.log(phi)), slope**2 / law.var(), rtol=1e-6)
    assert_allclose(
        log_density(family.distribution(law.mean(), sizes, phi), y), log_density(law, y)
    )


@pytest.mark.parametrize("name", LAWS)
def test_an_uncertain_predictor_gives_a_tight_lower_bound(name):
    family, (points, weights) = FAMILIES[name](), np.polynomial.hermite_e.hermegauss(40)
    y = LAWS[name](ETA, 0.4).rvs(random_state=0).astype(float)
    densities = log_density(LAWS[name](ETA + 0.1**0.5 * points[:, None], 0.4), y)
    exact = weights @ densities.sum(1) / weights.sum()
    cost = log_density(LAWS[name](ETA, 0.4), y).sum() - exact
    bound = total(family, y, Normal(ETA, 0.1), 0.4)
    assert exact - 0.05 * cost < bound < exact + 1e-8


def test_the_negative_binomial_tends_to_poisson():
    law = stats.poisson(np.exp(ETA))
    y = law.rvs(random_state=0).astype(float)
    found = total(ls.NegativeBinomial(), y, Known(ETA), 1e-11)
    assert found == pytest.approx(law.logpmf(y).sum(), abs=1e-6)


def test_quasi_poisson_is_a_scaled_deviance():
    law = stats.poisson(np.exp(ETA))
    y = law.rvs(random_state=0).astype(float)
    half_deviance = np.sum(stats.poisson.logpmf(y, y) - law.logpmf(y))
    assert total(ls.QuasiPoisson(), y, Known(ETA), 2.5) == pytest.approx(-half_deviance / 2.5)
