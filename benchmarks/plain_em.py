"""The paper's EM with an extended Kalman filter, in plain NumPy: the peer of a whole EKF fit.

The model is undirected and Poisson, with an intercept and a spherical Σ. The update is in
Woodbury's form, the cross terms of Σ are subtracted, the offset is the exact expectation under the
smoothed moments, and V₀ is not restarted. There is no guard and no acceleration.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_MOST_STEPS = 1000
_ORIGIN_VARIANCE = 0.02


class Estimate(NamedTuple):
    """The state after `steps` E-steps. `rates` has a column for each pair above the diagonal."""

    steps: int
    objective: float
    step_variance: float
    rates: np.ndarray
    converged: bool = False


def starting_values(counts: np.ndarray, dim: int = 2) -> tuple[np.ndarray, float]:
    """Positions by classical scaling of the pooled log counts, and the intercept to match."""
    nodes = counts.shape[1]
    dyads, pooled = ~np.eye(nodes, dtype=bool), counts.mean(0)
    squared = dyads * np.log((pooled.max() + 0.05) / (pooled + 0.05))
    centring = np.eye(nodes) - 1 / nodes
    values, vectors = np.linalg.eigh(-0.5 * centring @ squared @ centring)
    positions = vectors[:, -dim:] * np.sqrt(values[-dim:].clip(min=1e-3))
    closeness = np.exp(-np.square(positions[:, None] - positions).sum(-1))
    return positions, float(np.log(pooled.sum() / closeness[dyads].sum()))


def square(by_pair: np.ndarray, nodes: int) -> np.ndarray:
    """(interval, pair) values as the upper triangles of an (interval, node, node) array."""
    cells = np.zeros((len(by_pair), nodes, nodes))
    cells[:, *np.triu_indices(nodes, 1)] = by_pair
    return cells


def fit(counts: np.ndarray, tolerance: float = 1e-6) -> Estimate:
    """Stop as `ls.fit` does: three steps in a row gain under `tolerance` per non-zero cell."""
    least, calm = tolerance * np.count_nonzero(np.triu(counts, 1)), 0
    for before, after in itertools.pairwise(_estimates(counts)):
        calm = calm + 1 if abs(after.objective - before.objective) < least else 0
        if calm == 3:
            break
    return after._replace(converged=calm == 3)


def settle(counts: np.ndarray, tolerance: float = 1e-4) -> Estimate:
    """Stop when a step changes Σ by less than the share `tolerance`."""
    for before, after in itertools.pairwise(_estimates(counts)):
        if abs(after.step_variance / before.step_variance - 1) < tolerance:
            return after._replace(converged=True)
    return after


def _estimates(counts: np.ndarray) -> Iterator[Estimate]:
    intervals, nodes, _ = counts.shape
    outcomes = counts[:, *np.triu_indices(nodes, 1)].astype(float)
    origin, intercept = starting_values(counts)
    step_variance = 0.05 / intervals
    for steps in range(1, _MOST_STEPS + 1):
        means, covs, precisions, objective = _filter(outcomes, origin, intercept, step_variance)
        step_variance = _smooth(means, covs, precisions, step_variance)
        origin = means[0].reshape(nodes, -1)
        closeness = _expected_closeness(means[1:], covs[1:], nodes)
        intercept = np.log(outcomes.sum() / closeness.sum())
        yield Estimate(steps, objective, step_variance, np.exp(intercept) * closeness)


def _filter(
    outcomes: np.ndarray, origin: np.ndarray, intercept: float, step_variance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Filtered moments from the origin on, predicted precisions, and Laplace's log likelihood."""
    (nodes, dim), identity = origin.shape, np.eye(origin.size)
    first, second = np.triu_indices(nodes, 1)
    pairs = np.arange(len(first))
    means, covs, precisions = [origin.ravel()], [_ORIGIN_VARIANCE * identity], []
    moves, informations, slopes = [], [], np.zeros((len(pairs), nodes, dim))
    for outcome in outcomes:
        points = means[-1].reshape(nodes, dim)
        gaps = points[first] - points[second]
        rates = np.exp(intercept - np.square(gaps).sum(1))
        slopes[pairs, first], slopes[pairs, second] = -2 * gaps, 2 * gaps
        jacobian = slopes.reshape(len(pairs), -1)
        precisions.append(np.linalg.inv(covs[-1] + step_variance * identity))
        informations.append(precisions[-1] + (jacobian.T * rates) @ jacobian)
        covs.append(np.linalg.inv(informations[-1]))
        moves.append(covs[-1] @ (jacobian.T @ (outcome - rates)))
        means.append(means[-1] + moves[-1])
    means, covs, precisions = np.array(means), np.array(covs), np.array(precisions)
    points = means[1:].reshape(-1, nodes, dim)
    log_rates = intercept - np.square(points[:, first] - points[:, second]).sum(2)
    shrinkage = np.linalg.slogdet(informations)[1] - np.linalg.slogdet(precisions)[1]
    penalty = np.einsum("ka,kab,kb->", moves, precisions, moves) + shrinkage.sum()
    return means, covs, precisions, np.sum(outcomes * log_rates - np.exp(log_rates)) - penalty / 2


def _smooth(
    means: np.ndarray, covs: np.ndarray, precisions: np.ndarray, step_variance: float
) -> float:
    """Smooth the moments in place, and return the mean square of a step: the next Σ."""
    step_cov, squares = step_variance * np.eye(means.shape[1]), 0.0
    for k in reversed(range(len(precisions))):
        gain = covs[k] @ precisions[k]
        means[k] += gain @ (means[k + 1] - means[k])
        covs[k] += gain @ (covs[k + 1] - covs[k] - step_cov) @ gain.T
        squares += np.square(means[k + 1] - means[k]).sum() + np.trace(covs[k] + covs[k + 1])
        squares -= 2 * np.vdot(gain, covs[k + 1])
    return squares / means[1:].size


def _expected_closeness(means: np.ndarray, covs: np.ndarray, nodes: int) -> np.ndarray:
    """E exp(−‖x_i − x_j‖²) for each interval and pair."""
    points = means.reshape(len(means), nodes, -1)
    blocks = covs.reshape(*points.shape, *points.shape[1:]).swapaxes(2, 3)
    i, j = np.triu_indices(nodes, 1)
    gaps = points[:, i] - points[:, j]
    gap_cov = blocks[:, i, i] + blocks[:, j, j] - blocks[:, i, j] - blocks[:, j, i]
    widened = np.eye(points.shape[2]) + 2 * gap_cov
    exponent = (gaps * np.linalg.solve(widened, gaps[..., None])[..., 0]).sum(-1)
    return np.exp(-exponent) / np.sqrt(np.linalg.det(widened))
