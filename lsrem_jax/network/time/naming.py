"""How a user refers to an interval: by its start time, or by its index, called its "place".

The rule is in `_places`. Code in the package that has an index passes it as a `KnownPlace`, and
default arguments are `FIRST` or `LAST`, so that these are never mistaken for times.
"""

import inspect
import numbers
import operator
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import counted, quoted
from lsrem_jax.errors import AmbiguousIntervalWarning, InputError
from lsrem_jax.network.time.timeline import Timeline


class HasIntervals(Protocol):
    @property
    def _timeline(self) -> Timeline: ...


@dataclass(frozen=True, repr=False)
class NamedInterval:
    """The result of `at_time` or `at_place`: a value, and how it is to be read."""

    by: Literal["time", "place"]
    value: Any

    def __repr__(self) -> str:
        return f"at_{self.by}({quoted(self.value)})"


class KnownPlace(int):
    """An integer that is always read as an index. A signature shows it as a plain number."""


FIRST: int = KnownPlace(0)
LAST: int = KnownPlace(-1)


def at_time(time: Any) -> Any:
    """Refer to an interval by its start time, where a number could also be read as an index.

    Pass the result wherever an interval is asked for. A list or a column gives one for each entry.

    >>> at_time(3)
    at_time(3)
    """
    if _is_several(time):
        return _each(at_time, time)
    if hasattr(time, "__array__"):
        time = np.asarray(time)[()]
    if not pd.api.types.is_scalar(time) or pd.isna(time):
        raise InputError(f"at_time takes a number or a date, not {quoted(time)}.")
    return NamedInterval("time", time)


def at_place(place: Any) -> Any:
    """Refer to an interval by its index (place), where a number could also be read as a time.

    The first interval is 0 and the last is -1. Pass the result wherever an interval is asked for. A
    list or a column gives one for each entry.

    >>> at_place([3, -1]).tolist()
    [at_place(3), at_place(-1)]
    """
    if _is_several(place):
        return _each(at_place, place)
    if (whole := _whole(place)) is None:
        raise InputError(f"at_place takes a whole number, not {quoted(place)}.")
    return NamedInterval("place", whole)


def named_interval(network: HasIntervals, value: Any) -> int:
    """The index of the interval that one value refers to."""
    return _places(network._timeline, [value], ["interval"])[0]


def intervals_of(network: HasIntervals, values: pd.Series) -> np.ndarray:
    """The index of the interval that each value refers to."""
    codes, distinct = _distinct(values)
    return np.array(_places(network._timeline, distinct, ["interval"] * len(distinct)), int)[codes]


def interval_slice(
    network: HasIntervals, start: Any, stop: Any, *, as_array: bool = False, warn: bool = True
) -> slice:
    """The slice of intervals from `start` to `stop` (excluded). None means no bound.

    The slice may be empty. With `as_array`, integers are always indices, and are clipped as in a
    Python slice.
    """
    count = len(network._timeline)
    ends = [FIRST if start is None else start, KnownPlace(count) if stop is None else stop]
    first, after = _places(network._timeline, ends, ["start", "stop"], as_array, warn)
    return slice(first, max(first, after))


def _places(
    timeline: Timeline,
    values: Sequence[Any],
    names: Sequence[str],
    as_array: bool = False,
    warn: bool = True,
) -> list[int]:
    """The index of the interval that each value refers to.

    A value is read as a start time if an interval starts then, and otherwise as an index. A value
    whose name is "stop" may also be the end of the last interval. One warning covers all the
    ambiguous values.
    """
    count, found, ambiguous = len(timeline), [], []
    for value, name, (start, number) in zip(
        values, names, _readings(timeline, values), strict=True
    ):
        last = count if name == "stop" else count - 1
        is_index = _is_integer(value) or (isinstance(value, NamedInterval) and number is not None)
        by_time, by_place = start if start is not None and start <= last else None, None
        if number is not None and (-count <= number <= last or (as_array and is_index)):
            by_place = slice(number, None).indices(count)[0]
        place = by_place if by_time is None or (as_array and is_index) else by_time
        if place is None:
            raise _unknown(timeline, value, name, last, as_array)
        if by_time is not None and by_place is not None and by_time != by_place:
            ambiguous.append((name, number, by_time, by_place, place == by_time))
        found.append(place)
    if ambiguous and warn:
        _warn(timeline, ambiguous)
    return found


