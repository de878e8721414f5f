"""Converting a column of times to numbers on a `TimeAxis`, with notes on what was assumed."""

import contextlib
import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import quoted
from lsrem_jax.errors import InputError
from lsrem_jax.network.time.axis import DATE_RANGE, DAY, YEAR, TimeAxis, calendar_layout, parse_step
from lsrem_jax.network.time.dates import (
    clock_to_seconds,
    looks_like_dates,
    parse_dates,
    season_years,
    time_zone,
)
from lsrem_jax.tabular.numbers import (
    distinct_texts,
    first_row,
    is_missing,
    is_numeric,
    parse_numbers,
)
from lsrem_jax.tabular.table import InputTable

_UNIX_RANGE = (1e8, 4.2e9)  # 1973 to 2103
_UNIX_UNITS = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_EXCEL_EPOCH = 25569  # 1970-01-01 in a spreadsheet's count of days
_LARGEST = 1e100
_OVERRIDE = "time_unit= (--time-unit) says otherwise"


@dataclass(frozen=True)
class TimeOptions:
    """How the times are written. An option that is None is inferred from the values."""

    time_unit: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    time_format: str | None = None
    first_year: int | None = None


class Times(NamedTuple):
    """Times (NaN if missing) and their axis.

    `unit_assumed` is True if they are plain numbers of unknown unit, which is taken to be seconds.
    """

    values: np.ndarray
    axis: TimeAxis
    notes: tuple[str, ...] = ()
    unit_assumed: bool = False


