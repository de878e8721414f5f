"""The numeric time axis of a data set, and the user's times and durations on it."""

import datetime
import math
import re
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import quoted
from lsrem_jax.errors import InputError
from lsrem_jax.network.time.dates import clock_to_seconds, parse_dates, season_years, timestamps
from lsrem_jax.tabular.numbers import distinct_texts, is_numeric, parse_numbers

DAY = 86400.0
YEAR = 365.2425 * DAY
MONTH = YEAR / 12
DATE_RANGE = (-59e9, 250e9)  # in seconds: about the years 100 to 9900

Kind = Literal["number", "seconds", "days", "weeks", "months"]
_SECONDS = {"seconds": 1.0, "days": DAY, "weeks": 7 * DAY, "months": MONTH}
_UNITS: dict[str, tuple[Kind, float]] = {
    name: unit
    for names, unit in {
        "ns nanosecond": ("seconds", 1e-9),
        "us µs microsecond": ("seconds", 1e-6),
        "ms millisecond": ("seconds", 1e-3),
        "s sec second": ("seconds", 1),
        "min minute": ("seconds", 60),
        "h hr hour hourly": ("seconds", 3600),
        "d day daily": ("days", 1),
        "w wk week weekly": ("weeks", 1),
        "M MS ME mo month monthly": ("months", 1),
        "q qs qe quarter quarterly": ("months", 3),
        "y ys ye yr year yearly annual": ("months", 12),
        "decade": ("months", 120),
    }.items()
    for name in names.split()
}  # pyright: ignore[reportAssignmentType]
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")


class Step(NamedTuple):
    """A length of time: `size` units of the axis, seconds, or calendar days, weeks or months.

    `anchor` is the weekday or the month, counted from 0, on which each step begins.
    """

    kind: Kind
    size: float
    anchor: int | None = None

    @property
    def seconds(self) -> float:
        """The mean length in seconds. It is not defined for the kind "number"."""
        return self.size * _SECONDS[self.kind]


def parse_step(value: Any) -> Step:
    """Read a positive number, a timedelta, a pandas offset, or text such as '7D' or 'YS-JUL'."""
    step = None
    if type(value) is pd.DateOffset and len(value.kwds) == 1:
        ((name, size),) = value.kwds.items()
        value = f"{value.n * size} {name}" if name.endswith("s") else repr(value)
    elif isinstance(value, pd.offsets.BaseOffset):
        value = value.freqstr
    elif isinstance(value, np.timedelta64):
        unit, multiple = np.datetime_data(value.dtype)
        if unit in ("Y", "M", "generic"):  # no fixed length
            value = f"{value.astype(np.int64) * multiple}{unit}"
    if isinstance(value, datetime.timedelta | np.timedelta64):
        seconds = pd.Timedelta(value).total_seconds()
        step = Step("seconds", seconds) if seconds % DAY else Step("days", seconds / DAY)
    elif isinstance(value, int | float | np.integer | np.floating):
        step = Step("number", float(value))
    elif isinstance(value, str):
        step = _step_from_text(value.strip())
    if step is None or not 0 < step.size < math.inf:
        raise InputError(
            f"{quoted(value)} is not a length of time. Give a positive number, or a duration "
            "such as '30s', '15min', '6h', '7D', '1W', '1M' (month), '1Q' or '1Y'."
        )
    return step


def _step_from_text(text: str) -> Step | None:
    parts = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)?\s*([^\W\d]*)(?:-(\w+))?", text)
    if not parts or not text:
        return None
    size, name = float(parts[1] or 1), parts[2]
    if not name:
        return None if parts[3] else Step("number", size)
    if name == "m":
        raise InputError(f"{text!r} may be minutes or months. Write 'min' or 'M'.")
    for spelling in (name, name.lower(), name.lower().removesuffix("s")):
        if spelling in _UNITS:
            kind, factor = _UNITS[spelling]
            step = Step(kind, size * factor)
            if parts[3]:
                return _anchored(step, name.upper(), parts[3].upper())
            return step if step.size % 1 == 0 else Step("seconds", step.seconds)
    return None


def _anchored(step: Step, unit: str, anchor: str) -> Step | None:
    """As in pandas, 'YS-JUL' starts with July, and 'YE-JUN' and 'Y-JUN' end with June."""
    if step.size % 1 == 0 and unit == "W" and anchor in _WEEKDAYS:
        return step._replace(anchor=_WEEKDAYS.index(anchor))
    if step.size % 1 == 0 and re.fullmatch("[YQ][SE]?", unit) and anchor in MONTHS:
        month = MONTHS.index(anchor) + (not unit.endswith("S"))
        return step._replace(anchor=month % (12 if unit[0] == "Y" else 3))
    return None