def _readings(timeline: Timeline, values: Sequence[Any]) -> list[tuple[int | None, int | None]]:
    """Each value read both ways: as a time (the index of that edge) and as an integer, or None."""
    edges: list[int | None] = [None] * len(values)
    wholes, dates = edges.copy(), defaultdict(dict)
    times = np.full(len(values), np.nan)
    for k, value in enumerate(values):
        by = "place" if isinstance(value, KnownPlace) else None
        if isinstance(value, NamedInterval):
            by, value = value.by, value.value
        number = _number(value)
        wholes[k] = None if by == "time" else _whole(number)
        if by != "place" and number is not None:
            # Convert each alone, so that on a date axis 2010 is a year whatever the other values.
            times[k] = timeline.axis.to_time(number) if timeline.axis.kind == "date" else number
        elif by != "place" and pd.api.types.is_scalar(value) and not pd.isna(value):
            dates[type(value), getattr(value, "tzinfo", None)][k] = value
    for alike in dates.values():
        times[list(alike)] = _date_times(timeline, list(alike.values()))
    if not np.isnan(times).all():
        slack = 1e-6 * np.diff(timeline.edges).min()
        nearest = np.searchsorted(timeline.edges[1:], times + slack)
        for k in np.flatnonzero(np.abs(timeline.edges[nearest] - times) <= slack):
            edges[k] = int(nearest[k])
    return list(zip(edges, wholes, strict=True))


def _date_times(timeline: Timeline, dates: list[Any]) -> np.ndarray:
    """The dates as times. They are parsed together, since 13/02/2020 shows how to read 01/02/2020.

    If they do not share a format, each is parsed alone.
    """
    try:
        return timeline.axis.to_time(pd.Series(dates))
    except InputError:
        if timeline.axis.kind == "number":
            return np.full(len(dates), np.nan)
        if len(dates) == 1:
            raise
        return np.array([timeline.axis.to_time(date) for date in dates])


def _is_several(value: Any) -> bool:
    return pd.api.types.is_list_like(value) and getattr(value, "ndim", 1) > 0


def _is_integer(value: Any) -> bool:
    try:
        operator.index(value)
    except TypeError:
        return False
    return True


def _number(value: Any) -> float | None:
    """The value as a number, also if it is text such as '3'; None if it is not one."""
    if _is_integer(value):
        return min(max(operator.index(value), -(2**63)), 2**63)
    if isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64):
        return float(value)
    try:
        return float(value) if isinstance(value, str) else None
    except ValueError:
        return None


def _whole(value: Any) -> int | None:
    number = _number(value)
    return int(number) if number is not None and number % 1 == 0 else None


def _distinct(values: pd.Series) -> tuple[np.ndarray, list[Any]]:
    try:
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
    except TypeError:
        raise InputError("An interval is named by one number or date, not by several.") from None
    return codes, list(distinct)


def _each(wrap: Any, values: Any) -> Any:
    """Apply `wrap` to each value. A Series keeps its index."""
    column = values if isinstance(values, pd.Series) else pd.Series(list(values))
    codes, distinct = _distinct(column)
    wrapped = np.array([wrap(value) for value in distinct], object)[codes]
    return pd.Series(wrapped, column.index, name=column.name) if column is values else wrapped


def _unknown(timeline: Timeline, value: Any, name: str, last: int, as_array: bool) -> InputError:
    first, final = (timeline.axis.plain(timeline.edges[k]) for k in (0, last))
    by, shown = (value.by, value.value) if isinstance(value, NamedInterval) else ("time", value)
    return InputError(
        f"No interval {'starts' if by == 'time' else 'is'} at {'place ' * (by == 'place')}"
        f"{quoted(shown)}. {name} is a place from 0 to {last}, or from -1 backward, or the start "
        f"of an interval, from {first} to {final}." + " Here integers count intervals." * as_array
    )


def _warn(timeline: Timeline, ambiguous: list[tuple[str, int, int, int, bool]]) -> None:
    name, number, by_time, by_place, as_time = ambiguous[0]
    others = f" The same holds for {counted(len(ambiguous) - 1, 'other value')}." * (
        len(ambiguous) > 1
    )
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("lsrem_jax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(
        f"{name}={number} could be the time {number}, which is at place {by_time}, or the place "
        f"{number}, which is at time {timeline.axis.plain(timeline.edges[by_place])}. It is read "
        f"as the {'time' if as_time else 'place'}.{others} Write ls.at_time({number}) or "
        f"ls.at_place({number}) to say which; both also take a whole column.",
        AmbiguousIntervalWarning,
        stacklevel=level,
    )