def spread_sample(values: np.ndarray, size: int = 20_000) -> np.ndarray:
    """About `size` evenly spaced entries of an array, or all of a short one."""
    return values[:: max(len(values) // size, 1) | 1]


def read_times(table: InputTable, name: str, options: TimeOptions) -> Times:
    """Read the column `name`."""
    if options.timezone is not None:
        time_zone(options.timezone)
    column = table.column(name)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if pd.api.types.is_timedelta64_dtype(column):
        return Times(column.dt.total_seconds().to_numpy(float, na_value=np.nan), TimeAxis())
    if pd.api.types.is_numeric_dtype(column) and options.time_format is None:
        return _from_numbers(table.numbers(name), table, options)
    elif options.time_format is None and not pd.api.types.is_datetime64_any_dtype(column):
        codes, texts = distinct_texts(column)
        first = texts.loc[~is_missing(texts)].iloc[:1000]
        if first.str.fullmatch(r"\d+:\d{2}:\d{2}(?:\.\d+)?|\d+:\d{2}").any():
            return _from_clock(codes, texts, table)
        if (years := season_years(texts)) is not None:
            note = (
                f"Times such as {quoted(first.iloc[0])} are seasons, each read as its first year."
            )
            return Times(years[codes], TimeAxis("year", YEAR), (note,))
        if not looks_like_dates(first).any():
            numbers = parse_numbers(column, locate=table.locate)
            _refuse_dotted_months(first)
            return _from_numbers(numbers, table, options)
    elif pd.api.types.is_float_dtype(column):
        column = column.map("{:.0f}".format)
    dates = parse_dates(
        column,
        timezone=options.timezone,
        date_order=options.date_order,
        time_format=options.time_format,
        first_year=options.first_year,
        locate=table.locate,
    )
    return _dated(Times(dates.seconds, TimeAxis("date", 1.0, dates.zone), dates.notes), table)


def finer_of(table: InputTable, first: str, second: str, options: TimeOptions) -> str | None:
    """If two columns give the same times, the name of the more precise one; otherwise None."""
    head = replace(table, frame=table.frame.iloc[:1000], rest=None)
    for a, b in itertools.product(*(_readings(head, x, options) for x in (first, second))):
        seconds = np.array([x.values * x.axis.unit for x in (a, b)])
        seconds = seconds[:, ~np.isnan(seconds).any(axis=0)]
        if not seconds.size:
            continue
        gap, ticks = seconds[0] - seconds[1], [_resolution(x) for x in seconds]
        if a.axis.kind == b.axis.kind == "date":  # zones differ by quarters of an hour
            zones = np.round(gap / 900) * 900
            fits = (np.abs(gap - zones) < max(ticks)) & ((zones - zones[0]) % 3600 == 0)
            if max(ticks) == DAY:
                fits = (gap == 0) | (min(ticks) < DAY)
            agree = fits.all() and np.ptp(gap) < max(ticks) + 3601
            agree = agree and np.abs(gap).max() < max(ticks) + 14 * 3600
        elif "date" in (a.axis.kind, b.axis.kind):  # one counts from the start of the study
            agree = np.ptp(gap) < max(ticks) < np.ptp(seconds, axis=1).min()
            # Or one column numbers the dates in the other.
            ranks = [np.unique(x, return_inverse=True)[1] for x in seconds]
            if not agree and ranks[0].max() > 1 and (ranks[0] == ranks[1]).all():
                return second if a.axis.kind == "date" else first
        else:
            agree = not gap.any()
        if agree:
            # At equal detail, prefer dates to bare numbers, and numbers to text that needs a guess.
            merits = [
                (-tick, x.axis.kind == "date", is_numeric(head.column(name)))
                for tick, x, name in zip(ticks, (a, b), (first, second), strict=True)
            ]
            return second if merits[1] > merits[0] else first
    return None


def _readings(table: InputTable, name: str, options: TimeOptions) -> list[Times]:
    """The column's times or, if day and month may be swapped, each way to read them."""
    found = []
    for order in (options.date_order, "dmy", "mdy", "ymd"):
        with contextlib.suppress(InputError):
            found.append(read_times(table, name, replace(options, date_order=order)))
            if order == options.date_order:
                break
    return found


def _resolution(seconds: np.ndarray) -> float:
    return next((tick for tick in (DAY, 60, 1) if not (seconds % tick).any()), 1e-3)


def with_clock(table: InputTable, name: str, clock: str) -> InputTable:
    """With the time of day in the column `clock` added to the dates in the column `name`."""
    days, hours = (
        pd.Series(texts.where(~is_missing(texts)).to_numpy()[codes], dtype=object)
        for codes, texts in (distinct_texts(table.column(x)) for x in (name, clock))
    )
    dates = days.str.replace(r"[T ]00:00:00$", "", regex=True)
    return table.with_column(name, (dates + " " + hours).to_numpy())


def unix_unit(value: float) -> float | None:
    """The unit, in seconds, in which a number is a Unix time from 1973 to 2103."""
    return next((x for x in _UNIX_UNITS if _UNIX_RANGE[0] <= value * x < _UNIX_RANGE[1]), None)


def is_short_date(numbers: np.ndarray) -> bool:
    """Whether there are three or more distinct numbers, and all are dates such as 980415."""
    distinct = pd.unique(spread_sample(numbers))
    if len(distinct) < 3 or not 10_000 < distinct.max() < 1e6 or (distinct % 1).any():
        return False
    texts = [f"{x:06.0f}" for x in distinct]
    return not pd.to_datetime(texts, format="%y%m%d", errors="coerce").hasnans


def _from_clock(codes: np.ndarray, texts: pd.Series, table: InputTable) -> Times:
    parts = texts.str.extract(r"^(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?$").astype(float)
    seconds = (3600 * parts[0] + 60 * parts[1] + parts[2].fillna(0)).to_numpy()
    row = first_row(codes, np.isnan(seconds) & ~is_missing(texts))
    if row is not None:
        raise InputError(
            f"The time {quoted(texts[codes[row]])} in {table.locate(row)} is not "
            "hours:minutes:seconds like the others. Correct it, or pass time_format= "
            "(--time-format)."
        )
    note = "Times such as 10:30 are hours and minutes, and are counted in seconds from 0:00."
    return Times(seconds[codes], TimeAxis(), (note,))


def _refuse_dotted_months(texts: pd.Series) -> None:
    month = r"(?:0[1-9]|1[0-2])"
    for form, layout in ((rf"{month}\.[12]\d{{3}}", "%m.%Y"), (rf"[12]\d{{3}}\.{month}", "%Y.%m")):
        if len(texts) and texts.str.fullmatch(form).all():
            raise InputError(
                f"The time {quoted(texts.iloc[0])} looks like a month and a year. If it is, pass "
                f"time_format={layout!r} (--time-format); if not, write it with more decimals."
            )


def _from_numbers(values: np.ndarray, table: InputTable, options: TimeOptions) -> Times:
    missing = np.isnan(values)
    known = values[~missing] if missing.any() else values
    if not len(known):
        return Times(values, TimeAxis())
    low, high = float(known.min()), float(known.max())
    if max(-low, high) > _LARGEST:
        raise InputError(
            f"The time in {table.locate(int(np.nanargmax(abs(values))))} is too large."
        )
    middle, zone = float(np.median(spread_sample(known))), options.timezone
    stated = options.time_unit and options.time_unit.strip()
    if stated == "none":
        return Times(values, TimeAxis())
    if stated == "excel":
        seconds = np.round((values - _EXCEL_EPOCH) * DAY, 3)
        _dated(Times(seconds, TimeAxis("date")), table)
        clock = pd.DatetimeIndex(pd.to_datetime(seconds, unit="s"))
        return Times(clock_to_seconds(clock, zone), TimeAxis("date", 1.0, zone))
    if stated:
        unit = _unit_seconds(stated)
        if unit == YEAR:
            return Times(values, TimeAxis("year", YEAR))
        if (unit <= 1 and unix_unit(middle * unit) == 1) or zone is not None:
            return _dated(Times(values, TimeAxis("date", unit, zone or "UTC")), table)
        return Times(values, TimeAxis("number", unit))

    layout = calendar_layout(known)
    if layout == "%Y" or (low >= 1800 and high < 2101):
        return Times(values, TimeAxis("year", YEAR), (f"Times are read as years; {_OVERRIDE}.",))
    if layout is not None:
        codes, distinct = pd.factorize(values)
        clock = pd.to_datetime(np.asarray(distinct, np.int64).astype(str), format=layout)
        seconds = np.append(clock_to_seconds(clock, zone), np.nan)[codes]
        note = f"Times such as {low:.0f} are read as dates ({layout}); {_OVERRIDE}."
        return Times(seconds, TimeAxis("date", 1.0, zone), (note,))
    if unit := unix_unit(middle):
        if (unix_unit(low) or 0) > unit and high * unit * 500 > _UNIX_RANGE[1]:
            place = table.locate(int(np.nanargmin(values)))
            raise InputError(
                f"Most times are Unix {_UNIX_UNITS[unit]}, but {low:.0f} in {place} seems to have "
                "another unit. Use one unit throughout, and name it with time_unit= (--time-unit)."
            )
        note = f"Times are read as Unix {_UNIX_UNITS[unit]}, with days in {zone or 'UTC'}"
        axis = TimeAxis("date", unit, zone or "UTC")
        return _dated(Times(values, axis, (f"{note}; {_OVERRIDE}.",)), table)
    if is_short_date(known):
        raise InputError(
            f"Times such as {known[0]:06.0f} look like dates. If they are, pass "
            "time_format='%y%m%d' (--time-format %y%m%d); if not, time_unit='none' (--time-unit)."
        )
    if zone is not None:
        raise InputError(
            "timezone needs dates, but the times are bare numbers. Leave it out, or pass "
            "time_unit= (--time-unit) if they count from 1970."
        )
    notes = ()
    if may_be_spreadsheet_dates(low, high):
        notes = ("The times may be a spreadsheet's dates; if so, pass time_unit='excel'.",)
    return Times(values, TimeAxis(), notes, unit_assumed=True)


def may_be_spreadsheet_dates(low: float, high: float) -> bool:
    """Whether a range of bare numbers lies between 1982 and 2050 as a spreadsheet counts days."""
    return low > 30_000 and high < 55_000


def _unit_seconds(name: str) -> float:
    try:
        step = parse_step(name)
    except InputError:
        step = None
    if step is None or step.kind == "number":
        raise InputError(
            f"time_unit={name!r} is not known. Use 's', 'ms', 'us', 'ns', 'min', 'h', 'D', 'W', "
            "'M', 'Y', a multiple such as '20s', 'excel' for a spreadsheet's dates, or 'none'."
        )
    return step.seconds


def _dated(times: Times, table: InputTable) -> Times:
    low, high = (bound / times.axis.unit for bound in DATE_RANGE)
    outside = (times.values < low) | (times.values > high)
    if outside.any():
        raise InputError(
            f"The time in {table.locate(int(outside.argmax()))} is not a date between the years "
            "100 and 9900. Correct it, or pass time_unit= (--time-unit)."
        )
    return times
