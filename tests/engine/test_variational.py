"""The variational smoother against its bound written densely, and maximised by SciPy."""

import numpy as np
import pytest
from scipy import optimize, special

import lsrem_jax as ls
from tests.engine import textbook


def dense_bound(case, directed, observed, mean, cov):
    """The ELBO of independent nodes with means (p, n, d) and covariances (p, nd, nd)."""
    nodes, intervals, dim = mean.shape
    steps = 1 + np.minimum.outer(np.arange(intervals), np.arange(intervals))
    prior = np.kron(case.v0 + case.sigma * steps, np.eye(dim))
    precision, moved = np.linalg.inv(prior), (mean - case.x0[:, None]).reshape(nodes, -1)
    bound = 0.5 * (np.linalg.slogdet(precision @ cov)[1].sum() + mean.size)
    bound -= 0.5 * (np.einsum("ab,iba->", precision, cov) + np.sum(moved @ precision * moved))
    blocks = np.einsum("ikakb->kiab", cov.reshape(nodes, intervals, dim, intervals, dim))
    for k, data in enumerate(textbook.intervals(case, directed, observed)):
        gap, spread = data.gaps(mean[:, k]), blocks[k, data.senders] + blocks[k, data.receivers]
        shrink = np.linalg.inv(np.eye(dim) + 2 * spread)
        closeness = np.linalg.det(shrink) ** 0.5 * np.exp(
            -np.einsum("ea,eab,eb->e", gap, shrink, gap)
        )
        log_rate = data.offset - np.square(gap).sum(1) - np.einsum("eaa->e", spread)
        bound += np.sum(data.y * log_rate - np.exp(data.offset) * closeness)
        bound -= special.gammaln(data.y + 1).sum()
    return bound


def test_the_posterior_maximises_the_bound_over_one_variance_a_node():
    nodes, intervals, dim, directed = 3, 2, 2, True
    case, size = textbook.case(nodes, intervals, dim), intervals * dim
    observed = np.ones(case.counts.shape, bool)
    observed[1, 0, 2] = False

    def unpack(vector):
        mean, entries = np.split(vector, [nodes * size])
        root = np.tile(0.1 * np.eye(intervals), (nodes, 1, 1))
        root[:, *np.tril_indices(intervals)] += 0.1 * entries.reshape(nodes, -1)
        mean = case.x0[:, None] + 0.1 * mean.reshape(nodes, intervals, dim)
        return mean, np.kron(root @ root.swapaxes(1, 2), np.eye(dim))

    best = optimize.minimize(
        lambda vector: -dense_bound(case, directed, observed, *unpack(vector)),
        np.zeros(nodes * (size + intervals * (intervals + 1) // 2)),
    )
    mean, cov = unpack(best.x)
    cov = cov.reshape(nodes, intervals, dim, intervals, dim)
    found = ls.smooth(*case, "variational", directed, observed=observed)
    assert found.ok
    assert float(found.log_marginal) == pytest.approx(-best.fun, abs=1e-7)
    np.testing.assert_allclose(found.mean, mean.swapaxes(0, 1), atol=1e-5)
    np.testing.assert_allclose(found.cov, np.einsum("ikakb->kiab", cov), atol=1e-5)
    np.testing.assert_allclose(found.lag_cov[1], cov[:, 0, :, 1], atol=1e-5)
