"""Each node's move between two intervals, relative to the other nodes, and a test of it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from lsrem_jax.results.geometry import best_rotation

_BAND = 0.95
#: Moves and standard errors below this are treated as rounding errors.
_TINY = 1e-7
#: The upper bound assumes that shrinkage has left at least this share of a move.
_LEAST_KEPT = 0.25


class Moves(NamedTuple):
    """Arrays with one entry for each node.

    Attributes:
        distance, lower, upper: The distance from the first position to the last, with a 95% band.
        fastest: The interval that ends the fastest step in that direction; -1 without any move.
        halfway: The interval from which the node stays past the halfway point; -1 without any move.
        p_value: For the hypothesis that the node ends where it began.
    """

    distance: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    fastest: np.ndarray
    halfway: np.ndarray
    p_value: np.ndarray


def find_moves(
    positions: np.ndarray,
    cov: np.ndarray,
    lengths: np.ndarray,
    *,
    shift: bool = True,
    turn: bool = True,
    seen: np.ndarray | bool = True,
    jumped: np.ndarray | bool = False,
) -> Moves:
    """The moves of (n, p, d) paths, given the (p, d, d) covariance of the last less the first.

    The test refers each move's Mahalanobis length to a χ² with d degrees of freedom. The estimate
    for a node that did not move varies less than its posterior covariance says, because the prior
    shrinks it, so the p-values are conservative.

    Args:
        lengths: The lengths of the intervals.
        shift, turn: Whether a shift, and a rotation, of the whole map are to be removed.
        seen: Whether each node is present in two intervals or more. The others get no move.
        jumped: Whether each node has a jump. The prior does not shrink such a move.
    """
    dim = positions.shape[2]
    variances, axes = np.linalg.eigh(cov)
    seen = np.broadcast_to(seen, len(cov))
    variances = (variances * seen[:, None]).clip(_TINY**2)

    def squares(moves: np.ndarray) -> np.ndarray:
        return np.sum(np.einsum("ia,iab->ib", moves, axes) ** 2 / variances, 1)

    # Least squares would spread the jumps of a few nodes over all, so large moves are downweighted.
    moves, usual = positions[-1] - positions[0], special.chdtri(dim, 0.5)
    for _ in range(10 * seen.any()):
        sizes = squares(moves)
        outlying = sizes / max(np.median(sizes[seen]), usual)
        weights = seen / variances.sum(1) / (1 + outlying / 4) ** 2
        moves = _relative(positions[0], positions[-1], weights / weights.sum(), shift, turn)
        moves *= seen[:, None]

    distance = np.linalg.norm(moves, axis=1)
    distance[distance < _TINY] = 0
    heading = moves / np.maximum(distance, _TINY)[:, None]
    along = np.sum(np.einsum("ia,iab->ib", heading, axes) ** 2 * variances, 1)
    # The band holds the length of every move in the posterior's 95% ellipse.
    reach = np.sqrt(special.chdtri(dim, 1 - _BAND))
    lower = np.maximum(distance - reach * np.sqrt(along), 0)
    upper = reach * np.sqrt(variances[:, -1]) * (variances[:, -1] > _TINY**2)
    # The prior that all nodes share shrinks a lone move, so the upper end undoes that.
    prior = np.mean(moves**2 + variances)
    upper += distance / np.where(jumped, 1, np.maximum(1 - along / prior, _LEAST_KEPT))
    speeds = np.einsum("kia,ia->ki", np.diff(positions, axis=0), heading) / lengths[1:, None]
    fastest = np.where(distance > 0, speeds.argmax(0) + 1 if len(speeds) else -1, -1)
    way = np.einsum("kia,ia->ki", positions - positions[0], heading)
    halfway = np.where(distance > 0, len(way) - (way < way[-1] / 2)[::-1].argmax(0), -1)
    p_value = np.where(distance > 0, special.chdtrc(dim, squares(moves)), 1)
    return Moves(distance, lower, upper, fastest, np.minimum(halfway, len(way) - 1), p_value)


def _relative(
    first: np.ndarray, last: np.ndarray, weights: np.ndarray, shift: bool, turn: bool
) -> np.ndarray:
    """The moves that remain after a weighted Procrustes alignment."""
    if shift:
        first, last = first - weights @ first, last - weights @ last
    if turn:
        last = last @ best_rotation(last * weights[:, None], first)
    return last - first
