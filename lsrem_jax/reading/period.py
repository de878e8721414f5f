"""Inferring the resolution of the times, the period of observation, and a suitable interval."""

import math

import numpy as np
import pandas as pd

from lsrem_jax.common.chunks import BLOCK, in_threads, slices
from lsrem_jax.network.time.axis import DAY, MONTHS, Step, TimeAxis, parse_step
from lsrem_jax.network.time.dates import timestamps
from lsrem_jax.network.time.timeline import interval_finder, step_edges
from lsrem_jax.reading.times import spread_sample

_MOST_DISTINCT = 100_000  # times with more distinct values than this count as continuous
_COARSE = 1 / 50  # a resolution of this share of an interval is more than rounding
_SHORT_SHARE = (
    0.05  # an observed share of an interval that is too short to estimate from its events
)
_LEAST_COVERED = 0.01
_CHANCE_GAPS = 5  # a Poisson process leaves a gap of this many mean gaps with chance e⁻⁵ < 1%
_DURATIONS = "1ms 10ms 100ms 1s 10s 1min 5min 15min 1h 6h 1D 7D 1M 1Q 1Y 5Y 10Y 50Y"


def find_resolution(times: np.ndarray, axis: TimeAxis) -> Step | None:
    """The spacing of the grid that the times lie on, such as a day, a year or 20 s, if any."""
    distinct = np.unique(spread_sample(times, 200_000))
    if len(distinct) > _MOST_DISTINCT or not len(distinct):
        return None
    if axis.kind == "date":
        clock = timestamps(distinct * axis.unit, axis.zone).tz_localize(None).to_numpy()
        days, months = clock.astype("datetime64[D]"), clock.astype("datetime64[M]")
        if (clock == months).all() and (len(clock) > 1 or months[0].astype(int) % 12 == 0):
            count = months.astype(np.int64)
            if len(clock) > 2 and not (count % 120).any():
                return Step("months", 120)
            sizes = (12, 3, 1) if len(clock) > 2 else (12, 1)
            size = next(k for k in sizes if not (np.diff(count) % k).any())
            return Step("months", size, int(count[0] % size))
        if (clock == days).all():
            weekly = len(days) > 2 and not (np.diff(days.astype(np.int64)) % 7).any()
            return Step("days", 7 if weekly else 1)
    if axis.kind == "year" and len(distinct) < 3 and not (distinct % 1).any():
        return Step("number", 1 if len(distinct) == 1 or (distinct % 10).any() else 10)
    size = _common_divisor(distinct)
    return None if size is None else Step("number", size)


def _common_divisor(distinct: np.ndarray) -> float | None:
    gaps = np.diff(distinct)
    if not len(gaps):
        return None
    if not (gaps % 1).any() and gaps.max() < 2**62:
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    size, noise = float(gaps.min()), 4 * np.spacing(np.abs(distinct).max())
    while size > 1e4 * noise:
        multiples = gaps / size
        error = np.abs(multiples - np.round(multiples))
        off = error > 1e-7 + multiples * noise / size
        if not off.any():
            return float(f"{gaps.sum() / np.round(multiples).sum():.12g}")
        size *= float(error[off].min())  # Euclid's step: the least remainder is a candidate too
        if size < gaps.min() / 1e4:
            break
    return None


