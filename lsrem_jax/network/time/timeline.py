"""A network's intervals: their edges, lengths and coverage, and the rule for further ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsrem_jax.common.chunks import by_block
from lsrem_jax.common.memory import require_memory
from lsrem_jax.errors import InputError
from lsrem_jax.network.cells import EventLog, copies
from lsrem_jax.network.time.axis import DATE_RANGE, Step, TimeAxis
from lsrem_jax.network.time.dates import clock_to_seconds, timestamps

MAX_INTERVALS = 1_000_000


def is_calendar(axis: TimeAxis, step: Step) -> bool:
    """Whether steps follow the calendar, and so may differ in length."""
    return axis.kind == "date" and step.kind in ("days", "weeks", "months")


def step_edges(axis: TimeAxis, step: Step, origin: float, count: int) -> np.ndarray:
    """`origin` and the `count` edges after it."""
    width = axis.length(step)
    ends = np.array([origin, origin + count * width]) * axis.unit
    if axis.kind == "date" and (ends[0] < DATE_RANGE[0] or ends[1] > DATE_RANGE[1]):
        raise InputError("The intervals reach beyond the year 9900. Use a shorter interval.")
    multiples = np.arange(count + 1)
    if not is_calendar(axis, step):
        edges = origin + multiples * width
        if origin % 1 or width % 1:  # make 3 × 0.1 the 0.3 that a file would hold
            tidy = np.round(edges, 14 - int(np.ceil(np.log10(np.abs(edges).max()))))
            edges = np.where(np.abs(tidy - edges) <= 2 * np.spacing(np.abs(edges)), tidy, edges)
    else:
        first = cast(pd.Timestamp, timestamps(origin * axis.unit, axis.zone).tz_localize(None)[0])
        if step.kind == "months":
            clock = [first + pd.DateOffset(months=int(k * step.size)) for k in multiples]
        else:
            clock = first.to_datetime64() + multiples * np.timedelta64(int(step.seconds), "s")
        edges = axis.from_seconds(clock_to_seconds(pd.DatetimeIndex(clock), axis.zone))
    edges[0] = origin
    return edges


def slack(edges: np.ndarray) -> float:
    """The tolerance for comparing times: the largest difference that rounding can explain."""
    return float(min(4 * np.spacing(np.abs(edges).max()), 1e-6 * np.diff(edges).min()))


def interval_finder(edges: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function from times to their half-open interval: -1 before the first, n after the last."""
    edges, n = edges - slack(edges), len(edges) - 1
    width = (edges[-1] - edges[0]) / n

    def by_search(times: np.ndarray) -> np.ndarray:
        return np.searchsorted(edges, times, side="right") - 1

    def by_division(times: np.ndarray) -> np.ndarray:
        """For nearly even edges, division finds the nearest five times as fast as a search."""
        place = times - (edges[0] - width / 2)
        place /= width
        nearest = np.clip(place, 0, n, out=place).astype(np.intp)
        nearest -= times < edges.take(nearest)
        return nearest

    is_even = np.abs(edges - edges[0] - width * np.arange(n + 1)).max() < width / 3
    return by_division if is_even else by_search


