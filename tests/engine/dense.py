"""The model in dense NumPy: every cell at once, and each node's whole path as one normal vector."""

import functools

import numpy as np
from scipy import linalg, special

from lsrem_jax.engine.model.parameters import SPREAD_PRIOR_WEIGHT


def on_cells(array, cells):
    """An array over (..., interval, sender, receiver), as (..., pair, interval)."""
    return array[..., cells.sender, cells.receiver].swapaxes(-1, -2)


def both_ends(levels):
    """(interval, role, node) values as their sum over the two nodes of each cell."""
    return levels[:, 0, :, None] + levels[:, -1, None, :]


def latent_moments(mean, cov, cross=0):
    """E(−‖x_i − x_j‖²), its variance, and log E exp of it, over (interval, node, node)."""
    gap, spread = mean[:, :, None] - mean[:, None], cov[:, :, None] + cov[:, None] - cross
    values, axes = np.linalg.eigh(spread)
    squares = np.einsum("...a,...ab->...b", gap, axes) ** 2
    # Along the principal axes it is a sum of independent noncentral χ² variables.
    return (
        -(squares + values).sum(-1),
        (4 * squares * values + 2 * values**2).sum(-1),
        -(squares / (1 + 2 * values) + 0.5 * np.log1p(2 * values)).sum(-1),
    )


def cell_bounds(family, y, latent, mean, variance, log_dispersion):
    """E log p(y | η) for η = latent + N(mean, variance), less the terms that hold only y and φ."""
    eta, log_rate = latent[0] + mean, latent[2] + mean + variance / 2
    dispersion = np.exp(log_dispersion)
    if family == "poisson":
        return y * eta - np.exp(log_rate)
    if family == "gaussian":
        squares = (y - eta) ** 2 + latent[1] + variance
        return -0.5 * (squares / dispersion + np.log(2 * np.pi * dispersion))
    # The negative binomial's tilted bound, which test_families checks by quadrature.
    excess, share = log_rate - eta, special.expit(log_rate + log_dispersion)
    tilt = share / (1 + 2 * excess * share * (1 - share))
    softplus = np.logaddexp(0, log_rate + log_dispersion - 2 * tilt * excess)
    return y * eta - (y + 1 / dispersion) * (tilt**2 * excess + softplus)


def step(length, memory=None):
    """A coordinate's transition and noise over this long, by Van Loan's matrix exponential.

    With a `memory` m the path is dx = u/m dt, du = −u/m dt + dW. Without, it is dx = dW.
    """
    drift = np.zeros((1, 1)) if memory is None else np.array([[0, 1], [0, -1]]) / memory
    order = len(drift)
    jolt = np.diag(np.eye(order)[-1])
    whole = linalg.expm(length * np.block([[-drift, jolt], [0 * drift, drift.T]]))
    transition = whole[order:, order:].T
    return transition, transition @ whole[:order, order:]


def path_root(lengths, origin_variance, step_variance, memory=None):
    """A coordinate's states as (interval, order, draw) loadings on standard normal draws.

    The draws make the origin, then each step. The roots of their covariances come second.
    """
    stationary = [] if memory is None else [step_variance * memory / 2]
    roots = [np.diag(np.sqrt([origin_variance, *stationary]))]
    order, states = len(roots[0]), []
    state = np.pad(roots[0], ((0, 0), (0, order * len(lengths))))
    for k, length in enumerate(lengths, 1):
        transition, noise = step(length, memory)
        roots.append(np.sqrt(step_variance) * np.linalg.cholesky(noise))
        state = transition @ state
        state[:, k * order : (k + 1) * order] = roots[-1]
        states.append(state)
    return np.array(states), linalg.block_diag(*roots)


def with_sites(prior, precision, shift):
    """The mean and covariance of N(0, prior) times the sites, and its divergence from the prior."""
    inflation = np.eye(len(prior)) + prior * precision
    cov = np.linalg.solve(inflation, prior)
    mean, dual = cov @ shift, np.linalg.solve(inflation.T, shift)
    trace = np.trace(np.linalg.inv(inflation)) - len(prior)
    return mean, cov, 0.5 * (mean @ dual + trace + np.linalg.slogdet(inflation)[1])


def chains(priors, sites):
    """(row, interval, node) means and variances, and the whole divergence.

    A prior serves a row, unless it is a stack with one for each node.
    """
    precision = np.broadcast_to(sites.precision, sites.shift.shape)
    mean, variance, divergence = np.zeros(precision.shape), np.zeros(precision.shape), 0.0
    for row, node in np.ndindex(len(mean), mean.shape[2]):
        at, prior = np.s_[row, :, node], priors[row][node] if priors[row].ndim == 3 else priors[row]
        mean[at], cov, own = with_sites(prior, precision[at], sites.shift[at])
        variance[at], divergence = np.diag(cov), divergence + own
    return mean, variance, divergence


def positions(sites, lengths, memory=None):
    """Under a spherical, smooth or jumping walk. The divergence has the priors of the spread and of
    the jumps in it.
    """
    walk, log_spread, log_excursion = sites.log_scales
    states = path_root(lengths, np.exp(log_spread), np.exp(walk.item()), memory)[0][:, 0]
    # The log-likelihood of some more coordinates whose square is one, less its maximum.
    prior, paid = states @ states.T, SPREAD_PRIOR_WEIGHT / 2 * (log_spread + np.expm1(-log_spread))
    if sites.jumps is not None:
        since = np.tri(len(lengths))
        jumps = np.einsum("ks,si,ls->ikl", since, sites.jumps, since)
        prior = prior + 2 * np.exp(log_spread) * jumps + np.exp(log_excursion) * np.eye(len(since))
        paid += (2 + np.log(lengths.sum() / lengths)) @ sites.jumps.sum(1)
    mean, variance, divergence = chains([prior] * len(sites.shift), sites)
    return mean, variance, divergence + paid


def two_states(log_scales, evidence, seen, gaps):
    """Each node's probability of presence, and the log marginal likelihood, by matrix products."""
    leaving, coming, odds = (np.exp(x.item()) for x in log_scales)
    steps = [linalg.expm(gap * np.array([[-leaving, leaving], [coming, -coming]])) for gap in gaps]
    steps[0] = np.array([[1, odds]] * 2) / (1 + odds)

    def total(likelihoods):
        return functools.reduce(np.matmul, np.multiply(steps, likelihoods[:, None]))[0].sum()

    found, marginal = np.zeros(seen.shape), 0.0
    for node, likelihoods in enumerate(np.stack([np.exp(evidence), ~seen]).T):
        marginal += np.log(whole := total(likelihoods))
        for k, now in enumerate(np.eye(len(gaps))):
            found[k, node] = total(likelihoods * np.c_[1 + 0 * now, 1 - now]) / whole
    return found, marginal


def activity_priors(log_scales, lengths):
    """(role, part, interval, interval): the constant, persistent and passing covariance."""
    middles = np.cumsum(lengths) - lengths / 2
    correlation = np.exp(-np.abs(middles[:, None] - middles) / np.exp(log_scales.memory))
    shapes = np.array([1 + 0 * correlation, correlation, np.eye(len(lengths))])
    return np.exp(log_scales.variances).T[:, :, None, None] * shapes[None]
