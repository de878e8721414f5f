"""The paper's four algorithms in dense NumPy, with none of the engine's shortcuts."""

from typing import NamedTuple

import numpy as np
from scipy import stats


class Case(NamedTuple):
    """The first five arguments of `smooth`."""

    counts: np.ndarray
    offset: np.ndarray
    x0: np.ndarray
    v0: np.ndarray
    sigma: np.ndarray


def case(nodes=4, intervals=6, dim=2, seed=0, matrices=False):
    random = np.random.default_rng(seed)
    x0, size = 0.5 * random.normal(size=(nodes, dim)), nodes * dim
    paths = x0 + np.cumsum(0.1 * random.normal(size=(intervals, nodes, dim)), 0)
    offset = 1.5 + 0.3 * random.normal(size=(intervals, nodes, nodes))
    squared = np.square(paths[:, :, None] - paths[:, None]).sum(3)
    v0, sigma = np.array(0.02), np.array(0.01)
    if matrices:
        v0, sigma = (x * np.cov(random.normal(size=(size, 3 * size))) for x in (v0, sigma))
    return Case(random.poisson(np.exp(offset - squared)).astype(float), offset, x0, v0, sigma)


class Interval(NamedTuple):
    """The observed dyads of one interval, as vectors."""

    y: np.ndarray
    offset: np.ndarray
    senders: np.ndarray
    receivers: np.ndarray
    nodes: int

    def gaps(self, state):
        positions = state.reshape(self.nodes, -1)
        return positions[self.senders] - positions[self.receivers]

    def rates(self, state):
        return np.exp(self.offset - np.square(self.gaps(state)).sum(1))

    def jacobian(self, state):
        slope, rows = -2 * self.rates(state)[:, None] * self.gaps(state), np.arange(len(self.y))
        jacobian = np.zeros((len(rows), self.nodes, slope.shape[1]))
        jacobian[rows, self.senders], jacobian[rows, self.receivers] = slope, -slope
        return jacobian.reshape(len(rows), len(state))

    def log_likelihood(self, state):
        return stats.poisson.logpmf(self.y, self.rates(state)).sum()


def intervals(case, directed, observed=True):
    nodes = len(case.x0)
    dyads = ~np.eye(nodes, dtype=bool) if directed else ~np.tri(nodes, dtype=bool)
    masks = np.broadcast_to(observed & dyads, case.counts.shape)
    return [
        Interval(y[seen], offset[seen], *np.nonzero(seen), nodes)
        for y, offset, seen in zip(case.counts, case.offset, masks, strict=True)
    ]


def extended(data, mean, cov):
    rates, jacobian = data.rates(mean), data.jacobian(mean)
    gain = cov @ jacobian.T @ np.linalg.inv(jacobian @ cov @ jacobian.T + np.diag(rates))
    return mean + gain @ (data.y - rates), (np.eye(len(mean)) - gain @ jacobian) @ cov


def unscented(data, mean, cov, kappa=None):
    size = len(mean)
    kappa = 3 - size if kappa is None else kappa
    arms = np.sqrt(size + kappa) * np.linalg.cholesky(cov).T
    points = np.vstack([mean, mean + arms, mean - arms])
    weights = np.array([kappa, *[0.5] * (2 * size)]) / (size + kappa)
    rates = np.array([data.rates(point) for point in points])
    expected = weights @ rates
    innovation_cov = (rates - expected).T * weights @ (rates - expected) + np.diag(expected)
    gain = (points - mean).T * weights @ (rates - expected) @ np.linalg.inv(innovation_cov)
    return mean + gain @ (data.y - expected), cov - gain @ innovation_cov @ gain.T


def smooth(update, case, directed, observed=True):
    """Smoothed means, covariances and Cov(x_{k−1}, x_k), and the Laplace log marginal."""
    v0, sigma = (x if x.ndim else x * np.eye(case.x0.size) for x in (case.v0, case.sigma))
    filtered, evidence = [(case.x0.ravel(), v0)], 0.0
    for data in intervals(case, directed, observed):
        prior = filtered[-1][0], filtered[-1][1] + sigma
        mean, cov = update(data, *prior)
        filtered.append((mean, cov))
        evidence += data.log_likelihood(mean) + stats.multivariate_normal.logpdf(mean, *prior)
        evidence += 0.5 * np.linalg.slogdet(2 * np.pi * cov)[1]

    (mean, cov), rows = filtered.pop(), []
    for earlier_mean, earlier_cov in reversed(filtered):
        gain = earlier_cov @ np.linalg.inv(earlier_cov + sigma)
        rows.append((mean.reshape(case.x0.shape), cov, gain @ cov))
        mean = earlier_mean + gain @ (mean - earlier_mean)
        cov = earlier_cov + gain @ (cov - earlier_cov - sigma) @ gain.T
    return *(np.array(column[::-1]) for column in zip(*rows, strict=True)), evidence
