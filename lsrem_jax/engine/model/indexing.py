"""Cells, and compact tables that hold a value for each of them.

A cell is a pair of nodes in an interval. Arrays over cells are (pair, interval), and either axis
may have length one. With time last, the row of a node or of a pair is contiguous, which makes
gathering it cheap. All of this also works on NumPy arrays, so the results use it without compiling.
"""

from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int, Shaped

AnyArray = jax.Array | np.ndarray
OverPairs = Shaped[AnyArray, "_ _"]


class Cells(NamedTuple):
    """Some pairs in every interval or, given `interval`, each pair in one."""

    sender: Int[AnyArray, " pair"]
    receiver: Int[AnyArray, " pair"]
    interval: Int[AnyArray, " pair"] | None = None


@runtime_checkable
class AnyCells(Protocol):
    """`Cells`, or pairs in tiles, which list their senders and receivers only when asked."""

    @property
    def sender(self) -> Any: ...

    @property
    def receiver(self) -> Any: ...

    @property
    def interval(self) -> Any: ...


class Table(eqx.Module):
    """Values (..., row, interval), with a row for each sender, receiver, node or pair (`by`).

    In a table by "node", a cell gets the sum of its two nodes' rows. A table by "pair" is valid
    only for the list of pairs that it was made for.
    """

    values: Shaped[AnyArray, "..."]
    by: Literal["sender", "receiver", "node", "pair"] | None = eqx.field(static=True, default=None)

    def at(self, cells: AnyCells) -> Shaped[AnyArray, "..."]:
        if self.by == "node":
            return Table(self.values, "sender").at(cells) + Table(self.values, "receiver").at(cells)
        rows = self.values
        if self.by in ("sender", "receiver"):
            rows = take_rows(rows, getattr(cells, self.by))
        if cells.interval is None or rows.shape[-1] == 1:
            return rows
        return rows[..., np.arange(rows.shape[-2]), cells.interval][..., None]

    def holding(self, values: Shaped[AnyArray, "..."]) -> "Table":
        return Table(values, self.by)


def take_rows(array: AnyArray, rows: AnyArray) -> AnyArray:
    if isinstance(array, np.ndarray):
        return array[..., rows, :]
    return array.at[..., rows, :].get(mode="promise_in_bounds", wrap_negative_indices=False)
