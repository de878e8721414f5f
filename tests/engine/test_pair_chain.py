"""The smoother of a pair's effect against dense matrices over intervals and directions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lsrem_jax.engine.chains.pair_chain import Matrix, PairChain

TIMES = np.array([0, 1, 1.4, 4, 5])
#: The variances of the constant and of the drift, their covariances, the memory, the passing part.
SCALES = np.array([0.8, 0.5, 0.3, -0.2, 2.5, 0.4])


def chain_of(scales, directions, xp=jnp):
    def matrix(own, cross):
        ones = xp.ones((1, directions, 1))
        return Matrix(own * ones, cross * ones[:, :1] if directions == 2 else None)

    slope = xp.exp(-np.diff(TIMES, prepend=-1e3) / scales[4])[:, None, None]
    noise = matrix(scales[1], scales[3]).scaled(1 - slope**2)
    return PairChain(
        matrix(scales[0], scales[2]), slope, noise, scales[5] if directions == 2 else None
    )


def dense_prior(scales, directions):
    eye, ones = np.eye(directions), np.ones((directions, directions))
    constant, drift = (scales[k] * eye + scales[k + 2] * (1 - eye) for k in (0, 1))
    correlation = jnp.exp(-np.abs(TIMES[:, None] - TIMES) / scales[4])
    passing = np.kron(np.eye(len(TIMES)), ones) * scales[5] * (directions == 2)
    return jnp.kron(np.ones((len(TIMES),) * 2), constant) + jnp.kron(correlation, drift) + passing


def sites(directions):
    random, shape = np.random.default_rng(0), (len(TIMES), directions, 3)
    precision = random.exponential(3, shape) * (random.random(shape) < 0.7)
    return precision, random.normal(size=shape)


@pytest.mark.parametrize("directions", [1, 2])
@pytest.mark.parametrize("xp", [np, jnp])
def test_the_posterior_is_the_dense_one(directions, xp):
    (precision, shift), chain = sites(directions), chain_of(SCALES, directions, xp)
    found, prior = (
        chain.filtered(xp.asarray(precision)),
        np.asarray(dense_prior(SCALES, directions)),
    )
    means = found.means(xp.asarray(shift))
    variance = found.variance(found.persistent_cov(found.later(chain)))
    volume = found.log_determinant(chain, precision)
    for pair in range(3):
        whole = np.linalg.inv(prior) + np.diag(precision[..., pair].ravel())
        mean = np.linalg.solve(whole, shift[..., pair].ravel())
        assert_allclose(means.value[..., pair].ravel(), mean)
        assert_allclose(prior @ means.dual[..., pair].ravel(), mean)
        assert_allclose(chain.times(means.dual)[..., pair].ravel(), mean)
        assert_allclose(variance[..., pair].ravel(), np.diag(np.linalg.inv(whole)))
        assert_allclose(volume[0, 0, pair], np.linalg.slogdet(prior @ whole)[1])


@pytest.mark.parametrize("directions", [1, 2])
def test_the_score_is_the_slope_of_the_dense_marginal_likelihood(directions):
    (precision, shift), chain = sites(directions), chain_of(SCALES, directions)

    def dense(scales):
        prior, total = dense_prior(scales, directions), 0
        for own, h in zip(*(x.reshape(-1, 3).T for x in (precision, shift)), strict=True):
            whole = jnp.eye(len(h)) + prior * own[None]
            total += h @ jnp.linalg.solve(whole, prior @ h) - jnp.linalg.slogdet(whole)[1]
        return total / 2

    found = chain.filtered(jnp.asarray(precision))
    linear = found.score(chain, found.means(jnp.asarray(shift)))
    score = jax.grad(lambda x: linear(chain_of(x, directions)))(SCALES)
    assert_allclose(score, jax.jit(jax.grad(dense))(SCALES), atol=1e-12)
