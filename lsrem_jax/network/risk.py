"""Checking and combining masks and exposures.

Each is a lazy `ByPair`, or an array with three axes that have full length or length 1.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lsrem_jax.common.memory import require_memory
from lsrem_jax.errors import InputError
from lsrem_jax.network.bypair import ByPair, OverCells, is_large, stays_lazy, varies_by_pair
from lsrem_jax.network.cells import Shape
from lsrem_jax.network.lazy import Product, at_cells, at_intervals, pieces_of, whole

_PROBES = 1000  # the number of random pairs on which a lazy mask is checked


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
    """`values` with three axes that broadcast to `shape`; a broadcast axis shrinks to length 1."""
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
    if not directed and not (mask == _mirrored(mask)).all():
        raise InputError(
            "observed is not symmetric, but the network is undirected. Pass directed=True, or "
            "symmetrise it, as in observed & observed.swapaxes(-1, -2)."
        )
    return mask


def checked_lazy_mask(mask: ByPair, shape: Shape, directed: bool) -> OverCells:
    """A lazy `observed` mask. In a large network, only a sample of its pairs is checked."""
    if mask.shape not in (shape, (1, *shape[1:])):
        raise InputError(f"observed has shape {mask.shape}, but the network has {shape}.")
    if not stays_lazy(mask.shape):
        return checked_mask(whole(mask), shape, directed)
    sender, receiver = np.random.default_rng(0).integers(shape[1], size=(2, _PROBES))
    values = mask.on_pairs(sender, receiver)
    if values.dtype != bool:
        raise InputError("observed must hold only True and False. Pass weights as exposure.")
    if not directed and (values != mask.on_pairs(receiver, sender)).any():
        raise InputError("observed is not symmetric, but the network is undirected.")
    return mask


def _mirrored(array: np.ndarray) -> np.ndarray:
    """What the array equals if symmetric: its transpose or, with one node axis, a constant."""
    return array.swapaxes(1, 2) if array.shape[1] == array.shape[2] else array[:, :1, :1]


def checked_exposure(
    values: Any, shape: Shape, directed: bool, two_mode: bool = False
) -> np.ndarray:
    """A checked float copy of an exposure, which may still hold NaN.

    Invalid values on the diagonal become zero. With `two_mode`, the node axes are (senders,
    receivers), so there is no diagonal.
    """
    exposure = three_axes(values, shape, "exposure").astype(np.float64)
    if exposure.shape[1:] == shape[1:] and not two_mode:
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
        mirrored = _mirrored(exposure)
        if not np.allclose(exposure, mirrored, rtol=1e-6, atol=0, equal_nan=True):
            raise InputError(
                "exposure is not symmetric, but the network is undirected. Pass directed=True, "
                "or give an exposure per node or per pair."
            )
        if exposure.shape == mirrored.shape:
            exposure = (exposure + mirrored) / 2
    return exposure


def plain_if_small(array: OverCells) -> OverCells:
    return array if stays_lazy(array.shape) else whole(array)


def positive_at(
    factors: Sequence[OverCells], interval: np.ndarray, sender: np.ndarray, receiver: np.ndarray
) -> np.ndarray:
    """Which of these cells are off the diagonal and have all factors positive."""
    mask = np.broadcast_to(sender != receiver, np.broadcast(interval, sender, receiver).shape)
    for factor in factors:
        mask = mask & (at_cells(factor, interval, sender, receiver) > 0)
    return mask


def during(array: OverCells, start: int, stop: int) -> OverCells:
    """The part of a mask or an exposure for intervals `start` to `stop`."""
    n, p, _ = array.shape
    if n == 1 or stop - start == n:
        return array
    if isinstance(array, ByPair):
        return Product((stop - start, p, p), at_intervals(array, np.arange(start, stop), p))
    return array[start:stop]


def last(array: OverCells) -> OverCells:
    """The part of a mask or an exposure for the last interval."""
    return during(array, array.shape[0] - 1, array.shape[0])


def of_nodes(
    array: OverCells, senders: np.ndarray, receivers: np.ndarray, fill: bool = True
) -> OverCells:
    """The array reindexed to these senders and receivers. A node at -1 gets the value `fill`."""
    p = len(senders)
    if isinstance(array, ByPair) or (is_large(p) and varies_by_pair(array)):
        pieces = tuple(
            piece._replace(
                senders=np.append(piece.senders, -1)[senders],
                receivers=np.append(piece.receivers, -1)[receivers],
            )
            for piece in pieces_of(array, max(array.shape[1:]))
        )
        if not fill and (senders < 0).any():
            pieces += pieces_of((senders >= 0)[None, :, None], p)
            pieces += pieces_of((receivers >= 0)[None, None, :], p)
        return plain_if_small(Product((array.shape[0], p, p), pieces))
    for axis, chosen in ((1, senders), (2, receivers)):
        if array.shape[axis] > 1:
            array = array.take(chosen, axis)
            array.swapaxes(0, axis)[chosen < 0] = fill
    return array


def _plain(arrays: Sequence[OverCells]) -> list[np.ndarray] | None:
    """The arrays, or None if one is lazy or their product would vary by pair in a large network."""
    plain = [array for array in arrays if not isinstance(array, ByPair)]
    p = min(np.broadcast_shapes(*(array.shape[1:] for array in arrays)))
    return plain if len(plain) == len(arrays) and not (p > 1 and is_large(p)) else None


def product(first: OverCells, second: OverCells) -> OverCells:
    """The product of two exposures, or the intersection of two masks."""
    if plain := _plain([first, second]):
        return plain[0] * plain[1]
    n, p, _ = np.broadcast_shapes(first.shape, second.shape)
    return Product((n, p, p), pieces_of(first, p) + pieces_of(second, p))


def stacked(parts: Sequence[tuple[OverCells, int]]) -> OverCells:
    """Masks or exposures, each with its number of intervals, joined along time."""
    arrays, counts = zip(*((array, count) for array, count in parts if count), strict=True)
    first, n = arrays[0], sum(counts)
    if first.shape[0] == 1 and all(same(array, first) for array in arrays):
        return first
    p, q = np.broadcast_shapes(*(array.shape[1:] for array in arrays))
    if plain := _plain(arrays):
        size = n * p * q * plain[0].itemsize
        require_memory(
            size, "the mask or exposure of all intervals", "Use fewer intervals or nodes"
        )
        return np.concatenate(list(map(np.broadcast_to, plain, [(k, p, q) for k in counts])))
    pieces = ()
    for array, count, stop in zip(arrays, counts, np.cumsum(counts), strict=True):
        intervals = np.full(n, -1)
        intervals[stop - count : stop] = np.arange(count)
        pieces += () if is_one(array) else at_intervals(array, intervals, p)
    return Product((n, p, p), pieces)


def same(first: OverCells, second: OverCells) -> bool:
    if isinstance(first, ByPair) or isinstance(second, ByPair):
        return first is second
    return np.array_equal(first, second)


def is_one(array: OverCells) -> bool:
    """Whether a mask or an exposure is known to change nothing."""
    return not isinstance(array, ByPair) and bool((array == 1).all())


def by_layout(exposures: Sequence[OverCells]) -> dict[tuple[int, ...], OverCells]:
    """The exposures, with those whose node axes have the same lengths multiplied together."""
    merged: dict[tuple[int, ...], OverCells] = {}
    for exposure in exposures:
        layout = exposure.shape[1:]
        merged[layout] = product(merged[layout], exposure) if layout in merged else exposure
    return merged
