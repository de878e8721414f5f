"""Mixtures of Student t distributions for the points of one map, and the groups that they imply.

A group is a mode of the density, and it may take several components. So a map that needs many
components, such as a ring, may still have no separate modes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

#: The degrees of freedom of each component. Heavy tails keep an outlier from stretching a group.
_FREEDOM = 12.0
#: Each scale matrix is shrunk toward a common multiple of the identity, with this many nodes'
#: weight.
_PRIOR_NODES = 8.0
#: Two modes are one group unless the density between them falls below this share of the lower one.
_VALLEY = 0.4
#: A component is distinct if this share of its mass lies where it is the likeliest component.
_DISTINCT = 0.75
FEWEST_NODES = 3
_COMPONENTS = (*range(2, 13), 14, 16, 19, 22, 26, 30, 35, 40, 50)
_PATIENCE = 4
#: The log-likelihood per node that a partition must gain over a single group, since one group need
#: not have any of the shapes that are tried.
_LEAST_GAIN = 0.02
#: The prior log-odds against a ring. Groups that are all far from each other also lie on a ring,
#: and are far more common.
_RING_COST = 10.0


class Mixture(NamedTuple):
    """The share (component,), centre (component, dim) and scale matrix of each component."""

    shares: np.ndarray
    centres: np.ndarray
    scales: np.ndarray

    def log_terms(self, points: np.ndarray, cov: np.ndarray | None = None) -> np.ndarray:
        """(component, point): log share plus log density, for points with errors `cov` if given."""
        return self._terms(points, cov)[0]

    def _terms(self, points: np.ndarray, cov: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        dim = points.shape[1]
        matrix = self.scales.transpose(1, 2, 0)[..., None]
        if cov is not None:
            matrix = matrix + cov.transpose(1, 2, 0)[:, :, None]
        squares, log_det = _mahalanobis(points.T[:, None] - self.centres.T[..., None], matrix)
        power = (_FREEDOM + dim) / 2
        constant = special.gammaln(power) - special.gammaln(_FREEDOM / 2)
        constant += np.log(self.shares)[:, None] - dim / 2 * np.log(_FREEDOM * np.pi)
        return constant - log_det / 2 - power * np.log1p(squares / _FREEDOM), squares


class Partition(NamedTuple):
    """Each point's group, counted from 0, and the partition's score: minus half the AIC."""

    labels: np.ndarray
    score: float


def normalised(log_terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Probabilities along the first axis, and the log of the sum that was divided out."""
    top = log_terms.max(0)
    terms = np.exp(log_terms - top)
    total = terms.sum(0)
    return terms / total, top + np.log(total)


def fit_mixture(
    points: np.ndarray, labels: np.ndarray, nodes: int, steps: int = 40
) -> tuple[Mixture, float]:
    """A mixture fitted by EM from these labels, and its log-likelihood.

    There may be several points for each node, so the likelihood is scaled to `nodes` observations.
    """
    (count, dim), previous = points.shape, -np.inf
    weights = (labels == np.arange(labels.max() + 1)[:, None]).astype(float)
    t_weights, prior = weights, _PRIOR_NODES * count / nodes
    while True:
        sizes = weights.sum(1) + 1e-9
        centres = t_weights @ points / (t_weights.sum(1)[:, None] + 1e-9)
        gaps = points - centres[:, None]
        scatter = (gaps * t_weights[..., None]).swapaxes(1, 2) @ gaps
        common = (np.trace(scatter.sum(0)) / (count * dim) + 1e-12) * np.eye(dim)
        scales = (scatter + prior * common) / (sizes + prior)[:, None, None]
        mixture = Mixture(sizes / count, centres, scales)
        terms, squares = mixture._terms(points, None)
        weights, density = normalised(terms)
        steps -= 1
        if not steps or density.mean() - previous < 3e-4:
            return mixture, nodes * float(density.mean())
        t_weights, previous = weights * (_FREEDOM + dim) / (_FREEDOM + squares), density.mean()


def partitions(points: np.ndarray, nodes: int) -> dict[int, Partition]:
    """The best partition that was found for each number of groups, including a single group."""
    found = {1: Partition(np.zeros(len(points), int), _score_without_groups(points, nodes))}
    counts = [count for count in _COMPONENTS if count * FEWEST_NODES <= nodes]
    scores = []
    for start in _ward_cuts(points, counts):
        mixture, score = _scored(points, start, nodes)
        components = mixture.log_terms(points).argmax(0)
        sizes = np.bincount(components, minlength=len(mixture.shares)) * nodes / len(points)
        labels = np.unique(_peaks(mixture, sizes)[components], return_inverse=True)[1]
        groups = int(labels.max()) + 1
        scores.append(score)
        score -= (groups > 1) * (groups / 2 + _LEAST_GAIN * nodes)
        if groups not in found or score > found[groups].score:
            found[groups] = Partition(labels, score)
        if len(scores) - np.argmax(scores) > _PATIENCE:
            break
    return found


