"""Times as a reader wants them: dates, or days and hours in place of a count of seconds."""

import numpy as np
import pandas as pd

from lsrem_jax.network.network import Network

_UNITS = {"day": 86400.0, "hour": 3600.0, "minute": 60.0}


def readable(network: Network, times: pd.Index | None = None) -> pd.Index:
    """The starts of the intervals, or other `times`, for an axis; named after their unit."""
    times = network.intervals if times is None else times
    seconds = _seconds_in_unit(network)
    span = np.ptp(network.edges) * seconds
    for name, size in _UNITS.items():
        if span >= 3 * size:
            return pd.Index(times.to_numpy(float) * seconds / size, name=name)
    return times


def interval_names(network: Network) -> list[str]:
    """The start of each interval as text, without hours or seconds if all of those are zero."""
    return _names(network, network.intervals)


def event_names(network: Network, times: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Times of events as codes into a sorted list of texts.

    They are given to the day if an interval lasts a day or more, and else to the minute or second.
    """
    axis, typical = network._timeline.axis, network._timeline.typical
    seconds = axis.unit if axis.kind == "date" else _seconds_in_unit(network)
    steps = [size for size in (_UNITS["day"], _UNITS["minute"], 1.0) if size <= typical * seconds]
    if steps and axis.kind == "date":
        clock = pd.DatetimeIndex(axis.labels(times)).tz_localize(None)
        shown = clock.floor(f"{steps[0]:.0f}s")  # pyright: ignore[reportAttributeAccessIssue]
    elif steps and readable(network).name in _UNITS:
        shown = pd.Index(np.floor(times * seconds / steps[0]) * steps[0] / seconds)
    else:
        digits = 2 - int(np.floor(np.log10(typical)))
        shown = axis.labels(np.floor(np.round(times * 10.0**digits, 3)) / 10.0**digits)
    codes, distinct = shown.factorize(sort=True)
    return codes, _names(network, distinct)


def _names(network: Network, starts: pd.Index) -> list[str]:
    if isinstance(starts, pd.DatetimeIndex):
        names = [str(start) for start in starts.tz_localize(None)]
    elif readable(network).name in _UNITS:
        seconds = starts.to_numpy(float) * _seconds_in_unit(network)
        digits = 0 if np.diff(network.edges).min() * _seconds_in_unit(network) >= 1 else 6
        late = network.edges[-2] * _seconds_in_unit(network) >= _UNITS["day"]
        days, rest = np.divmod(seconds.round(digits), _UNITS["day"])
        clocks = (pd.to_datetime(rest, unit="s").round("us")).time
        names = [
            f"day {day:.0f}, {clock}" if days.any() or late else str(clock)
            for day, clock in zip(days, clocks, strict=True)
        ]
    else:
        return [f"{start:.12g}" for start in starts]
    for ending in (", 00:00:00", " 00:00:00", ":00"):
        if all(name.endswith(ending) for name in names):
            return [name.removesuffix(ending) for name in names]
    return names


def _seconds_in_unit(network: Network) -> float:
    """The seconds in a unit of elapsed time; zero for dates, and for numbers such as 1, 2, 3."""
    timeline = network._timeline
    is_clock = timeline.step.kind != "number" or timeline.axis.unit != 1
    is_clock |= timeline.typical >= 60 and network.edges[-1] >= 10_000
    return timeline.axis.unit if timeline.axis.kind == "number" and is_clock else 0.0
