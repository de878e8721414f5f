"""Alignment of positions. The likelihood does not identify a common shift or rotation."""

import itertools
from typing import Any

import numpy as np

from lsrem_jax.engine.model.covariance import Covariance
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.numerics import lapack
from lsrem_jax.engine.numerics.matrices import namespace
from lsrem_jax.errors import InputError


def centred(positions: Any, distance: Distance, first: int | None = None) -> Any:
    """Subtract the mean of all nodes, or of the `first` few, if the distance ignores shifts."""
    centre = positions[..., :first, :].mean(-2, keepdims=True)
    return positions - centre if distance.shift_invariant else positions


def orientation(positions: Any, distance: Distance) -> Any:
    """The rotation to the principal axes, in NumPy or JAX.

    The axes are ordered by falling variance, and signed so that the third moments are positive.
    """
    xp, dim = namespace(positions), positions.shape[-1]
    if not (distance.rotation_invariant and dim):
        return xp.eye(dim, dtype=positions.dtype)
    points = centred(positions, distance).reshape(-1, dim)
    axes = lapack.eigh(points.T @ points)[1][:, ::-1]
    return axes * xp.where(((points @ axes) ** 3).sum(0, keepdims=True) < 0, -1, 1)


def motion(positions: np.ndarray) -> float:
    """The share of the positions' variance that is due to movement about each node's mean."""
    points = positions - positions.mean(1, keepdims=True)
    return float(points.var(0).sum() / max((points**2).mean(0).sum(), 1e-300))


def best_rotation(moving: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The orthogonal matrices that take (..., point, dim) `moving` closest to `target`."""
    left, _, right = np.linalg.svd(moving.swapaxes(-1, -2) @ target)
    return left @ right


def align(positions: np.ndarray, target: np.ndarray, *, per_interval: bool = False) -> np.ndarray:
    """Procrustes alignment: shift, rotate and perhaps reflect positions to match a target.

    The positions are not scaled. Each interval gets its own shift.

    Args:
        positions: An (n, p, d) array, for n intervals, p nodes and d dimensions.
        target: An array of the same shape, with the nodes in the same order.
        per_interval: Whether each interval also gets its own rotation. By default one rotation
            serves all intervals.

    Returns:
        The (n, p, d) positions that are closest to `target` in the sum of squares.

    >>> align([[[0, 1], [0, -1]]], [[[1, 0], [-1, 0]]]).round() + 0
    array([[[ 1.,  0.],
            [-1.,  0.]]])
    """
    try:
        positions, target = np.asarray(positions, float), np.asarray(target, float)
    except (TypeError, ValueError):
        raise InputError("Only (n, p, d) arrays of numbers can be aligned.") from None
    if positions.shape != target.shape or positions.ndim != 3:
        raise InputError(f"Cannot align positions of shape {positions.shape} to {target.shape}.")
    if not np.isfinite(positions + target).all():
        raise InputError("Cannot align positions that are not finite.")
    centre = target.mean(1, keepdims=True)
    moving, fixed = positions - positions.mean(1, keepdims=True), target - centre
    if per_interval:
        return moving @ best_rotation(moving, fixed) + centre
    return moving @ best_rotation(np.concatenate(moving), np.concatenate(fixed)) + centre


def identified_cov(mean: np.ndarray, cov: Covariance, distance: Distance) -> np.ndarray:
    """Each node's covariance once every interval's common shift and rotation are projected out."""
    dim, points = mean.shape[2], centred(mean, distance)
    axes, motions = np.eye(dim), []
    if distance.shift_invariant:
        motions += [np.broadcast_to(axis, mean.shape) for axis in axes]
    if distance.rotation_invariant:
        motions += [
            points @ (np.outer(a, b) - np.outer(b, a)) for a, b in itertools.combinations(axes, 2)
        ]
    own = np.asarray(cov.own())
    if not (motions and dim):
        return own
    basis, lengths, _ = np.linalg.svd(
        np.stack(motions, -1).reshape(len(mean), -1, len(motions)), full_matrices=False
    )
    basis = (basis * (lengths > 1e-9)[:, None]).reshape(*mean.shape, -1)
    pushed = np.asarray(cov.times(basis))
    inner = np.einsum("kiam,kian->kmn", basis, pushed)[:, None]
    mixed = basis @ pushed.swapaxes(-1, -2)
    return own - mixed - mixed.swapaxes(-1, -2) + basis @ inner @ basis.swapaxes(-1, -2)
