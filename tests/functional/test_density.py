"""`log_joint` against SciPy, `simulate` against its law, and `smooth` against quadrature."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import lsrem_jax as ls
from lsrem_jax import functional
from tests.engine import textbook
from tests.results.examples import squared_gaps

LAWS = {
    "poisson": ({}, lambda eta: stats.poisson(np.exp(eta))),
    "negbin": ({"dispersion": 0.4}, lambda eta: stats.nbinom(2.5, 2.5 / (2.5 + np.exp(eta)))),
    "bernoulli": ({}, lambda eta: stats.bernoulli(special.expit(eta))),
    "binomial": ({"trials": 7}, lambda eta: stats.binom(7, special.expit(eta))),
    "gamma": ({"dispersion": 0.4}, lambda eta: stats.gamma(2.5, scale=0.4 * np.exp(eta))),
    "gaussian": ({"dispersion": 0.4}, lambda eta: stats.norm(eta, 0.4**0.5)),
}


@pytest.mark.parametrize("family", LAWS)
def test_the_joint_density_is_exact(family):
    directed = len(family) % 2 == 0
    case, random = textbook.case(matrices=directed), np.random.default_rng(0)
    positions = case.x0[None] + 0.1 * random.normal(size=(6, 4, 2))
    more, law = LAWS[family][0], LAWS[family][1](case.offset - squared_gaps(positions))
    values, observed = law.rvs(random_state=random), random.random((6, 4, 4)) > 0.2
    read = observed & (~np.eye(4, dtype=bool) if directed else ~np.tri(4, dtype=bool))
    cells = (law.logpmf if hasattr(law.dist, "logpmf") else law.logpdf)(values)[read].sum()
    v0, sigma = (x if x.ndim else x * np.eye(8) for x in case[3:])
    steps = np.minimum.outer(*[np.arange(1, 7)] * 2)
    cov = np.kron(np.ones((6, 6)), v0) + np.kron(steps, sigma)
    path = stats.multivariate_normal(np.tile(case.x0.ravel(), 6), cov).logpdf(positions.ravel())

    counts = np.where(read, values, np.nan)
    found = functional.log_joint(
        positions, counts, *case[1:], directed, family=family, observed=observed, **more
    )
    assert found == pytest.approx(cells + path, rel=1e-9)


def test_a_traced_variance_below_zero_gives_nan():
    case = textbook.case()
    path = np.broadcast_to(case.x0, (6, 4, 2))
    density = jax.jit(lambda v0: functional.log_joint(path, *case[:3], v0, 0.01))
    assert np.isfinite(density(0.001)) and np.isnan(density(-0.001))


def test_replicates_follow_the_model():
    keys = jax.random.split(jax.random.key(0), 500)
    draw = jax.vmap(lambda key: functional.simulate(key, 5, 6, intercept=1.5, step_variance=0.02))
    counts, positions, rates = jax.device_get(jax.jit(draw)(keys))
    np.testing.assert_allclose(rates, np.exp(1.5 - squared_gaps(positions)) * (1 - np.eye(5)))
    np.testing.assert_array_equal(counts, counts.swapaxes(2, 3))
    assert np.diff(positions, axis=1).var() == pytest.approx(0.02, rel=0.04)
    assert counts.sum() / rates.sum() == pytest.approx(1, abs=0.02)
    assert np.square(counts - rates).sum() / rates.sum() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("method", ["ekf", "variational"])
def test_log_marginal_lies_just_below_the_integral_of_the_joint_density(method):
    case = textbook.case()
    found, random = ls.smooth(*case, method), np.random.default_rng(0)
    # Importance sampling, from the prior moved to the posterior mean.
    steps = np.minimum.outer(*[np.arange(1, 7)] * 2)
    proposal = stats.multivariate_normal(cov=np.kron(case.v0 + case.sigma * steps, np.eye(8)))
    noise = proposal.rvs(100_000, random)
    paths = np.asarray(found.mean)[None] + noise.reshape(-1, 6, 4, 2)
    joint = jax.vmap(lambda path: functional.log_joint(path, *case))(paths)
    integral = special.logsumexp(np.asarray(joint) - proposal.logpdf(noise), b=1 / len(noise))
    assert -0.1 < integral - found.log_marginal < {"ekf": 1, "variational": 2}[method]


def test_a_traced_dispersion_below_zero_gives_nan_counts():
    draw = jax.jit(
        lambda x: functional.simulate(jax.random.key(0), 3, 1, family="negbin", dispersion=x)
    )
    assert (draw(0.5).counts >= 0).all() and np.isnan(draw(-1.0).counts).all()