def partition(points: np.ndarray, nodes: int, count: int, earlier: np.ndarray | None) -> np.ndarray:
    """Labels for `count` groups. The `earlier` labels stay unless new ones are clearly better."""
    start = next(_ward_cuts(points, [count]))
    mixture, score = _scored(points, start, nodes)
    if earlier is not None:
        kept, kept_score = _scored(points, earlier, nodes)
        if kept_score > score - 0.05 * nodes:
            mixture, start = kept, earlier
    chances = normalised(mixture.log_terms(points))[0]
    labels = chances.argmax(0)
    won = np.bincount(labels, chances.max(0), len(chances))
    if np.any(won < _DISTINCT * chances.sum(1)):
        # The components overlap, and the largest would take nearly all. So the map is cut evenly.
        labels = start
        for _ in range(20):
            centres = [points[labels == group].mean(0) for group in np.unique(labels)]
            labels = scipy.cluster.vq.vq(points, np.array(centres))[0]
    return labels if len(np.unique(labels)) == count else start


def _ward_cuts(points: np.ndarray, counts: list[int]) -> Iterator[np.ndarray]:
    tree = scipy.cluster.hierarchy.ward(points)
    return (scipy.cluster.hierarchy.fcluster(tree, count, "maxclust") - 1 for count in counts)


def _scored(points: np.ndarray, start: np.ndarray, nodes: int) -> tuple[Mixture, float]:
    mixture, likelihood = fit_mixture(points, start, nodes)
    dim, sizes = points.shape[1], mixture.shares * nodes
    freedom = np.sum(1 + dim + dim * (dim + 1) / 2 * sizes / (sizes + _PRIOR_NODES))
    return mixture, likelihood - freedom


def _peaks(mixture: Mixture, sizes: np.ndarray) -> np.ndarray:
    """For each component, the highest one that it is merged with under the rule of `_VALLEY`."""
    centres = mixture.centres
    first, second = np.triu_indices(len(centres), 1)
    along = np.linspace(0, 1, 17)[:, None, None]
    lines = (1 - along) * centres[first] + along * centres[second]
    density = normalised(mixture.log_terms(lines.reshape(-1, centres.shape[1])))[1]
    lowest = density.reshape(len(along), -1).min(0)
    heights = np.where(
        sizes > FEWEST_NODES - 0.5, normalised(mixture.log_terms(centres))[1], -np.inf
    )
    peak = np.arange(len(centres))
    for pair in np.argsort(-lowest):
        lower, higher = sorted((peak[first[pair]], peak[second[pair]]), key=lambda c: heights[c])
        if lowest[pair] > heights[lower] + np.log(_VALLEY):
            peak[peak == lower] = higher
    return peak


def _score_without_groups(points: np.ndarray, nodes: int) -> float:
    """Minus half the AIC of the best density with elliptical contours.

    The radius r has the generalised gamma density r^(a−1) exp(−r^b), up to its scale. With a = d
    that is a normal distribution (b = 2), one with long tails (b < 2) or a nearly uniform disc
    (large b). With a > d it is a ring.
    """
    dim = points.shape[1]
    root = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)) + 1e-12 * np.eye(dim))
    white, lower = np.linalg.solve(root, (points - points.mean(0)).T), np.tril_indices(dim)
    sphere = np.log(2) + dim / 2 * np.log(np.pi) - special.gammaln(dim / 2)

    def loss(free: np.ndarray) -> float:
        (a, b), shape = np.exp(free[:2]), np.eye(dim)
        shape[lower] += free[2 + dim :]
        log_radius = np.log(np.sum((shape @ white - free[2 : 2 + dim, None]) ** 2, 0) + 1e-12) / 2
        scale = np.log(np.mean(np.exp(b * log_radius)) * b / a)
        density = np.log(b) - special.gammaln(a / b) - a / b * (scale + 1) - sphere
        density += (a - dim) * log_radius.mean() + np.log(np.diag(shape)).sum()
        return _RING_COST / nodes * (1 - dim / a) - density

    free = 2 + dim + len(lower[0])
    # On a line, a ring would be two groups.
    bounds = [(np.log(dim), np.log(500 if dim > 1 else 1)), (np.log(0.5), np.log(8))]
    bounds += [(-0.6, 0.6)] * (free - 2)
    start = np.r_[np.log([dim, 2]), np.zeros(free - 2)]
    best = scipy.optimize.minimize(loss, start, bounds=bounds, options={"ftol": 1e-5})
    return -nodes * (best.fun + np.log(np.diag(root)).sum()) - (free - 2)


def _mahalanobis(gaps: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """g' M⁻¹ g and log det M, with the axes of g and M first.

    This elimination is many times faster than LAPACK on millions of tiny matrices.
    """
    squares, log_det = gaps[0] ** 2 / matrix[0, 0], np.log(matrix[0, 0])
    if len(gaps) == 1:
        return squares, log_det
    slope = matrix[1:, 0] / matrix[0, 0]
    rest = _mahalanobis(gaps[1:] - slope * gaps[0], matrix[1:, 1:] - slope[:, None] * matrix[0, 1:])
    return squares + rest[0], log_det + rest[1]