def interval_of(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The half-open interval of each time: -1 before the first, n after the last."""
    return by_block(interval_finder(edges), times)


def relative_lengths(edges: np.ndarray, typical: float) -> np.ndarray:
    """Lengths in units of `typical`, exactly 1 where only rounding makes them differ."""
    widths = np.diff(edges)
    return np.where(np.abs(widths - typical) <= 4 * slack(edges), 1.0, widths / typical)


@dataclass(frozen=True, eq=False)
class Timeline:
    """Consecutive intervals on an axis.

    `typical` is the unit of the relative lengths, `covered` is the fraction of each interval that
    is inside the observation period `span`, and `step` is the length of any further intervals.
    """

    axis: TimeAxis
    edges: np.ndarray
    covered: np.ndarray
    span: tuple[float, float]
    typical: float
    step: Step

    @classmethod
    def over(
        cls, axis: TimeAxis, edges: np.ndarray, span: tuple[float, float], step: Step | None
    ) -> "Timeline":
        """The intervals between `edges`, observed during `span`."""
        widths = np.diff(edges)
        typical = float(np.median(widths))
        if step is not None and (step.kind != "months" or not is_calendar(axis, step)):
            typical = axis.length(step)
        covered = np.diff(np.clip(edges, *span)) / widths
        covered[covered > 1 - 1e-9] = 1.0
        return cls(axis, edges, covered, span, typical, step or Step("number", typical))

    @classmethod
    def numbered(cls, count: int, lengths: ArrayLike | None = None) -> "Timeline":
        """`count` whole intervals from time 0, of length 1 unless `lengths` are given."""
        if lengths is None:
            edges, span = np.arange(count + 1.0), (0.0, float(count))
            return cls(TimeAxis(), edges, np.ones(count), span, 1.0, Step("number", 1.0))
        try:
            lengths = np.asarray(lengths, float)
        except (TypeError, ValueError):
            lengths = np.empty(0)
        if lengths.shape != (count,) or not (np.isfinite(lengths) & (lengths > 0)).all():
            raise InputError(f"lengths must be {count} positive numbers, one for each interval.")
        edges = np.concatenate([[0.0], np.cumsum(lengths)])
        return cls.over(TimeAxis(), edges, (0.0, float(edges[-1])), None)

    def __len__(self) -> int:
        return len(self.covered)

    def between(self, start: int, stop: int) -> "Timeline":
        """Intervals `start` to `stop`."""
        edges = self.edges[start : stop + 1]
        span = (max(self.span[0], float(edges[0])), min(self.span[1], float(edges[-1])))
        return replace(self, edges=edges, covered=self.covered[start:stop], span=span)

    def overlaps(self, spells: EventLog, unit: float) -> EventLog:
        """An event for each interval of each spell, weighted by their overlap in `unit`s."""
        assert spells.end is not None
        start, end = np.clip([spells.time, spells.end], *self.span)
        first, last = interval_of(start, self.edges), interval_of(end, self.edges)
        counts = np.minimum(last, len(self) - 1) - first + 1
        what = f"{len(start):,} spells in {len(self):,} intervals"
        require_memory(100 * counts.sum(), what, "Use a longer interval")
        spell, step = copies(counts)
        low, high = self.edges[first[spell] + step], self.edges[first[spell] + step + 1]
        overlap = np.minimum(end[spell], high) - np.maximum(start[spell], low)
        parts = spells._replace(end=None).take(spell)
        parts = parts._replace(time=low, weight=parts.weights() * np.round(overlap / unit, 9))
        return parts.take(overlap > slack(self.edges))

    def extended(self, count: int) -> "Timeline":
        """With `count` more intervals, fully covered."""
        future = step_edges(self.axis, self.step, self.edges[0], len(self) + count)[len(self) :]
        if abs(future[0] - self.edges[-1]) > slack(self.edges):
            future = step_edges(self.axis, self.step, self.edges[-1], count)
        edges = np.concatenate([self.edges, future[1:]])
        covered = np.concatenate([self.covered, np.ones(count)])
        span = (self.span[0], float(edges[-1])) if count else self.span
        return replace(self, edges=edges, covered=covered, span=span)

    def before(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The earlier intervals that contain `times`, found by stepping back from the first edge.

        Returns their starts, their ends, and the index among them of each time.
        """
        count = (self.edges[0] - times.min()) / self.axis.length(self.step)
        back = self.step._replace(size=-self.step.size)
        edges = step_edges(
            self.axis, back, self.edges[0], int(np.clip(count + 2, 1, MAX_INTERVALS))
        )
        edges = np.unique(edges)
        interval = np.clip(interval_of(times, edges), 0, len(edges) - 2)
        used, interval = np.unique(interval, return_inverse=True)
        return edges[used], edges[used + 1], interval

    def followed_by(self, later: "Timeline", renumber: bool) -> "Timeline":
        """Joined to `later`, with whole intervals filling any gap between the two.

        With `renumber`, `later` is moved to begin where this one ends.
        """
        if renumber:
            shift = float(self.edges[-1] - later.edges[0])
            later = replace(later, edges=later.edges + shift, span=(0, later.span[1] + shift))
        elif (self.axis.kind, self.axis.unit) != (later.axis.kind, later.axis.unit):
            raise InputError(
                "The two networks count time differently. Read both with the same kind of time "
                "and the same time_unit."
            )
        tolerance = slack(np.array([self.edges[0], self.edges[-1]])) + slack(later.edges)
        gap = round((later.edges[0] - self.edges[-1]) / self.axis.length(self.step))
        earlier = self.extended(gap) if 0 < gap <= MAX_INTERVALS else self
        if abs(later.edges[0] - earlier.edges[-1]) > tolerance:
            end = self.axis.plain(self.edges[-1])
            raise InputError(
                f"The new intervals start at {later.axis.plain(later.edges[0])}, but the earlier "
                f"ones end at {end}. Bin the new events with start={end!r} (--start)."
            )
        edges = np.concatenate([earlier.edges, later.edges[1:]])
        covered = np.concatenate([earlier.covered, later.covered])
        return replace(self, edges=edges, covered=covered, span=(self.span[0], later.span[1]))
