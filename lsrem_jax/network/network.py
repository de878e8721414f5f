"""The network that is fitted: values of dyads in consecutive intervals, held sparsely."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.errors import InputError
from lsrem_jax.network import arrays, risk
from lsrem_jax.network.cells import (
    Cells,
    EventLog,
    EventTimes,
    Shape,
    cells_between,
    frozen,
    is_count,
)
from lsrem_jax.network.labels import Label, checked_labels, counted
from lsrem_jax.network.memory import require_memory
from lsrem_jax.network.time.axis import parse_step
from lsrem_jax.network.time.timeline import Timeline, interval_of, relative_lengths


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Counts or other values for p nodes in n intervals. It never changes: methods make new ones.

    Make one with `Events.to_network`, `Network.from_counts` or `Network.from_cells`.

    Attributes:
        nodes: The labels, in axis order.
        directed: If False, each pair counts once.
        cells: The non-zero cells, unobserved ones included.
        observed: None, or a mask with three axes, each of full length or 1.
        exposures: Arrays of the same kind, whose product is the exposure. Zero is not at risk.
        notes: What was assumed or left out.
    """

    nodes: tuple[Label, ...]
    directed: bool
    cells: Cells
    _timeline: Timeline
    observed: np.ndarray | None = None
    exposures: tuple[np.ndarray, ...] = ()
    notes: tuple[str, ...] = ()
    _log: EventLog | None = None
    _row_name: str = "row {}"

    def __post_init__(self) -> None:
        object.__setattr__(self, "cells", Cells(*map(frozen, self.cells)))
        object.__setattr__(self, "exposures", tuple(map(frozen, self.exposures)))
        if self.observed is not None:
            object.__setattr__(self, "observed", frozen(self.observed))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @classmethod
    def from_counts(
        cls,
        counts: Any,
        directed: bool = False,
        observed: Any = None,
        exposure: Any = None,
        nodes: Iterable[Any] | None = None,
        lengths: Any = None,
    ) -> "Network":
        """A network from an (n, p, p) array, with senders in rows.

        `observed` and `exposure` broadcast to `counts`. A cell that is not observed is left out
        of the likelihood, and only such a cell may be NaN. `lengths` are those of unequal
        intervals. The diagonal is left out.

        >>> Network.from_counts([[[0, 2], [2, 0]]]).cells.value
        array([2.])
        """
        counts, mask = arrays.checked_counts(counts, observed, directed)
        cells, notes = arrays.cells_of_counts(counts, mask, directed)
        labels = checked_labels(nodes, counts.shape[1])
        timeline = Timeline.numbered(len(counts), lengths)
        network = cls(labels, bool(directed), cells, timeline, mask, notes=notes)
        if exposure is None:
            return network
        return network._exposed(risk.checked_exposure(exposure, network.shape, directed))

    @classmethod
    def from_cells(
        cls,
        interval: Any,
        sender: Any,
        receiver: Any,
        value: Any,
        shape: tuple[int, ...],
        directed: bool,
        nodes: Iterable[Any] | None = None,
    ) -> "Network":
        """A network of `shape` (n, p, p) from the positions and values of its non-zero cells.

        Entries for the same cell add up. If undirected, (i, j) and (j, i) are the same cell.
        """
        shape = arrays.checked_shape(shape)
        cells, notes = arrays.cells_of_entries(interval, sender, receiver, value, shape, directed)
        labels = checked_labels(nodes, shape[1])
        return cls(labels, bool(directed), cells, Timeline.numbered(shape[0]), notes=notes)

    @property
    def shape(self) -> Shape:
        """(intervals, nodes, nodes)."""
        return len(self._timeline), len(self.nodes), len(self.nodes)

    @property
    def counts(self) -> np.ndarray:
        """The (n, p, p) array, made on demand; of integers if all values are whole."""
        values = self.cells.value
        whole = (values == np.floor(values)).all() and (np.abs(values) < 2**63).all()
        return self._filled(0, None, np.int64 if whole else np.float64)

    @property
    def edges(self) -> np.ndarray:
        """The n + 1 bounds of the half-open intervals, on the events' numeric time axis."""
        return frozen(self._timeline.edges)

    @property
    def intervals(self) -> pd.Index:
        """The start of each interval, as a number or a Timestamp."""
        return self._timeline.axis.labels(self.edges[:-1]).rename("interval")

    @property
    def lengths(self) -> np.ndarray:
        """Each interval's length relative to the typical one."""
        return relative_lengths(self.edges, self._timeline.typical)

    @property
    def coverage(self) -> np.ndarray:
        """Each interval's time exposure: its length times the fraction that was observed."""
        return self.lengths * self._timeline.covered

    @property
    def span(self) -> tuple[float, float]:
        """The start and end of observation, on the axis of `edges`."""
        return self._timeline.span

    @cached_property
    def events(self) -> EventTimes | None:
        """The events in order of time, or None if the network was made from counts."""
        log = self._log
        if log is None:
            return None
        if not self.directed:
            pair = (log.sender, log.receiver)
            log = log._replace(sender=np.minimum(*pair), receiver=np.maximum(*pair))
        log = log.take(np.lexsort((log.weights(), log.receiver, log.sender, log.time)))
        # An event that is short of its interval's edge by rounding alone goes on the edge.
        time = np.maximum(log.time, self.edges[interval_of(log.time, self.edges)])
        return EventTimes(*map(frozen, (time, log.sender, log.receiver, log.weights())))

    def to_time(self, values: Any) -> np.ndarray:
        """Numbers, text or datetimes as floats on the axis of `edges`."""
        return self._timeline.axis.to_time(values)

    def to_duration(self, value: Any) -> float:
        """A duration such as '30D', or a number, as a length on the axis of `edges`."""
        return self._timeline.axis.length(parse_step(value))

    def dense(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The values of intervals `start` to `stop`, as floats."""
        return self._filled(start, stop, np.float64)

    def exposure(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The product of `exposures`, without `coverage`; it broadcasts to `dense(start, stop)`."""
        start, stop = self._run(start, stop)
        factors = [risk.during(factor, start, stop) for factor in self.exposures]
        size = np.prod(np.broadcast_shapes(*(factor.shape for factor in factors)), dtype=float)
        require_memory(8 * float(size), "the exposure of all cells", "Take fewer intervals at once")
        product = np.ones((1, 1, 1))
        for factor in factors:
            product = product * factor
        return product

    def at_risk(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Which cells of intervals `start` to `stop` are observed, exposed and off the diagonal."""
        start, stop = self._run(start, stop)
        mask = self._zeros(stop - start, np.bool_)
        mask |= ~np.eye(len(self.nodes), dtype=bool)
        for factor in self.exposures if self.observed is None else (*self.exposures, self.observed):
            mask &= risk.during(factor, start, stop) > 0
        return mask

    def require_counts(self, family_name: str) -> None:
        """Raise `InputError` at the first observed value that is negative or fractional."""
        found = self._first_bad_event() or self._first_cell(~is_count(self.cells.value))
        if found:
            raise InputError(
                f"The {family_name} family needs counts, but {found[0]} has the "
                f"{'negative' if found[1] < 0 else 'fractional'} value {found[1]:.15g}. Correct "
                "it, or use a family for measurements: 'gaussian' or 'gamma'."
            )

    def with_observed(self, mask: Any) -> "Network":
        """With the cells where `mask` is False unobserved too. Their values are kept."""
        mask = risk.checked_mask(mask, self.shape, self.directed)
        return replace(self, observed=mask if self.observed is None else mask & self.observed)

    def with_exposure(self, exposure: Any, *, value: str | None = None) -> "Network":
        """With rates multiplied by an exposure; zero means not at risk.

        `exposure` is an array that broadcasts to `shape`, or a table (a frame or a path) joined by
        label. The table has a `sender`, `receiver` or `node` column, or both of the first two,
        perhaps a `time` column, and the exposure, which `value` names if there are several.
        """
        from lsrem_jax.network import exposures

        if not exposures.is_table(exposure):
            return self._exposed(risk.checked_exposure(exposure, self.shape, self.directed))
        factors, notes = exposures.from_table(self, exposure, value)
        return replace(self._exposed(*factors), notes=self.notes + notes)

    def with_presence(self, table: Any) -> "Network":
        """With nodes at risk only from `enter` until just before `leave`.

        `table` has the columns `node`, `enter` and `leave`, and a row for each stay. An empty time
        is no bound, and a node with no row is always present. A node that is present for part of
        an interval has that fraction as its exposure.
        """
        from lsrem_jax.network import exposures

        present = exposures.presence(self, table)
        return self._exposed(present[:, :, None], present[:, None, :])

    def __getitem__(self, run: slice) -> "Network":
        """A run of intervals, as in `net[10:20]`."""
        if not isinstance(run, slice) or run.step not in (None, 1):
            raise TypeError("Index a network with a run of intervals, as in net[10:20].")
        from lsrem_jax.network import reshaping

        return reshaping.between(self, *self._run(run.start, run.stop))

    def append(self, other: "Network") -> "Network":
        """Followed by the later intervals of `other`, whose nodes are matched by label.

        Whole intervals between the two are unobserved. If `other` has no exposure, the last
        interval's is carried forward.
        """
        from lsrem_jax.network import reshaping

        return reshaping.appended(self, other)

    def extended(self, steps: int) -> "Network":
        """With `steps` empty, observed intervals added, which keep the last one's exposures."""
        from lsrem_jax.network import reshaping

        return reshaping.extended(self, steps)

    def subset(self, nodes: Iterable[Any]) -> "Network":
        """The network among the nodes with these labels, in the order given."""
        from lsrem_jax.network import reshaping

        return reshaping.subset(self, nodes)

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The whole network as a JSON object and named numeric arrays."""
        from lsrem_jax.network import serialising as storage

        return storage.to_arrays(self)

    @classmethod
    def from_arrays(cls, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> "Network":
        """The inverse of `to_arrays`."""
        from lsrem_jax.network import serialising as storage

        return storage.from_arrays(header, arrays)

    def __repr__(self) -> str:
        n, p, _ = self.shape
        return (
            f"Network({counted(p, 'node')}, {counted(n, 'interval')}, "
            f"{'directed' if self.directed else 'undirected'}, "
            f"{counted(len(self.cells.value), 'non-zero cell')})"
        )

    def _run(self, start: int | None, stop: int | None) -> tuple[int, int]:
        start, stop, _ = slice(start, stop).indices(len(self._timeline))
        return start, max(start, stop)

    def _zeros(self, count: int, dtype: type) -> np.ndarray:
        p = len(self.nodes)
        require_memory(
            count * p * p * np.dtype(dtype).itemsize,
            f"a dense array of {count:,} × {p:,} × {p:,} cells",
            "Use the sparse `cells`, or take fewer intervals at once, as in net[:10]",
        )
        return np.zeros((count, p, p), dtype)

    def _filled(self, start: int, stop: int | None, dtype: type) -> np.ndarray:
        start, stop = self._run(start, stop)
        interval, sender, receiver, value = cells_between(self.cells, start, stop)
        array = self._zeros(stop - start, dtype)
        array[interval, sender, receiver] = value
        if not self.directed:
            array[interval, receiver, sender] = value
        return array

    def _first_observed(self, flagged: np.ndarray, *cells: np.ndarray) -> int | None:
        if self.observed is not None:
            flagged = flagged & risk.at_cells(self.observed, *cells)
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

    def _exposed(self, *factors: np.ndarray) -> "Network":
        """With more exposures, after checking that they leave every observed event possible."""
        for factor in factors:
            if np.isnan(factor).any():
                self._require_unneeded(np.isnan(factor))
            if (factor > 0).all():
                continue
            if found := self._first_cell(~(risk.at_cells(factor, *self.cells[:3]) > 0)):
                raise InputError(
                    f"There are events where the exposure is zero: {found[0]} has the value "
                    f"{found[1]:g}. Correct the exposure or the times of presence, or leave the "
                    "cell out with observed."
                )
        return replace(self, exposures=self.exposures + tuple(map(np.nan_to_num, factors)))

    def _require_unneeded(self, unknown: np.ndarray) -> None:
        for k in range(self.shape[0]):
            gaps = risk.during(unknown, k, k + 1)
            if gaps.any() and (needed := gaps & self.at_risk(k, k + 1)).any():
                _, sender, receiver = np.argwhere(needed)[0]
                raise InputError(
                    f"The exposure is missing for {self._cell_name(k, sender, receiver)}. "
                    "Give it a value; zero means not at risk."
                )
