"""Checking the user's dense or sparse arrays and turning them into cells."""

from typing import Any

import numpy as np

from lsrem_jax.common.labels import counted
from lsrem_jax.errors import InputError
from lsrem_jax.network import risk
from lsrem_jax.network.cells import Entries, Shape, cell_keys, sum_by_key
from lsrem_jax.network.lazy import at_cells


def checked_shape(shape: tuple[int, ...], two_mode: bool = False) -> Shape:
    """`shape` as (n, p, p) or (n, senders, receivers), with at least an interval and two nodes."""
    shape = tuple(int(length) for length in shape)
    if len(shape) != 3 or (shape[1] != shape[2] and not two_mode):
        hint = " For a single interval, pass counts[None]." if len(shape) == 2 else ""
        hint += " For (intervals, senders, receivers), pass two_mode=True." * (len(shape) == 3)
        raise InputError(f"The shape must be (intervals, nodes, nodes), not {shape}.{hint}")
    if min(shape) < 1 or (shape[1] < 2 and not two_mode):
        raise InputError(f"A network needs an interval and two nodes, but the shape is {shape}.")
    return shape


def checked_counts(
    counts: Any, observed: Any, directed: bool, two_mode: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The counts as an array, and the mask of observed cells.

    The masked entries of a NumPy masked array are unobserved.
    """
    array = risk.real_array(counts, "counts")
    shape = checked_shape(array.shape, two_mode)
    mask = None if observed is None else risk.checked_mask(observed, shape, directed)
    if np.ma.is_masked(counts):
        unmasked = risk.checked_mask(~np.ma.getmaskarray(counts), shape, directed)
        mask = unmasked if mask is None else mask & unmasked
    return array, mask


def cells_of_counts(
    counts: np.ndarray, observed: np.ndarray | None, directed: bool, two_mode: bool
) -> tuple[Entries, tuple[str, ...]]:
    """The cells of a dense array, and notes on what is left out."""
    interval, sender, receiver = np.nonzero(counts)
    value = counts[interval, sender, receiver].astype(np.float64)
    loop, finite = (sender == receiver) & (not two_mode), np.isfinite(value)

    def first_observed(flagged: np.ndarray) -> tuple[int, int, int] | None:
        if observed is not None and flagged.any():
            flagged = flagged & at_cells(observed, interval, sender, receiver)
        if not flagged.any():
            return None
        k = flagged.argmax()
        return int(interval[k]), int(sender[k]), int(receiver[k])

    if cell := first_observed(~finite & ~loop):
        raise InputError(
            f"counts{list(cell)} is {counts[cell]}. Leave unknown cells out of the fit with "
            "observed=np.isfinite(counts)."
        )
    kept = finite & ~loop
    if not directed:
        mirrored = counts[interval, receiver, sender]
        if cell := first_observed(kept & (np.abs(value - mirrored) > 1e-12 * np.abs(value))):
            k, i, j = cell
            raise InputError(
                f"The counts are not symmetric: counts[{k}, {i}, {j}] is {counts[k, i, j]} but "
                f"counts[{k}, {j}, {i}] is {counts[k, j, i]}. Pass directed=True, or symmetrise "
                "them, as in counts + counts.swapaxes(1, 2)."
            )
        kept &= sender < receiver
    interval, sender, receiver = (x[kept].astype(np.int32) for x in (interval, sender, receiver))
    receiver += counts.shape[1] * two_mode
    return Entries(interval, sender, receiver, value[kept]), _loop_notes(value[loop & finite])


def cells_of_entries(
    interval: Any,
    sender: Any,
    receiver: Any,
    value: Any,
    shape: Shape,
    directed: bool,
    two_mode: bool,
) -> tuple[Entries, tuple[str, ...]]:
    """The cells of sparse entries, and notes on what is left out."""
    named = {"interval": interval, "sender": sender, "receiver": receiver, "value": value}
    parts = [risk.real_array(part, name) for name, part in named.items()]
    try:
        *places, value = (part.ravel() for part in np.broadcast_arrays(*parts))
    except ValueError:
        raise InputError("interval, sender, receiver and value must have one length.") from None
    for name, index, length in zip(named, places, shape, strict=False):
        valid = (index >= 0) & (index < length) & (index == np.floor(index))
        if not valid.all():
            k = valid.argmin()
            raise InputError(f"{name}[{k}] is {index[k]}, not a position from 0 to {length - 1}.")
    if not np.isfinite(value).all():
        k = np.isfinite(value).argmin()
        raise InputError(f"value[{k}] is {value[k]}. Leave unknown cells out with with_observed.")
    if two_mode:
        places[2] = places[2].astype(np.int64) + shape[1]
        shape = (shape[0], shape[1] + shape[2], shape[1] + shape[2])
    loop = places[1] == places[2]
    interval, sender, receiver = (index[~loop].astype(np.int32) for index in places)
    keys = cell_keys(interval, sender, receiver, shape, directed)
    cells = sum_by_key(keys, value[~loop].astype(np.float64), shape)
    return cells, _loop_notes(value[loop & (value != 0)])


def _loop_notes(values: np.ndarray) -> tuple[str, ...]:
    if not len(values):
        return ()
    cells = counted(len(values), "cell")
    return (f"Left out self loops: {cells} on the diagonal, with a total of {values.sum():,.12g}.",)
