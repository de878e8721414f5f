"""Events as they were read, before they are put into intervals."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.chunks import by_block
from lsrem_jax.common.labels import Label, counted, listed
from lsrem_jax.errors import InputError
from lsrem_jax.network.cells import EventLog, cell_keys, sum_by_key
from lsrem_jax.network.modes import MODE_NAMES
from lsrem_jax.network.network import Network
from lsrem_jax.network.time.axis import DAY, Step, TimeAxis, parse_step
from lsrem_jax.network.time.timeline import Timeline, interval_finder
from lsrem_jax.reading import binning
from lsrem_jax.reading.account import Account, event_in_words
from lsrem_jax.reading.period import find_resolution, suggest_interval
from lsrem_jax.reading.times import may_be_spreadsheet_dates

_OUTSIDE = "outside the period"
_ASIDE = {
    "self loop": ("self loop", "Left out {}."),
    "zero count": ("row", "Left out {} with a weight of zero."),
    "missing count": ("missing count", "Found {}; such cells are unobserved, not zero."),
}


@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """A list of events, each with a sender, a receiver, a time and a weight.

    `read_events` makes it, and `to_network` bins it for fitting. It is immutable: its methods
    return new objects. `len(events)` is the number of events, which excludes self loops, incomplete
    rows and zero counts.

    Attributes:
        nodes: The labels of the nodes, in natural order ('n2' before 'n10').
        modes: None or, in two-mode data, 0 for each node that sends and 1 for each that receives.
        mode_names: The names of the two modes.
        directed: False if the source says that its events have no direction.
    """

    nodes: tuple[Label, ...]
    _log: EventLog
    # Self loops and zero or missing counts: not events, but evidence of nodes and of the period.
    _aside: EventLog
    _axis: TimeAxis
    _unit_assumed: bool = False
    _assumed: tuple[str, ...] = ()
    _incomplete: int = 0
    _row_name: str = "row {}"
    _exposure: pd.DataFrame | None = None
    _period: tuple[float | None, float | None] = (None, None)
    _earlier: EventLog | None = None  # the events before the period
    modes: np.ndarray | None = None
    mode_names: tuple[str, str] = MODE_NAMES
    directed: bool = True
    _account: Account = field(default_factory=Account)

    @classmethod
    def _from_log(cls, log: EventLog, **rest: Any) -> "Events":
        aside = log.sender == log.receiver
        if log.weight is not None:
            aside |= (log.weight == 0) | np.isnan(log.weight)
        return cls(_log=log.take(~aside), _aside=log.take(np.flatnonzero(aside)), **rest)

    def __len__(self) -> int:
        return len(self._log.time)

    def __repr__(self) -> str:
        first, last = (self._axis.plain(time) for time in self._extent())
        sizes = f"{counted(len(self), 'event')}, {counted(len(self.nodes), 'node')}"
        return f"Events({sizes}, from {first} to {last})"

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was assumed or left out in reading."""
        lost = self._account.lost_nodes
        notes = [f"Left out {counted(lost[x], 'node')} (cause: {x})." for x in lost]
        counts = zip(_ASIDE.values(), self._aside_counts().values(), strict=True)
        notes += [note.format(counted(n, noun)) for (noun, note), n in counts if n]
        if eventless := [self.nodes[k] for k in np.flatnonzero(~self._seen(self._log))]:
            notes.append(
                f"Kept {counted(len(eventless), 'node')} with no event: {listed(eventless, 4)}."
            )
        return (*self._assumed, *notes)

    @property
    def two_mode(self) -> bool:
        """Whether senders and receivers are different kinds of node."""
        return self.modes is not None

    def describe(self) -> dict[str, Any]:
        """A dictionary of what was read, which can be written as JSON.

        It has the sizes, the column of each role, the rows and nodes left out, and a suggested
        interval. "start" and "end" are the first and the last time.
        """
        first, last = self._extent()
        weight = self._log.weight
        total = float(len(self) if weight is None else weight.sum())
        modes, aside, account = {}, self._aside_counts(), self._account
        if self.modes is not None:
            sizes = np.bincount(self.modes, minlength=2).tolist()
            modes["modes"] = dict(zip(self.mode_names, sizes, strict=True))
        return {
            "events": len(self),
            "nodes": len(self.nodes),
            "two_mode": self.two_mode,
            **modes,
            "start": self._axis.plain(first),
            "end": self._axis.plain(last),
            "total_weight": int(total) if total.is_integer() else total,
            "self_loops": aside["self loop"],
            "incomplete_rows": self._incomplete,
            "missing_counts": aside["missing count"],
            "suggested_interval": self._suggestion(),
            "directed": self.directed,
            "nodes_without_events": int((~self._seen(self._log)).sum()),
            "rows": account.rows,
            "roles": dict(account.roles),
            "first_event": self._first_event(),
            "rows_left_out": dict(account.lost_rows + Counter(aside)),
            "nodes_left_out": dict(account.lost_nodes),
            "assumptions": list(self.notes),
        }

    def summary(self) -> str:
        """A text that gives the column of each role, the first event, and the notes."""
        first = [f"The first event is {self._first_event()}."] * bool(len(self))
        return "\n".join([self._account.sentence(), *first, *self.notes])

    def _first_event(self) -> str | None:
        rows = self._head(1).to_frame().to_dict("records")
        return event_in_words(rows[0], self.directed) if rows else None

    def to_frame(self) -> pd.DataFrame:
        """A row for each event, in the order read: sender, receiver, time, weight, and any end."""
        labels, log = pd.Index(self.nodes), self._log

        def shown(times: np.ndarray) -> pd.Index:
            is_open = np.isinf(times)
            known = self._axis.labels(np.where(is_open, 0, times))
            return known.where(~is_open) if is_open.any() else known

        ends = {"sender": labels.take(log.sender), "receiver": labels.take(log.receiver)}
        frame = pd.DataFrame({**ends, "time": shown(log.time), "weight": log.weights()})
        return frame if log.end is None else frame.assign(end=shown(log.end))

    def between(self, start: Any = None, end: Any = None) -> "Events":
        """The events from `start` until just before `end`, and the nodes seen in that period.

        `to_network` then takes `start` and `end` as the period of observation.
        """
        events = self._during(start, end, may_be_empty=False)
        return events._among(events._seen(events._log, events._aside), _OUTSIDE)

    def busiest(self, k: int) -> "Events":
        """The events among the `k` nodes with the largest total weight sent and received."""
        if not isinstance(k, int | np.integer) or k < 2:
            raise InputError(f"The number of nodes to keep must be at least 2, not {k!r}.")
        log, p = self._log, len(self.nodes)
        if k >= p:
            return self
        weight = None if log.weight is None else np.abs(log.weight)
        load = np.bincount(log.sender, weight, p) + np.bincount(log.receiver, weight, p)
        kept = np.zeros(p, bool)
        kept[np.argsort(-load, kind="stable")[:k]] = True
        fewer = self._among(kept, "not among the busiest")
        if not len(fewer):
            raise InputError(f"The {k} busiest nodes have no events with each other. Keep more.")
        note = f"Kept the {k:,} busiest of {p:,} nodes, with {counted(len(fewer), 'event')}."
        return replace(fewer, _assumed=(*self._assumed, note))

    def to_network(
        self,
        interval: Any = None,
        directed: bool | None = None,
        *,
        start: Any = None,
        end: Any = None,
        history: bool = False,
    ) -> Network:
        """Add up each pair's events in consecutive intervals, and return the `Network`.

        An interval includes its start and excludes its end.

        Args:
            interval: A duration ("6h", "7D"), a calendar period ("1W", "1M", "1Q", "1Y"), a number
                in the unit of the times, or a list of edges. By default, the one that `describe`
                suggests.
            directed: If False, events in both directions add up to one count for the pair. By
                default it is True, unless the source says that its events have no direction.
            start, end: When observation began and ended; `end` is excluded. By default they are
                estimated from the events. If an interval is only partly observed, its rates are
                multiplied by the observed fraction.
            history: If True, events before the first interval enter the history statistics, such as
                inertia, but are not fitted themselves.
        """
        if len(self.nodes) < 2:
            raise InputError(f"A network needs two nodes, but there is only {listed(self.nodes)}.")
        if history and self._log.end is not None:
            raise InputError("history needs events that have one time each. Leave out until=.")
        notes, edges, directed = [], None, self.directed if directed is None else directed
        if interval is None:
            interval = self._suggestion()
            notes.append(f"The interval is {interval}; interval= (--interval) sets another.")
        events = self._during(start, end)
        if np.ndim(interval):
            edges = binning.checked_edges(self._axis.to_time(interval))
            events = events._within(float(edges[0]), float(edges[-1]))
        step = None if edges is not None else parse_step(interval)
        if step is not None and step.kind != "number" and self._unit_assumed:
            self._refuse_spreadsheet_dates(step)
            notes.append("Times are taken as seconds; time_unit= (--time-unit) says otherwise.")
        timeline = events._timeline(step, edges)
        notes += binning.coverage_notes(timeline)
        if self.two_mode and not directed:
            notes.append("A two-mode network is always directed, from one mode to the other.")
        earlier = None
        if history:
            earlier = (
                events._earlier if events._earlier is not None else events._log.take(np.arange(0))
            )
            notes.append(
                f"The history statistics begin with {counted(len(earlier.time), 'earlier event')}."
            )
        network = events._binned(timeline, bool(directed) or self.two_mode, notes, earlier)
        if self._exposure is not None:
            network = network.with_exposure(self._exposure)
        return network

    def _refuse_spreadsheet_dates(self, step: Step) -> None:
        first, last = self._extent()
        if may_be_spreadsheet_dates(first, last) and step.seconds >= DAY:
            raise InputError(
                f"The times, such as {first:g}, may be seconds or a spreadsheet's dates. Pass "
                "time_unit='s' or time_unit='excel' (--time-unit)."
            )

    def _timeline(self, step: Step | None, edges: np.ndarray | None) -> Timeline:
        times, period = self._times(), self._period
        if self._log.end is None:
            return binning.make_timeline(times, self._axis, step, edges, period, len(self.nodes))
        # Open spells last from the first time seen to the last, and at least for one unit.
        unit, (start, end) = self._spell_unit(), period
        start = times.min() - unit * (times.min() in self._log.end) if start is None else start
        end = times.max() + unit * (times.max() in self._log.time) if end is None else end
        times, period = np.append(times[times < end], start), (period[0], end)
        made = binning.make_timeline(times, self._axis, step, edges, period, len(self.nodes))
        return Timeline.over(self._axis, made.edges, (float(start), float(end)), step and made.step)

    def _spell_unit(self) -> float:
        """Overlaps count in days if the times are whole days, and else in the unit of the times."""
        resolution = (
            find_resolution(self._times(), self._axis) if self._axis.kind == "date" else None
        )
        return (
            1.0
            if resolution is None or resolution.kind == "number"
            else self._axis.from_seconds(DAY)
        )

    def _binned(
        self, timeline: Timeline, directed: bool, notes: list[str], earlier: EventLog | None
    ) -> Network:
        log, unknown, p = self._log, self._unknown(), len(self.nodes)
        if is_spells := log.end is not None:
            unit = self._spell_unit()
            log, unknown = timeline.overlaps(log, unit), timeline.overlaps(unknown, unit)
            word = "days" if unit != 1 else "the unit of the times (seconds for a clock)"
            notes.append(f"A spell counts in each interval as much as their overlap, in {word}.")
        shape = (len(timeline), p, p)
        find = interval_finder(timeline.edges)
        keys = by_block(lambda t, i, j: cell_keys(find(t), i, j, shape, directed), *log[:3])
        cells = sum_by_key(keys, log.weight, shape)
        del keys
        if not directed and binning.is_mirrored(log, timeline.edges, shape):
            notes.append("Every pair is listed in both directions alike, so its count is doubled.")
        if log.weight is not None and not np.isfinite(cells.value).all():
            raise InputError("The weights are too large to add up. Divide them by a constant.")
        network = Network(
            self.nodes,
            directed,
            cells,
            timeline,
            notes=(*self.notes, *notes),
            _log=None if is_spells else log,
            _row_name=self._row_name,
            _history=earlier,
            modes=self.modes,
            mode_names=self.mode_names,
        )
        time, sender, receiver, *_ = unknown
        return network._without(find(time), sender, receiver) if len(time) else network

    def _head(self, count: int) -> "Events":
        return replace(self, _log=self._log.take(np.arange(min(count, len(self)))))

    def _times(self) -> np.ndarray:
        """The times of all rows, including those that are not events. They delimit the period."""
        time, aside = self._log.time, self._aside.time
        if self._log.end is not None:
            times = np.concatenate([time, aside, self._log.end, self._aside.end])  # pyright: ignore
            low, high = (
                x if y is None else y for x, y in zip((-np.inf, np.inf), self._period, strict=True)
            )
            times = np.clip(times, low, high)
            return times[np.isfinite(times)]
        if len(aside) < len(time) / 100 and (
            not len(aside) or time.min() <= aside.min() <= aside.max() <= time.max()
        ):
            return time  # the few other rows lie within this range, so save the copy
        return np.concatenate([time, aside])

    def _extent(self) -> tuple[float, float]:
        times = self._times()
        return float(times.min()), float(times.max())

    def _suggestion(self) -> str | int | float:
        times = self._times()
        resolution = find_resolution(times, self._axis)
        return suggest_interval(times, self._axis, resolution, len(self.nodes), self._unit_assumed)

    def _aside_counts(self) -> dict[str, int]:
        """The number of rows in `_aside`, by cause."""
        weights, is_loop = self._aside.weights(), self._aside.sender == self._aside.receiver
        masks = is_loop & (np.abs(weights) > 0), weights == 0, np.isnan(weights) & ~is_loop
        return {cause: int(mask.sum()) for cause, mask in zip(_ASIDE, masks, strict=True)}

    def _unknown(self) -> EventLog:
        """The rows whose count is missing, other than self loops."""
        aside = self._aside
        return aside.take(np.isnan(aside.weights()) & (aside.sender != aside.receiver))

    def _during(self, start: Any, end: Any, may_be_empty: bool = True) -> "Events":
        low, high = (None if x is None else self._one_time(x) for x in (start, end))
        return self._within(low, high, may_be_empty and None not in (low, high))

    def _one_time(self, value: Any) -> float:
        time = self._axis.to_time(value)
        if time.ndim or not np.isfinite(time):
            raise InputError(f"{value!r} is not a time.")
        return float(time)

    def _within(
        self, low: float | None, high: float | None, may_be_empty: bool = False
    ) -> "Events":
        if low is None and high is None:
            return self
        low = max((x for x in (low, self._period[0]) if x is not None), default=None)
        high = min((x for x in (high, self._period[1]) if x is not None), default=None)
        bounds = (-np.inf if low is None else low, np.inf if high is None else high)
        period = " ".join(
            f"{word} {self._axis.plain(time)}"
            for word, time in (("from", low), ("until before", high))
            if time is not None
        )
        if bounds[0] >= bounds[1]:
            raise InputError(f"The period {period} is empty: its end must come after its start.")
        log, aside = (
            x.take(
                (x.time < bounds[1]) & (x.time >= bounds[0] if x.end is None else x.end > bounds[0])
            )
            for x in (self._log, self._aside)
        )
        if not (len(log.time) or len(aside.time) or may_be_empty):
            raise InputError(f"There are no events {period}: these are {self!r}.")
        notes = self._assumed
        if lost := len(self) - len(log.time):
            notes += (f"Left out {counted(lost, 'event')} outside the period {period}.",)
        earlier = self._log.take(np.flatnonzero(self._log.time < bounds[0]))
        if self._earlier is not None:
            parts = [(x.time, x.sender, x.receiver, x.weights()) for x in (self._earlier, earlier)]
            earlier = EventLog(*map(np.concatenate, zip(*parts, strict=True)))
        kept = replace(self, _log=log, _aside=aside, _period=(low, high), _earlier=earlier)
        return replace(kept, _assumed=notes)._accounting(self, _OUTSIDE)

    def _accounting(self, before: "Events", cause: str) -> "Events":
        """Record the rows and nodes that `before` has and this lacks as left out for `cause`."""
        rows = len(before) + len(before._aside.time) - len(self) - len(self._aside.time)
        nodes = len(before.nodes) - len(self.nodes)
        return replace(self, _account=self._account.leaving_out(cause, rows, nodes))

    def _seen(self, *logs: EventLog) -> np.ndarray:
        seen = np.zeros(len(self.nodes), bool)
        for log in logs:
            seen[log.sender] = seen[log.receiver] = True
        return seen

    def _among(self, kept: np.ndarray, cause: str) -> "Events":
        position = np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32)
        return replace(
            self,
            nodes=tuple(node for node, keep in zip(self.nodes, kept, strict=True) if keep),
            _log=self._log.renumbered(position),
            _aside=self._aside.renumbered(position),
            _earlier=None if self._earlier is None else self._earlier.renumbered(position),
            modes=None if self.modes is None else self.modes[kept],
        )._accounting(self, cause)
