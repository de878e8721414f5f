"""What a formula becomes: arrays that map coefficients to the linear predictor of each cell.

An array "over cells" has three axes (interval, sender, receiver), each of full length or of
length one where the values do not vary along it. In an undirected network it is symmetric, and
only cells with sender < receiver are read. In a large network, one that varies with both nodes is a
lazy `ByPair`.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lsrem_jax.network.bypair import OverCells


@dataclass(frozen=True)
class Block:
    """Coefficients that enter the linear predictor together.

    A cell's share is `factor * sum(coefficient[c] * columns[c])`, or `factor * coefficient[index]`.
    A "random" block with neither `columns` nor `index` is the dyad effect: a level for each pair.

    Attributes:
        name: The term as the user would write it.
        kind: "fixed" has no penalty. The coefficients of "random" and "smooth" are independent
            N(0, variance), with one variance estimated per block. "dynamic" is the activity,
            the presence or the drift, which have neither labels nor arrays.
        labels: One per coefficient; empty for the dyad effect.
        columns: (coefficient, *cells), finite everywhere.
        index: Over cells, int32: the level of each cell.
        factor: Over cells: multiplies the share.
        both_ends: `index` is (n or 1, p, 1), and a cell gets the levels of both of its nodes.
        aliased: The labels of an interaction's other columns, whose coefficients are zero by its
            coding. Empty combinations are not among them.
    """

    name: str
    kind: Literal["fixed", "random", "smooth", "dynamic"]
    labels: tuple[str, ...]
    columns: OverCells | None = None
    index: OverCells | None = None
    factor: OverCells | None = None
    both_ends: bool = False
    aliased: tuple[str, ...] = ()


@dataclass(frozen=True)
class SpellBlock:
    """Fixed-effect columns that change inside intervals, for a continuous-time fit.

    A cell's exposure is multiplied by `sum(share * exp(values @ coefficients))` over its spells.
    Every off-diagonal cell (sender < receiver if undirected) has at least one.

    Attributes:
        labels: One per column.
        cell: (spell,) flat index into (n, p, p), ascending.
        share: (spell,) fraction of the cell's time at risk; a cell's shares sum to one.
        values: (spell, column).
        at_events: (column,) weighted sum, over the events in observed cells, of the columns just
            before each event.
        aliased: As in a `Block`.
    """

    labels: tuple[str, ...]
    cell: np.ndarray
    share: np.ndarray
    values: np.ndarray
    at_events: np.ndarray
    aliased: tuple[str, ...] = ()