def _by_interval(times: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first time, the last time and the number of times in each interval."""
    n, find = len(edges) - 1, interval_finder(edges)

    def summary(piece: slice) -> tuple[np.ndarray, ...]:
        block = times[piece]
        interval = find(block)
        firsts, lasts = np.full(n, np.inf), np.full(n, -np.inf)
        np.minimum.at(firsts, interval, block)
        np.maximum.at(lasts, interval, block)
        return firsts, lasts, np.bincount(interval, minlength=n)

    parts = in_threads(summary, slices(len(times), max(BLOCK, 20 * n)))
    firsts, lasts, counts = zip(*parts, strict=True)
    return np.min(firsts, axis=0), np.max(lasts, axis=0), np.sum(counts, axis=0)  # pyright: ignore[reportReturnType]


def default_period(
    times: np.ndarray, axis: TimeAxis, edges: np.ndarray, resolution: Step | None
) -> tuple[float, float]:
    """Estimate when observation began and ended. The first and last intervals must have events.

    The period runs from the first event to the end of the last event's unit of resolution, such as
    its day or its year. But the first or last interval counts as fully observed if its stretch
    without events is no longer than would occur by chance, or than is usual in the other intervals.
    An example is the night before the first working day.
    """
    firsts, lasts, counts = _by_interval(times, edges)
    used = counts > 0
    low, high, firsts, lasts = edges[:-1][used], edges[1:][used], firsts[used], lasts[used]
    if (firsts == lasts).all() and (len(firsts) > 1 or resolution is None):
        return float(low[0]), float(high[-1])  # one snapshot stands for each interval

    first, last, counts = float(firsts[0]), float(lasts[-1]), counts[used]
    coarse = resolution is not None and (
        resolution.kind != "number"
        or resolution.size >= _COARSE * np.median(high - low) * (1 - 1e-9)
    )
    mean_gap = (last - first) / max(len(times) - 1, 1)
    gap = 0.0 if coarse else mean_gap
    last_end = last if resolution is None else float(step_edges(axis, resolution, last, 1)[1])

    def covered(k: int, seen: float, empty_times: np.ndarray) -> float:
        """The observed length of the first or last interval, k.

        `seen` is the length from its inner edge to its outermost event. `empty_times` holds each
        interval's time without events at the same (outer) side.
        """
        width, others = float(high[k] - low[k]), np.delete(empty_times, k)
        usual = _CHANCE_GAPS * (mean_gap if axis.kind == "number" else gap)
        if len(others) > 1:
            usual = max(usual, others.min() if coarse else 1.25 * np.median(others))
        if empty_times[k] <= usual * (1 + 1e-9):
            return width
        if not coarse and seen + gap < _SHORT_SHARE * width:
            # Too short to estimate. Allow at least the time that its events would take at the
            # highest rate of any interval.
            seen = max(seen, _LEAST_COVERED * width, width * counts[k] / counts.max())
        return min(seen + gap, width)

    head = covered(0, high[0] - first, firsts - low)
    tail = covered(-1, last_end - low[-1], high - lasts)
    start = low[0] if head == high[0] - low[0] else min(high[0] - head, first)
    end = high[-1] if tail == high[-1] - low[-1] else low[-1] + tail
    return float(start), float(end)


def suggest_interval(
    times: np.ndarray, axis: TimeAxis, resolution: Step | None, nodes: int, unit_assumed: bool
) -> str | int | float:
    """The resolution of yearly or similar data, or else the shortest round length that suits.

    A length suits if it gives at most 100 intervals, of which three in four have events, and about
    one event per node in each. If that leaves fewer than ten intervals, a shorter length is taken,
    provided that it leaves ten events per interval.
    """
    sample = spread_sample(times)
    extent = float(times.max() - times.min())
    finest = 0.0 if resolution is None else axis.length(resolution)
    most = min(max(len(times) / nodes, 5), 100)
    if extent == 0:
        return "1D" if axis.kind == "date" else 1
    if resolution is not None and extent / finest < min(1.5 * most, 1.2 * len(pd.unique(sample))):
        if resolution.kind == "number" and axis.kind != "date":
            return _plain(resolution.size)
        if resolution.kind != "number":
            names = {("months", 3): "1Q", ("months", 12): "1Y", ("months", 120): "10Y"}
            plain = f"{resolution.size:.0f}{resolution.kind[0].upper()}"
            return _aligned(names.get((resolution.kind, int(resolution.size)), plain), resolution)

    candidates: list[str | int | float]
    is_timed = axis.kind == "number" and axis.unit <= 1 and unit_assumed and finest >= 1
    if axis.kind == "date" or (is_timed and 2 * DAY <= extent < 1e9):
        candidates = list(_DURATIONS.split())
    else:
        power = math.floor(math.log10(extent)) - 3
        candidates = [_plain(float(f"{k}e{power + j}")) for j in range(5) for k in (1, 2, 5)]
    widths = [axis.length(parse_step(choice)) for choice in candidates]
    for choice, width, wider in zip(candidates, widths, [*widths[1:], np.inf], strict=True):
        count = extent / width
        is_last_useful = extent / wider < 10 and count <= min(len(times) / 10, 100)
        if width >= finest and (count <= most or is_last_useful):
            filled = len(np.unique((sample - sample.min()) // width))
            if filled >= 0.75 * count or count <= 12 or (is_last_useful and filled >= 5):
                return _aligned(choice, resolution) if isinstance(choice, str) else choice
    return candidates[-1]


def _aligned(interval: str, resolution: Step | None) -> str:
    """Anchor quarters and years at the month where those of the data begin, such as July."""
    return (
        f"{interval}S-{MONTHS[resolution.anchor]}" if resolution and resolution.anchor else interval
    )


def _plain(number: float) -> int | float:
    return int(number) if number % 1 == 0 and number < 1e15 else number
