"""A network's fields and read-only methods. `Network` adds those that make a new network."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import Label, counted
from lsrem_jax.common.memory import require_memory
from lsrem_jax.errors import InputError
from lsrem_jax.network import counting, risk
from lsrem_jax.network.bypair import ByPair, OverCells
from lsrem_jax.network.cells import (
    Entries,
    EventLog,
    EventTimes,
    Shape,
    cells_between,
    frozen,
    is_count,
)
from lsrem_jax.network.lazy import at_cells, whole
from lsrem_jax.network.modes import MODE_NAMES, mode_factors
from lsrem_jax.network.time.axis import parse_step
from lsrem_jax.network.time.naming import FIRST, interval_slice
from lsrem_jax.network.time.timeline import Timeline, interval_of, relative_lengths

AnyNetwork = TypeVar("AnyNetwork", bound="NetworkBase")


@dataclass(frozen=True, eq=False, repr=False)
class NetworkBase:
    """The fields of a `Network`, which documents them, and the methods that only read them."""

    nodes: tuple[Label, ...]
    directed: bool
    cells: Entries
    _timeline: Timeline
    observed: OverCells | None = None
    exposures: tuple[OverCells, ...] = ()
    notes: tuple[str, ...] = ()
    _log: EventLog | None = None
    _row_name: str = "row {}"
    modes: np.ndarray | None = None
    mode_names: tuple[str, str] = MODE_NAMES
    _history: EventLog | None = None
    _presence_stated: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "cells", Entries(*map(frozen, self.cells)))
        if self.modes is not None:
            object.__setattr__(self, "modes", frozen(self.modes.astype(np.int8, copy=False)))
            object.__setattr__(self, "exposures", (*mode_factors(self.modes), *self._given))
        object.__setattr__(self, "exposures", tuple(map(_frozen, self.exposures)))
        if self.observed is not None:
            object.__setattr__(self, "observed", _frozen(self.observed))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @property
    def shape(self) -> Shape:
        """The numbers of intervals, nodes and nodes: (n, p, p)."""
        return len(self._timeline), len(self.nodes), len(self.nodes)

    @property
    def two_mode(self) -> bool:
        """Whether senders and receivers are different nodes, such as users and items."""
        return self.modes is not None

    @property
    def counts(self) -> np.ndarray:
        """The values as an (n, p, p) array, built on each call; integers if all are whole."""
        values = self.cells.value
        is_whole = (values == np.floor(values)).all() and (np.abs(values) < 2**63).all()
        return self._filled(FIRST, None, np.int64 if is_whole else np.float64)

    @property
    def edges(self) -> np.ndarray:
        """The n + 1 boundaries of the intervals as numbers; an interval excludes its end."""
        return frozen(self._timeline.edges)

    @property
    def intervals(self) -> pd.Index:
        """The start of each interval, as a number or a Timestamp."""
        return self._timeline.axis.labels(self.edges[:-1]).rename("interval")

    @property
    def lengths(self) -> np.ndarray:
        """Each interval's length divided by the typical length.

        The typical length is the one that was asked for or, for calendar months and explicit edges,
        the median.
        """
        return relative_lengths(self.edges, self._timeline.typical)

    @property
    def coverage(self) -> np.ndarray:
        """Each interval's exposure in time: `lengths` times the fraction that was observed."""
        return self.lengths * self._timeline.covered

    @property
    def span(self) -> tuple[float, float]:
        """The start and end of observation, on the axis of `edges`."""
        return self._timeline.span

    @cached_property
    def events(self) -> EventTimes | None:
        """The events in order of time, or None if the network was made from counts or spells."""
        log = self._log
        if log is None:
            return None
        if not self.directed:
            pair = (log.sender, log.receiver)
            log = log._replace(sender=np.minimum(*pair), receiver=np.maximum(*pair))
        log = log.take(np.lexsort((log.weights(), log.receiver, log.sender, log.time)))
        # Rounding can put an event just before the start of its interval. Move it to the start.
        time = np.maximum(log.time, self.edges[interval_of(log.time, self.edges)])
        return EventTimes(*map(frozen, (time, log.sender, log.receiver, log.weights())))

    def to_time(self, values: Any) -> np.ndarray:
        """Convert numbers, text or datetimes to floats on the same scale as `edges`."""
        return self._timeline.axis.to_time(values)

    def to_duration(self, value: Any) -> float:
        """Convert a duration such as '30D', or a number, to a length on the scale of `edges`."""
        return self._timeline.axis.length(parse_step(value))

    def dense(self, start: Any = FIRST, stop: Any = None) -> np.ndarray:
        """The values of intervals `start` to `stop` (excluded), as floats: (interval, p, p).

        Integers are indices, as in a slice. Dates, `at_time` and `at_place` are accepted too.
        """
        return self._filled(start, stop, np.float64)

    def exposure(self, start: Any = FIRST, stop: Any = None) -> np.ndarray:
        """The exposure of the cells, as an array that broadcasts to `dense(start, stop)`.

        It is the product of `exposures`, and does not include `coverage`.
        """
        start, stop = self._run(start, stop)
        factors = [risk.during(factor, start, stop) for factor in self.exposures]
        size = np.prod(np.broadcast_shapes(*(factor.shape for factor in factors)), dtype=float)
        require_memory(8 * float(size), "the exposure of all cells", "Take fewer intervals at once")
        product = np.ones((1, 1, 1))
        for factor in factors:
            product = product * whole(factor)
        return product

    def at_risk(self, start: Any = FIRST, stop: Any = None) -> np.ndarray:
        """A mask of the cells at risk, with the shape of `dense(start, stop)`.

        A cell is at risk if it is observed, has a positive exposure and is off the diagonal.
        """
        start, stop = self._run(start, stop)
        mask = self._zeros(stop - start, np.bool_)
        mask |= ~np.eye(len(self.nodes), dtype=bool)
        for factor in self._factors:
            mask &= whole(risk.during(factor, start, stop)) > 0
        return mask

    def risk_on_pairs(self, sender: np.ndarray, receiver: np.ndarray) -> np.ndarray:
        """`at_risk` for a list of pairs, which are given as positions in `nodes`.

        The shape is (n, pairs), or (1, pairs) if no mask or exposure varies over time.
        """
        n = max((factor.shape[0] for factor in self._factors), default=1)
        return self._is_at_risk(np.arange(n)[:, None], sender, receiver)

    def count_at_risk(self) -> int:
        """The number of cells at risk in intervals with positive `coverage`.

        An undirected pair counts once. The number is exact, except in a large network with more
        than 2²⁷ cells and a mask or exposure by pair. There, the share of cells that the mask keeps
        is estimated from a sample.
        """
        by_interval = counting.count(self._factors, self.shape, (self.shape[0], 1, 1)).ravel()
        return round(by_interval[self.coverage > 0].sum() / (1 if self.directed else 2))

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """All possible pairs, sorted, as two arrays of positions in `nodes`: senders, receivers.

        An undirected pair is listed once. A two-mode network has only pairs across its modes.
        """
        p = len(self.nodes)
        senders = receivers = np.arange(p, dtype=np.int32)
        if self.modes is not None:
            senders, receivers = senders[self.modes == 0], receivers[self.modes == 1]
        size = len(senders) * len(receivers)
        require_memory(10 * size, f"a list of all pairs of {p:,} nodes", "Keep fewer nodes")
        sender, receiver = np.broadcast_arrays(senders[:, None], receivers)
        kept = sender != receiver if self.directed else sender < receiver
        return sender[kept], receiver[kept]

    def require_counts(self, family_name: str) -> None:
        """Raise `InputError` at the first observed value that is negative or fractional."""
        found = self._first_bad_event() or self._first_cell(~is_count(self.cells.value))
        if not found:
            return
        place, value = found
        kind, families = (
            ("negative", "family='gaussian'")
            if value < 0
            else ("fractional", "'gaussian' or 'gamma'")
        )
        raise InputError(
            f"The {family_name} family needs counts, but {place} has the {kind} value "
            f"{value:.15g}. Correct it, count each row once with weight=False (--unweighted), or "
            f"fit the values as measurements, with {families}."
        )

    def __repr__(self) -> str:
        n, p, _ = self.shape
        kind = "two-mode" if self.two_mode else "directed" if self.directed else "undirected"
        return (
            f"Network({counted(p, 'node')}, {counted(n, 'interval')}, {kind}, "
            f"{counted(len(self.cells.value), 'non-zero cell')})"
        )

    @property
    def _factors(self) -> tuple[OverCells, ...]:
        """The exposures and the mask. An off-diagonal cell is at risk where all are positive."""
        return self.exposures if self.observed is None else (*self.exposures, self.observed)

    @property
    def _given(self) -> tuple[OverCells, ...]:
        """The exposures other than those that follow from `modes`."""
        implied = () if self.modes is None else mode_factors(self.modes)
        return tuple(x for x in self.exposures if not any(risk.same(x, y) for y in implied))

    def _is_at_risk(
        self, interval: np.ndarray, sender: np.ndarray, receiver: np.ndarray
    ) -> np.ndarray:
        return risk.positive_at(self._factors, interval, sender, receiver)

    def _run(self, start: Any, stop: Any, warn: bool = True) -> tuple[int, int]:
        run = interval_slice(self, start, stop, as_array=True, warn=warn)
        return run.start, run.stop

    def _zeros(self, count: int, dtype: type) -> np.ndarray:
        p = len(self.nodes)
        require_memory(
            count * p * p * np.dtype(dtype).itemsize,
            f"a dense array of {count:,} × {p:,} × {p:,} cells",
            "Use the sparse `cells`, or take fewer intervals at once, as in net[:10]",
        )
        return np.zeros((count, p, p), dtype)

    def _filled(self, start: Any, stop: Any, dtype: type) -> np.ndarray:
        start, stop = self._run(start, stop)
        interval, sender, receiver, value = cells_between(self.cells, start, stop)
        array = self._zeros(stop - start, dtype)
        array[interval, sender, receiver] = value
        if not self.directed:
            array[interval, receiver, sender] = value
        return array

    def _first_observed(self, flagged: np.ndarray, *cells: np.ndarray) -> int | None:
        if self.observed is not None:
            flagged = flagged & at_cells(self.observed, *cells)
        return int(flagged.argmax()) if flagged.any() else None

    def _cell_name(self, interval: int, sender: int, receiver: int) -> str:
        start = self._timeline.axis.plain(self.edges[interval])
        link = "to" if self.directed else "with"
        dated = "" if start == interval else f" (from {start})"
        pair = f"{self.nodes[sender]!r} {link} {self.nodes[receiver]!r}"
        return f"the cell {pair} in interval {interval}{dated}"

    def _first_bad_event(self) -> tuple[str, float] | None:
        log = self._log
        if log is None or log.weight is None or log.row is None:
            return None
        cells = (interval_of(log.time, self.edges), log.sender, log.receiver)
        bad = self._first_observed(~is_count(log.weight), *cells)
        if bad is None:
            return None
        place = self._row_name.replace("{}", str(log.row[bad]), 1)
        if log.row[bad] < 0:
            place = f"an event in {self._cell_name(*(int(x[bad]) for x in cells))}"
        return place, float(log.weight[bad])

    def _first_cell(self, flagged: np.ndarray) -> tuple[str, float] | None:
        """The name and the value of the first flagged cell that is observed."""
        *cells, value = self.cells
        k = self._first_observed(flagged, *cells)
        return (
            None if k is None else (self._cell_name(*(int(x[k]) for x in cells)), float(value[k]))
        )

    def _exposed(self, *factors: OverCells) -> Self:
        """With more exposures, after checking that they leave every observed event possible."""
        factors = tuple(x if isinstance(x, ByPair) else self._complete(x) for x in factors)
        for factor in factors:
            if not isinstance(factor, ByPair) and (factor > 0).all():
                continue
            if found := self._first_cell(~(at_cells(factor, *self.cells[:3]) > 0)):
                raise InputError(
                    f"There are events where the exposure is zero: {found[0]} has the value "
                    f"{found[1]:g}. Correct the exposure or the times of presence, or leave the "
                    "cell out with observed."
                )
        return replace(self, exposures=self.exposures + factors)

    def _complete(self, exposure: np.ndarray) -> np.ndarray:
        """The exposure with NaN replaced by zero. NaN in a cell at risk is an error."""
        if np.isnan(exposure).any():
            self._require_none_at_risk(np.isnan(exposure))
        return np.nan_to_num(exposure)

    def _require_none_at_risk(self, unknown: OverCells) -> None:
        if cell := counting.first_at_risk(unknown, self._factors, self.shape):
            raise InputError(
                f"The exposure is missing for {self._cell_name(*cell)}. "
                "Give it a value; zero means not at risk."
            )


def _frozen(array: OverCells) -> OverCells:
    return array if isinstance(array, ByPair) else frozen(array)
