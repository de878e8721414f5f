"""Masks and exposures: arrays with three axes, each of full length or of length 1."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lsrem_jax.errors import InputError
from lsrem_jax.network.cells import Shape
from lsrem_jax.network.memory import require_memory

_CHUNK_CELLS = 2**22


def real_array(values: Any, name: str) -> np.ndarray:
    """`values` as an array of booleans, integers or floats."""
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    return array


def three_axes(values: Any, shape: Shape, name: str) -> np.ndarray:
    """`values` with three axes that broadcast to `shape`, and no repeats made by broadcasting."""
    array = real_array(values, name)
    n, p, q = shape
    padded = (1,) * (3 - array.ndim) + array.shape
    fits = array.ndim <= 3 and all(a in (1, b) for a, b in zip(padded, shape, strict=True))
    if not fits or (array.ndim == 1 and array.size > 1):
        raise InputError(
            f"{name} has shape {array.shape}, which does not say how it fits the network's "
            f"{shape}. Use ({n}, 1, 1) for intervals, ({n}, {p}, 1) for senders, ({n}, 1, {q}) "
            f"for receivers, ({p}, {q}) for dyads, or the full shape."
        )
    array = array.reshape(padded)
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]


def checked_mask(values: Any, shape: Shape, directed: bool) -> np.ndarray:
    """A boolean copy of an `observed` mask."""
    mask = three_axes(values, shape, "observed")
    if mask.dtype != bool and not ((mask == 0) | (mask == 1)).all():
        raise InputError("observed must hold only True and False. Pass weights as exposure.")
    mask = mask.astype(bool)
    if not directed and not (mask == mask.swapaxes(1, 2)).all():
        raise InputError(
            "observed is not symmetric, but the network is undirected. Pass directed=True, or "
            "symmetrise it, as in observed & observed.swapaxes(-1, -2)."
        )
    return mask


def checked_exposure(values: Any, shape: Shape, directed: bool) -> np.ndarray:
    """A float copy of an exposure, in which NaN may remain."""
    exposure = three_axes(values, shape, "exposure").astype(np.float64)
    if exposure.shape[1:] == shape[1:]:
        diagonal = np.arange(shape[1])
        loops = exposure[:, diagonal, diagonal]
        exposure[:, diagonal, diagonal] = np.where(np.isfinite(loops) & (loops >= 0), loops, 0)
    if (exposure < 0).any() or np.isinf(exposure).any():
        place = tuple(np.argwhere((exposure < 0) | np.isinf(exposure))[0].tolist())
        raise InputError(
            f"exposure is {exposure[place]:g} at {place}. It must be finite and not negative; "
            "zero means not at risk."
        )
    if not directed:
        mirrored = exposure.swapaxes(1, 2)
        if not np.allclose(exposure, mirrored, rtol=1e-6, atol=0, equal_nan=True):
            raise InputError(
                "exposure is not symmetric, but the network is undirected. Pass directed=True, "
                "or give an exposure per node or per pair."
            )
        if exposure.shape == mirrored.shape:
            exposure = (exposure + mirrored) / 2
    return exposure


def at_cells(
    array: np.ndarray, interval: np.ndarray, sender: np.ndarray, receiver: np.ndarray
) -> np.ndarray:
    """The entries of a broadcastable array at the given cells."""
    places = zip((interval, sender, receiver), array.shape, strict=True)
    entries = array[tuple(index if length > 1 else 0 for index, length in places)]
    return np.broadcast_to(entries, interval.shape)


def count(factors: Sequence[np.ndarray], shape: Shape, to: tuple[int, ...]) -> np.ndarray:
    """The cells off the diagonal whose factors are all positive, counted to the shape `to`."""
    n, p, _ = shape
    if min(to[1:]) > 1 or any(min(factor.shape[1:]) > 1 for factor in factors):
        step, total = max(1, _CHUNK_CELLS // p**2), np.zeros(to)
        for k in range(0, n, step):
            mask = np.tile(~np.eye(p, dtype=bool), (min(step, n - k), 1, 1))
            for factor in factors:
                mask &= during(factor, k, k + step) > 0
            during(total, k, k + step)[...] += sum_to(mask, to)
        return total
    sends, receives = np.ones((2, n, p), bool)
    for factor in factors:
        side = sends if factor.shape[1] > 1 else receives
        side &= factor.reshape(len(factor), -1) > 0
    own, other = (receives, sends) if to[2] > 1 else (sends, receives)
    partners = own * (other.sum(axis=1, keepdims=True) - other)
    return sum_to(partners[:, None, :] if to[2] > 1 else partners[:, :, None], to)


def sum_to(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Sum along the axes on which `shape` has length one."""
    axes = tuple(axis for axis, length in enumerate(shape) if length == 1)
    return array.sum(axis=axes, keepdims=True, dtype=float)


def during(array: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The part of a broadcastable array for intervals `start` to `stop`."""
    return array if len(array) == 1 else array[start:stop]


def of_nodes(array: np.ndarray, chosen: np.ndarray, fill: float = 0) -> np.ndarray:
    """The part of a broadcastable array for the `chosen` nodes, with `fill` for a node at -1."""
    for axis in (1, 2):
        if array.shape[axis] > 1:
            array = array.take(chosen, axis)
            array.swapaxes(0, axis)[chosen < 0] = fill
    return array


def stacked(parts: Sequence[tuple[np.ndarray, int]]) -> np.ndarray:
    """Broadcastable arrays, each with its number of intervals, joined along time."""
    parts = [(array, count) for array, count in parts if count]
    first = parts[0][0]
    if all(len(array) == 1 and np.array_equal(array, first) for array, _ in parts):
        return first
    tail = np.broadcast_shapes(*(array.shape[1:] for array, _ in parts))
    size = sum(count for _, count in parts) * tail[0] * tail[1] * first.itemsize
    require_memory(size, "the mask or exposure of all intervals", "Use fewer intervals or nodes")
    return np.concatenate([np.broadcast_to(array, (count, *tail)) for array, count in parts])


def by_layout(exposures: Sequence[np.ndarray]) -> dict[tuple[int, ...], np.ndarray]:
    """Exposures multiplied together where they have the same node axes."""
    merged: dict[tuple[int, ...], np.ndarray] = {}
    for exposure in exposures:
        layout = exposure.shape[1:]
        merged[layout] = merged[layout] * exposure if layout in merged else exposure
    return merged
