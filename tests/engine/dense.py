"""The model in dense NumPy: every cell at once, and each node's whole path as one normal vector."""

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


def with_sites(loadings, draws, sites):
    """Values `loadings` · z for z ~ N(`draws`, (I + the sites' precision)⁻¹), and KL(z ‖ N(0, I)).

    `loadings` is (interval, dim, draw) and `sites` (interval, dim, dim). Returns the values' mean,
    their covariance in each interval, and the divergence.
    """
    flat = loadings.reshape(-1, len(draws))
    precision = np.eye(len(draws)) + flat.T @ (sites @ loadings).reshape(flat.shape)
    cov, log_determinant = np.linalg.inv(precision), np.linalg.slogdet(precision)[1]
    divergence = 0.5 * (np.trace(cov) + draws @ draws - len(draws) + log_determinant)
    return loadings @ draws, loadings @ cov @ loadings.swapaxes(1, 2), divergence


def positions(paths, lengths, step_variance, memory=None):
    """The means and covariances of the variational `paths`, and their KL from the prior."""
    dim, nodes = len(paths.sites), len(paths.origin[0])
    states, root = path_root(lengths, np.exp(paths.log_spread), step_variance, memory)
    loadings = np.kron(states[:, :1], np.eye(dim))
    noise = np.vstack([paths.origin, np.stack(paths.steps, 1).reshape(-1, nodes)])
    draws = linalg.solve_triangular(np.kron(root, np.eye(dim)), noise, lower=True).T
    sites = [[paths.sites[max(a, b)][min(a, b)] for b in range(dim)] for a in range(dim)]
    sites = np.transpose(sites, (3, 2, 0, 1))
    found = (with_sites(loadings, *own) for own in zip(draws, sites, strict=True))
    mean, cov, divergence = zip(*found, strict=True)
    return np.stack(mean, 1), np.stack(cov, 1), sum(divergence)


def spread_prior(log_spread):
    """The log-likelihood of some more coordinates whose square is one, less its maximum."""
    return -SPREAD_PRIOR_WEIGHT / 2 * (log_spread + np.exp(-log_spread) - 1)


def activity_root(lengths, log_variances, log_memory):
    """The lower root of the covariance of one node's persistent levels, then its passing ones."""
    middles = np.cumsum(lengths) - lengths / 2
    correlation = np.exp(-np.abs(middles[:, None] - middles) / np.exp(log_memory))
    persistent, passing = np.exp(np.asarray(log_variances) / 2)
    return linalg.block_diag(
        persistent * np.linalg.cholesky(correlation), passing * np.eye(len(lengths))
    )


def activity(effect, lengths, constant=1e-300):
    """The variances of the levels, those of the last persistent ones, and the KL from the prior.

    Each level includes a constant with this prior variance, whose posterior mean is taken as zero.
    """
    intervals, roles, nodes = effect.mean.shape
    variance, last, divergence = np.zeros(effect.mean.shape), np.zeros((roles, nodes)), 0.0
    for role in range(roles):
        root = activity_root(lengths, effect.log_variances[:, role], effect.log_memory)
        loadings = np.stack([root[:intervals] + root[intervals:], root[:intervals]], 1)
        loadings = np.concatenate([loadings, np.full((intervals, 2, 1), np.sqrt(constant))], 2)
        means = np.vstack([effect.persistent[:, role], effect.passing[:, role]])
        for node, draws in enumerate(linalg.solve_triangular(root, means, lower=True).T):
            sites = effect.information[:, role, node, None, None].clip(0) * np.diag([1, 0])
            _, cov, own = with_sites(loadings, np.append(draws, 0), sites)
            variance[:, role, node], last[role, node] = cov[:, 0, 0], cov[-1, 1, 1]
            divergence += own
    return variance, last, divergence
