"""Choosing the edges of the intervals for a set of events."""

import math

import numpy as np
import pandas as pd

from lsrem_jax.common.memory import format_bytes, require_memory
from lsrem_jax.errors import InputError
from lsrem_jax.network.cells import EventLog, Shape, cell_keys, sum_by_key
from lsrem_jax.network.time.axis import DAY, Step, TimeAxis
from lsrem_jax.network.time.dates import clock_to_seconds, timestamps
from lsrem_jax.network.time.timeline import MAX_INTERVALS, Timeline, interval_of, slack, step_edges
from lsrem_jax.reading.period import default_period, find_resolution

_BYTES_PER_POSITION = 48  # the mean and covariance of one node in one interval, in two dimensions
_LONGER = "Use a longer interval, or a shorter period with start= and end= (--start, --end)"


def checked_edges(edges: np.ndarray) -> np.ndarray:
    """A copy of the edges that the user gave, checked to be two or more increasing times."""
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise InputError("The edges of the intervals must be two or more times in rising order.")
    return np.array(edges)


def make_timeline(
    times: np.ndarray,
    axis: TimeAxis,
    step: Step | None,
    edges: np.ndarray | None,
    period: tuple[float | None, float | None],
    nodes: int,
) -> Timeline:
    """The intervals of length `step`, or between `edges`, that cover the observation period.

    A bound of `period` that is None is estimated from the times.
    """
    start, end = period
    resolution = find_resolution(times, axis)
    if step is not None:
        _refuse_finer_than_resolution(axis, step, resolution)
        edges = _regular_edges(times, axis, step, period, nodes)
        step = step._replace(anchor=None)  # the edges already start at the anchor
    assert edges is not None
    if start is None or end is None:
        evident = default_period(times, axis, edges, resolution)
        start = evident[0] if start is None else start
        end = evident[1] if end is None else end
    # Drop the intervals outside the period, which would have no exposure.
    first, last = interval_of(np.array([start, end - 2 * slack(edges)]), edges)
    if len(times):
        last = max(last, interval_of(times.max(keepdims=True), edges)[0])
    return Timeline.over(axis, edges[max(first, 0) : last + 2], (start, end), step)


def _refuse_finer_than_resolution(axis: TimeAxis, step: Step, resolution: Step | None) -> None:
    if resolution is None:
        return
    if axis.kind == "date" and resolution.kind != "number" and axis.length(step) * axis.unit < DAY:
        cause = "a bare number counts seconds" if step.kind == "number" else "they have no hours"
        raise InputError(
            f"The times are dates, and the interval is shorter than a day ({cause}). "
            "Give one such as '1D', '7D' or '1M'."
        )
    if axis.kind == "year" and step.kind != "number" and axis.length(step) < 1 <= resolution.size:
        raise InputError(
            "The times are read as years, and the interval is shorter than a year. Use '1Y' or "
            "more, or pass time_unit= (--time-unit) if they are not years."
        )


def _regular_edges(
    times: np.ndarray,
    axis: TimeAxis,
    step: Step,
    period: tuple[float | None, float | None],
    nodes: int,
) -> np.ndarray:
    if step.anchor and axis.kind != "date":
        raise InputError(
            "An interval that begins on a given weekday or month needs dates as times."
        )
    start, end = period
    first = float(times.min()) if start is None else start
    last = float(times.max()) if end is None else end
    width = axis.length(step)
    count = (last - first) / width
    size = (count + 1) * nodes * _BYTES_PER_POSITION
    what = f"{count + 1:,.0f} intervals from {axis.plain(first)} to {axis.plain(last)}"
    if count >= MAX_INTERVALS:
        raise InputError(
            f"That makes {what}. The limit is {MAX_INTERVALS:,}, and the positions of {nodes:,} "
            f"nodes alone would need about {format_bytes(size)} of memory. {_LONGER}."
        )
    require_memory(size, f"the positions of {nodes:,} nodes in {what}", _LONGER)
    if not 8 * np.spacing(max(abs(first), abs(last))) < width < 1e100:
        raise InputError(f"An interval of {width:g} does not fit the scale of these times.")
    # Intervals begin at a stated start. But those with an anchor begin at the anchor before it,
    # and calendar months on the first day of its month.
    if start is None or (axis.kind == "date" and step.anchor is not None):
        origin = _origin(axis, step, first)
    elif axis.kind == "date" and step.kind == "months":
        origin = _origin(axis, Step("months", 1), start)
    else:
        origin = start
    edges = step_edges(axis, step, origin, math.floor((last - origin) / width) + 2)
    edges = edges[np.diff(edges, prepend=-np.inf) > 0]  # a zone may skip a whole day
    low, high = interval_of(np.array([first, last]), edges)
    return edges[low : high + 2]


def _origin(axis: TimeAxis, step: Step, first: float) -> float:
    """The start of the first interval: a round time at or before the first event."""
    width = axis.length(step)
    if axis.kind == "year" and width >= 1 and step[:2] != ("months", 120):
        return float(math.floor(first))
    if axis.kind != "date" or step.kind == "number":
        grid = axis.from_seconds(DAY) if step.kind in ("days", "weeks") else width
        origin = math.floor(first / grid) * grid
        return origin - grid if origin > first + 2 * np.spacing(abs(first)) else origin
    day = timestamps(first * axis.unit, axis.zone).tz_localize(None).to_numpy()[0]
    day = day.astype("datetime64[D]")
    if step.kind == "weeks":
        day -= (day.astype(int) + 3 - (step.anchor or 0)) % 7  # 1970 began on a Thursday
    elif step.kind == "months":
        month = day.astype("datetime64[M]")
        grid = int(step.size) if step.size == 120 else math.gcd(int(step.size), 12)
        day = month - (month.astype(int) - (step.anchor or 0)) % grid
    clock = pd.DatetimeIndex([day.astype("datetime64[s]")])
    origin = float(axis.from_seconds(clock_to_seconds(clock, axis.zone)[0]))
    if step.kind == "seconds":
        origin += max(math.floor((first - origin) / width) - 1, 0) * width
    return min(origin, first)


def coverage_notes(timeline: Timeline) -> list[str]:
    """A note if the first or the last interval is only partly observed."""
    outer = {"first": timeline.covered[0], "last": timeline.covered[-1]}
    if len(timeline) == 1:
        outer = {"only": timeline.covered[0]}
    parts = [
        f"{share:.0%} of the {name} interval" for name, share in outer.items() if share < 0.995
    ]
    if not parts:
        return []
    return [
        f"Observation covers {' and '.join(parts)}, and the exposure follows that; start= and "
        "end= (--start, --end) state the period."
    ]


def is_mirrored(log: EventLog, edges: np.ndarray, shape: Shape) -> bool:
    """Whether every count equals that in the other direction, as in a symmetric table."""
    upward = int((log.sender < log.receiver).sum())
    if upward < 3 or 2 * upward != len(log.time):
        return False
    interval = interval_of(log.time, edges)
    forward, backward = (
        sum_by_key(cell_keys(interval, i, j, shape, True), log.weight, shape)
        for i, j in ((log.sender, log.receiver), (log.receiver, log.sender))
    )
    return all(map(np.array_equal, forward, backward))