@dataclass(frozen=True)
class TimeAxis:
    """What the numbers on a time axis mean.

    `unit` is the length of one unit in seconds. A "date" axis counts from 1970 and has the
    calendar of `zone`; a "year" axis holds calendar years; a "number" axis has no calendar.
    """

    kind: Literal["number", "year", "date"] = "number"
    unit: float = 1.0
    zone: str | None = None

    def to_time(self, values: Any) -> np.ndarray:
        """Numbers, text or datetimes as floats on this axis; NaN where missing."""
        single = np.ndim(values) == 0
        column = (
            values if isinstance(values, pd.Series) else pd.Series([values] if single else values)
        )
        times = self._column_to_time(column.rename(column.name or "time"))
        return times.reshape(()) if single else times

    def _column_to_time(self, column: pd.Series) -> np.ndarray:
        if column.isna().all():
            return np.full(len(column), np.nan)
        if is_numeric(column):
            return self._number_to_time(parse_numbers(column))
        if self.kind == "year":
            codes, texts = distinct_texts(column)
            if (years := season_years(texts)) is not None:
                return years[codes]
        dates = parse_dates(column, timezone=self.zone, locate=lambda _: "the times given")
        if self.kind == "number":
            raise InputError(
                f"{quoted(column.dropna().iloc[0])} is a date, but the network's times are bare "
                "numbers. Give a number."
            )
        seconds = dates.seconds
        known = ~np.isnan(seconds)
        if self.zone is None and dates.zone is not None:
            clock = timestamps(seconds[known], dates.zone).tz_localize(None)
            seconds[known] = clock_to_seconds(clock, None)
        if self.kind == "date":
            return self.from_seconds(seconds)
        year = timestamps(seconds[known], None).to_numpy().astype("datetime64[Y]")
        begin, end = (y.astype("datetime64[s]").astype(float) for y in (year, year + 1))
        seconds[known] = 1970 + year.astype(float) + (seconds[known] - begin) / (end - begin)
        return seconds

    def _number_to_time(self, numbers: np.ndarray) -> np.ndarray:
        """On a date axis, read 2010 as a year and 20100131 as a day, and not as Unix times."""
        known = ~np.isnan(numbers)
        layout = calendar_layout(numbers[known]) if self.kind == "date" and self.unit <= 1 else None
        if layout is None:
            return numbers
        times = numbers.copy()
        clock = pd.to_datetime(numbers[known].astype(np.int64).astype(str), format=layout)
        times[known] = self.from_seconds(clock_to_seconds(clock, self.zone))
        return times

    def from_seconds(self, seconds: Any) -> Any:
        """Convert seconds to this axis's unit, with no rounding error for units such as 0.001."""
        return seconds * round(1 / self.unit) if self.unit < 1 else seconds / self.unit

    def length(self, step: Step) -> float:
        """The (mean) length of a step on this axis."""
        if step.kind == "number":
            return step.size
        if self.kind == "year" and step.kind == "months":
            return step.size / 12
        return float(self.from_seconds(step.seconds))

    def labels(self, times: Any) -> pd.Index:
        """Times for display: Timestamps on a date axis, else numbers (integers if possible)."""
        times = np.atleast_1d(np.asarray(times, float))
        if self.kind == "date":
            return timestamps(times * self.unit, self.zone)
        whole = (times == np.floor(times)).all() and (np.abs(times) < 2**53).all()
        return pd.Index(times.astype(np.int64) if whole else times)

    def plain(self, time: float) -> str | int | float:
        """One time for JSON or a message: ISO 8601 text or a number."""
        (label,) = self.labels(time).tolist()
        return label.isoformat() if self.kind == "date" else label


def calendar_layout(numbers: np.ndarray) -> str | None:
    """The date format, such as '%Y%m%d', under which all these numbers are dates, if any."""
    if not len(numbers):
        return None
    low, high = numbers.min(), numbers.max()
    for layout, scale in (("%Y", 1), ("%Y%m", 1e2), ("%Y%m%d", 1e4), ("%Y%m%d%H%M%S", 1e10)):
        earliest = 1500 if scale == 1 else 1800
        if earliest * scale <= low and high < 2101 * scale and (numbers % 1 == 0).all():
            texts = pd.unique(numbers).astype(np.int64).astype(str)
            dates = pd.to_datetime(texts, format=layout, errors="coerce")
            if not dates.isna().any() and (dates.strftime(layout) == texts).all():
                return layout
    return None
