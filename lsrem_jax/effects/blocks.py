"""The arrays that a formula becomes, which map coefficients to each cell's linear predictor.

A cell is one (interval, sender, receiver). An array "over cells" has those three axes, each of full
length, or of length one if the values do not vary along it. In an undirected network it is
symmetric, and only cells with sender < receiver are read. In a large network, an array that varies
with both nodes is a `ByPair`, which computes its values on demand.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lsrem_jax.network.bypair import OverCells


@dataclass(frozen=True)
class Block:
    """The coefficients of one term, with the arrays through which they enter the predictor.

    The block adds `factor * sum(coefficient[c] * columns[c])` to a cell's linear predictor, or else
    `factor * coefficient[index]`. A "random" block with neither `columns` nor `index` is the dyad
    effect, which has a level for each pair.

    Attributes:
        name: The term as the user would write it.
        kind: "fixed" has no penalty. The coefficients of "random" and "smooth" are independent N(0,
            variance), with one variance estimated per block. "dynamic" is the activity, the
            presence or the drift, which have neither labels nor arrays.
        labels: One per coefficient; empty for the dyad effect.
        columns: The design matrix, (coefficient, *cells), finite everywhere.
        index: Over cells, int32: the level of each cell.
        factor: Over cells: a multiplier, such as the `by=` variable.
        both_ends: `index` is (n or 1, p, 1), and a cell gets the levels of both of its nodes.
        aliased: The labels of the columns of an interaction that were dropped as aliased, so that
            their coefficients are zero. Combinations with no cell at risk are not among them.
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

    A spell is a part of a cell's time in which the columns are constant or, if they decay, one
    quadrature point. A cell's exposure is multiplied by `sum(share * exp(values @ coefficients))`
    over its spells. Every off-diagonal cell (sender < receiver if undirected) has at least one.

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
