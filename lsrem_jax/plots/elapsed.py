"""Times as a reader wants them: dates, or days and hours in place of a count of seconds."""

import numpy as np
import pandas as pd

from lsrem_jax.network.network import Network

_UNITS = {"day": 86400.0, "hour": 3600.0, "minute": 60.0}


def readable(network: Network, times: pd.Index | None = None) -> pd.Index:
    """The starts of the intervals, or other `times`, for an axis; named after their unit."""
    times = network.intervals if times is None else times
    seconds = _seconds_in_unit(network)
    reach = np.ptp(network.edges) * seconds
    for name, size in _UNITS.items():
        if reach >= 3 * size:
            return pd.Index(times.to_numpy(float) * seconds / size, name=name)
    return times


def interval_names(network: Network) -> list[str]:
    """The start of each interval, with no more of the clock than they need."""
    starts = network.intervals
    if isinstance(starts, pd.DatetimeIndex):
        names = [str(start) for start in starts.tz_localize(None)]
    elif readable(network).name in _UNITS:
        seconds = starts.to_numpy(float) * _seconds_in_unit(network)
        digits = 0 if np.diff(network.edges).min() * _seconds_in_unit(network) >= 1 else 6
        days, rest = np.divmod(seconds.round(digits), _UNITS["day"])
        clocks = (pd.to_datetime(rest, unit="s").round("us")).time
        names = [
            f"day {day:.0f}, {clock}" if days.any() else str(clock)
            for day, clock in zip(days, clocks, strict=True)
        ]
    else:
        return [f"{start:.12g}" for start in starts]
    for ending in (", 00:00:00", " 00:00:00", ":00"):
        if all(name.endswith(ending) for name in names):
            return [name.removesuffix(ending) for name in names]
    return names


def _seconds_in_unit(network: Network) -> float:
    """Zero on a calendar, and for numbers that may not be a clock's, such as 1, 2, 3."""
    timeline = network._timeline
    is_clock = timeline.step.kind != "number" or timeline.axis.unit != 1
    is_clock |= timeline.typical >= 60 and network.edges[-1] >= 10_000
    return timeline.axis.unit if timeline.axis.kind == "number" and is_clock else 0.0
