"""Detect separation: a fixed coefficient for which the likelihood has no finite maximum.

A column x separates if x is at least as high in every cell with events as in every cell that could
have had more events; or likewise for −x. Each column is tested alone. For a category the sum of its
columns is tested too, which stands for the first level. Separation by a linear combination of
several terms is not detected.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from lsrem_jax.common.chunks import slices
from lsrem_jax.common.labels import listed
from lsrem_jax.effects.blocks import Block
from lsrem_jax.effects.design import Design
from lsrem_jax.effects.domain import Domain
from lsrem_jax.effects.grids import Grid
from lsrem_jax.network.bypair import ByPair, OverCells
from lsrem_jax.network.cells import Entries
from lsrem_jax.network.lazy import CHUNK_CELLS, at_cells
from lsrem_jax.network.network import Network

_TIE = 1e-9  # in standard deviations of a column


def separation_warnings(
    design: Design, network: Network, logit: bool = False, trials: bool = False
) -> tuple[str, ...]:
    """A warning for each fixed term with an infinite coefficient.

    It applies only to families in which a zero means that there were no events.

    Args:
        design: A design for all intervals of `network`.
        logit: The responses are binary, so a cell at one is full: it could not be higher.
        trials: The responses are binomial, so a cell is full when its value equals its exposure.
    """
    fixed = [block for block in design.blocks[1:] if block.kind == "fixed"]
    if not fixed and design.spells is None:
        return ()
    seen = network._is_at_risk(*network.cells[:3])
    events = Entries(*(part[seen] for part in network.cells))
    if not len(events.value):
        return ()
    exposures = (at_cells(factor, *events[:3]) for factor in network.exposures if trials)
    is_full = (logit or trials) & (events.value >= reduce(np.multiply, exposures, 1.0))
    full = Entries(*(part[is_full] for part in events))
    domain = Domain(design._spec, Grid(network))
    found = [(block.name, _separated(block, domain, events, full)) for block in fixed]
    if (spells := design.spells) is not None:
        values = spells.values[network.at_risk().ravel()[spells.cell]]
        mean = spells.at_events / events.value.sum()
        at_end = np.minimum(mean - values.min(axis=0), values.max(axis=0) - mean) < _TIE
        found += [(label, [label]) for label, x in zip(spells.labels, at_end, strict=True) if x]
    kinds = (
        "only empty cells, or only full ones" if logit or trials else "only cells without events"
    )
    return tuple(
        f"Separation: the term {name} marks {kinds}"
        + (f" (at {listed(labels, 5)})" if labels != [name] else "")
        + ", so its coefficient is infinite, and its estimate and standard error mean nothing. "
        "Drop the term, merge its levels, or use random()."
        for name, labels in found
        if labels
    )


def _separated(block: Block, domain: Domain, events: Entries, full: Entries) -> list[str]:
    """The labels of the block's separating columns."""
    columns, labels = block.columns, [*block.labels, "its first level"]
    assert columns is not None
    spreads = np.array([domain.spec.learned.scales[label][1] for label in block.labels])

    def with_sum(values: np.ndarray) -> np.ndarray:
        total = spreads @ values / spreads.max()
        return np.vstack([values, total]) if len(values) > 1 else values

    if isinstance(columns, ByPair):
        points: Grid = domain.sample
        values = columns.on_pairs(points.sender.ravel(), points.receiver.ravel())[..., None]
    else:
        points, values = domain.grid, columns
    shape = values.shape[1:]
    not_full = points.risk(shape) > points.tally(full, np.ones(len(full.value)), shape) * (1 + _TIE)
    if not not_full.any():
        return []
    open_cells = with_sum(values[:, not_full])
    low, high = open_cells.min(axis=1), open_cells.max(axis=1)
    above, below = np.ones((2, len(low)), bool)
    for chunk in map(with_sum, _at_events(columns, events)):
        above &= chunk.min(axis=1) >= high - _TIE
        below &= chunk.max(axis=1) <= low + _TIE
        if not (above | below).any():
            return []
    varies = np.ptp(with_sum(values[:, points.risk(shape) > 0]), axis=1) > _TIE
    return [labels[k] for k in np.flatnonzero((above | below) & varies)]


def _at_events(columns: OverCells, events: Entries) -> Iterator[np.ndarray]:
    """The columns in the cells with events, a chunk at a time: (column, cell)."""
    width, n = columns.shape[:2]
    if isinstance(columns, ByPair):
        for chunk in slices(len(events.value), max(CHUNK_CELLS // (width * n), 1000)):
            interval, sender, receiver = (index[chunk] for index in events[:3])
            yield columns.on_pairs(sender, receiver)[:, interval % n, np.arange(len(sender))]
        return
    entries = np.unique(np.ravel_multi_index(events[:3], columns.shape[1:], mode="clip"))
    for chunk in slices(len(entries), max(CHUNK_CELLS // width, 1000)):
        yield columns[:, *np.unravel_index(entries[chunk], columns.shape[1:])]
