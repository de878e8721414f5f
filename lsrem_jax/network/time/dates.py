"""Parsing dates. The order of day and month is inferred from the values, or given by the user."""

import datetime
import re
import warnings
import zoneinfo
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import quoted
from lsrem_jax.errors import InputError
from lsrem_jax.tabular.numbers import (
    Locator,
    by_position,
    distinct_texts,
    first_row,
    is_missing,
)

_YEAR_FIRST = r"^(\d{4})[-/.](\d{1,2})(?:[-/.](\d{1,2}))?"
_LOCAL = r"^(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d{2})((?:[ ,T].*)?)$"
_MONTH_NAME = r"(?i)(?:^|[^a-z])(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
# The parts before, of and after the two-digit year in 15-Mar-72, 15MAR72, March 15, '72 and Mar-72.
_SHORT_YEAR = (
    rf"^((?:[a-z]+,? )?(?:{_DAY}[-/. ]*{_MONTH}[-/, ]*|{_MONTH}[-/ ]*{_DAY}[-/, ]+)'?"
    rf"|{_MONTH}(?:[-/ ]| ?'))(\d\d)((?:[ ,T].*|:\d\d:\d\d:.*)?)$"
)
FIRST_YEAR = 1940
_QUARTER = r"^(\d{4})[- ]?[Qq]([1-4])$"
_SEASON = r"([12]\d{3})(?: ?[-/–] ?(\d\d|\d{4}))?"
_WEEK = r"^\d{4}-W\d{2}$"
_COMPACT = r"^\d{8}T\d{4}"
_OFFSET = r"(?i)\s*(?:z|utc|gmt|(?:utc|gmt)?[+-]\d{2}(?::?\d{2})?)$"
_ZONED = r"(?i)(?::\d{2}|T\d{4,6})(?:[.,]\d+)?(?: ?[ap]m)?" + _OFFSET.removeprefix("(?i)")
_ZONE_LAST = {  # as mail programs and social networks write times
    r"([+-]\d{4}) \([A-Za-z ]+\)$": r"\1",
    r" (\d{2}:\d{2}:\d{2} (?:[+-]\d{4}|UTC|GMT)) (\d{4})$": r" \2 \1",
}
_OTHER_ZONE = r"(?:\d:\d{2}|\dT\d{2})[\d:.,]*(?: ?[APap][Mm])? ?(?:[+-]\d|[Zz]\b|[A-Z]{3,5}\b)"
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}  # places of year, month, day
_COMMON_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki", "America/New_York", "America/Chicago"),
    *("America/Denver", "America/Los_Angeles", "America/Anchorage", "America/Halifax"),
    *("America/Sao_Paulo", "America/Santiago", "Australia/Sydney", "Australia/Adelaide"),
    *("Pacific/Auckland", "Asia/Jerusalem"),
)

Finder = Callable[[Any], str | None]
"""Takes a mask over a column's distinct values, and describes the first row with such a value."""


class Dates(NamedTuple):
    """Seconds since 1970 (NaN if missing), their time zone (None if they have none), and notes."""

    seconds: np.ndarray
    zone: str | None
    notes: tuple[str, ...] = ()


def time_zone(name: str) -> datetime.tzinfo:
    """The zone with a name such as 'Europe/Zurich', 'UTC' or '+02:00'."""
    if name.upper() == "UTC":
        return datetime.UTC
    try:
        if offset := re.fullmatch(r"(?:UTC)?([+-])(\d{2}):?(\d{2})", name):
            shift = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3]))
            return datetime.timezone(-shift if offset[1] == "-" else shift)
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"The time zone {name!r} is not known. Use a name such as 'Europe/Zurich' or 'UTC'."
        ) from None


def looks_like_dates(texts: pd.Series) -> np.ndarray:
    """Which texts have the shape of a date."""
    shape = rf"^\d{{4}}[-/]\d{{1,2}}(?:$|[-/]\d)|^\d{{4}}\.\d{{1,2}}\.\d|{_WEEK}|{_COMPACT}"
    numeric = texts.str.contains(shape) | texts.str.match(_LOCAL) | texts.str.match(_QUARTER)
    named = texts.str.contains(_MONTH_NAME)
    if named.any():
        named &= texts.str.contains(r"\d{4}") | texts.str.match(_SHORT_YEAR, case=False)
    return (numeric | named).to_numpy(bool)


def season_years(texts: pd.Series) -> np.ndarray | None:
    """The first years of seasons such as '2008-09' and '1992/1993'; None unless all are seasons.

    Plain years such as '2010' may be among them. A missing text gives NaN.
    """
    present = ~is_missing(texts)
    if not texts.iloc[:100].str.fullmatch(_SEASON).to_numpy(bool)[present[:100]].all():
        return None
    first, second = texts.str.extract(f"^{_SEASON}$").astype(float).to_numpy().T
    follows = (second == first + 1) | (second == (first + 1) % 100)
    is_season = follows | (np.isnan(second) & ~np.isnan(first))
    return first if follows.any() and is_season[present].all() else None


def epoch_seconds(stamps: pd.DatetimeIndex) -> np.ndarray:
    """Seconds since 1970, reading a clock with no zone as UTC; NaN for a missing time."""
    ticks = stamps.tz_convert(None).to_numpy() if stamps.tz else stamps.to_numpy()
    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[stamps.unit]
    whole, part = np.divmod(ticks.view(np.int64), per_second)
    seconds = part / per_second
    seconds += whole
    seconds[np.isnat(ticks)] = np.nan
    return seconds


def timestamps(seconds: Any, zone: str | None) -> pd.DatetimeIndex:
    """The inverse of `epoch_seconds`, to the microsecond."""
    ticks = np.round(np.atleast_1d(seconds) * 1e6).astype(np.int64)
    stamps = pd.DatetimeIndex(ticks.view("datetime64[us]"))
    return stamps if zone is None else stamps.tz_localize("UTC").tz_convert(time_zone(zone))


def clock_to_seconds(clock: pd.DatetimeIndex, zone: str | None) -> np.ndarray:
    """Local clock times in `zone` as seconds since 1970.

    Where daylight saving repeats a time, its first occurrence is taken. A time that it skips
    becomes the end of the skipped hour.
    """
    if zone is not None:
        first = np.ones(len(clock), bool)
        clock = clock.tz_localize(time_zone(zone), ambiguous=first, nonexistent="shift_forward")
    return epoch_seconds(clock)


def parse_dates(
    column: pd.Series,
    *,
    timezone: str | None = None,
    date_order: str | None = None,
    time_format: str | None = None,
    first_year: int | None = None,
    locate: Locator = by_position,
) -> Dates:
    """Read a column of datetimes or of text.

    Times that carry no zone are clock times in `timezone`; the others are converted to it.
    Two digits stand for one of the hundred years from `first_year`.
    """
    if date_order not in (None, *_ORDERS):
        raise InputError(f"date_order must be 'dmy', 'mdy' or 'ymd', not {date_order!r}.")
    if pd.api.types.is_datetime64_any_dtype(column):
        return _from_stamps(pd.DatetimeIndex(column), timezone)
    codes, typed = distinct_texts(column)
    present = ~is_missing(typed)

    def find(flagged: Any) -> str | None:
        row = first_row(codes, np.asarray(flagged) & present)
        if row is None:
            return None
        return f"The time {quoted(typed[codes[row]])} in {locate(row)}"

    texts, notes = typed.where(present, ""), ()
    earliest = FIRST_YEAR if first_year is None else first_year
    if not isinstance(earliest, int | np.integer) or not 1000 <= earliest <= 9000:
        raise InputError(f"first_year must be a year such as 1900, not {first_year!r}.")
    if time_format is None:
        is_short = texts.str.contains(r"^\d\d?[-/.] ?\d\d?[-/.] ?\d\d(?:$|[ ,T])").any()
        texts, is_named = _with_centuries(texts, date_order, earliest)
        is_short |= is_named
        texts, notes = _year_first(texts, date_order, earliest, find)
        for layout, plainer in _ZONE_LAST.items():
            texts = texts.str.replace(layout, plainer, regex=True)
        zoned = texts.str.contains(_ZONED).to_numpy()
        clock = _read_clock(
            texts.where(~zoned, texts.loc[zoned].str.replace(_OFFSET, "", regex=True))
        )
        offsets = _offsets(texts, zoned)
    else:
        clock, offsets = _read_format(texts, time_format)
        if is_short := "%y" in time_format:
            clock = pd.DatetimeIndex(
                [x if pd.isna(x) else x.replace(year=_full_year(x.year, earliest)) for x in clock]
            )
    if is_short and first_year is None:
        notes += (
            f"Two-digit years are read as {earliest} to {earliest + 99}; first_year= "
            "(--first-year) moves that range.",
        )
    if found := find(clock.isna()):
        raise InputError(
            f"{found} cannot be read as a date. Correct it, or give the layout as in "
            "time_format='%d/%m/%Y %H:%M' (--time-format)."
        )
    dates = _in_zone(clock, offsets, timezone, find)
    return Dates(dates.seconds[codes], dates.zone, notes + dates.notes)


def _from_stamps(stamps: pd.DatetimeIndex, timezone: str | None) -> Dates:
    if stamps.tz is not None:
        seconds, name = epoch_seconds(stamps), timezone or str(stamps.tz)
        try:
            time_zone(name)
        except InputError:
            if timezone:
                raise
            return _zone_of(seconds, epoch_seconds(stamps.tz_localize(None)) - seconds)
        return Dates(seconds, name)
    notes = ()
    if timezone is not None:
        strict = stamps.tz_localize(time_zone(timezone), ambiguous="NaT", nonexistent="NaT")
        if unclear := int(strict.isna().sum() - stamps.isna().sum()):
            notes = (
                f"Clock times that {timezone} repeats or skips ({unclear:,}) are taken at their "
                "first occurrence, or at the end of the skipped hour.",
            )
    return Dates(clock_to_seconds(stamps, timezone), timezone, notes)


def _full_year(digits: int | str, earliest: int) -> int:
    return earliest + (int(digits) - earliest) % 100


def _with_centuries(texts: pd.Series, order: str | None, earliest: int) -> tuple[pd.Series, bool]:
    """Expand two-digit years in dates that name their month, and say whether there were any.

    pandas would choose their century by today's date.
    """
    short = texts.str.match(_SHORT_YEAR, case=False).to_numpy(bool)
    if short.any():  # in Mar-15 2024, the year comes later
        short = short & ~texts.str.contains(r"(?:^|[^-+.\d])\d{4}").to_numpy(bool)
    if not short.any():
        return texts, False
    before, year, after = (x for _, x in texts.loc[short].str.extract(_SHORT_YEAR, re.I).items())
    if order == "ymd":
        parts = before.str.extract(r"^(\d\d)(\D+)$")
        before, year = year + parts[1], parts[0]
    elif not before.str.contains(r"\d|'").any() and year.astype(int).between(1, 31).all():
        return texts, False  # Mar-15 may be a day
    full = year.map(lambda digits: str(_full_year(digits, earliest)), na_action="ignore")
    dates = (
        before.str.replace("'", " ") + full.fillna("") + after.str.replace("^:", " ", regex=True)
    ).fillna("")
    return texts.where(~short, dates), True


def _year_first(
    texts: pd.Series, order: str | None, earliest: int, find: Finder
) -> tuple[pd.Series, tuple[str, ...]]:
    """Rewrite numeric dates so that they begin with year-month-day."""
    quarter = texts.str.match(_QUARTER)
    if quarter.any():
        months = [f"{text[:4]}-{3 * int(text[-1]) - 2:02}" for text in texts[quarter]]
        texts = texts.copy()
        texts[quarter] = months
    local = texts.str.match(_LOCAL).to_numpy()
    if not local.any():
        return texts, ()
    parts = texts.loc[local].str.extract(_LOCAL)
    short_year = bool((parts[2].str.len() == 2).all())
    readings: dict[str, pd.Series] = {}
    failures: dict[str, np.ndarray] = {}
    for name in [order] if order else ["dmy", "mdy", "ymd"][: 2 + short_year]:
        year, month, day = (parts[place] for place in _ORDERS[name])
        full = {x: str(_full_year(x, earliest)) if len(x) == 2 else x for x in year.unique()}
        year = year.map(full)
        dates = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2)
        readings[name] = texts.where(~local, dates + parts[3].str.replace(",", " ", n=1))
        failures[name] = np.zeros(len(texts), bool)
        failures[name][local] = pd.to_datetime(dates, format="%Y-%m-%d", errors="coerce").isna()
    possible = [name for name in readings if not find(failures[name])]
    if not possible:
        closest = min(failures, key=lambda name: failures[name].sum())
        raise InputError(
            f"{find(failures[closest])} is not a date in the order {closest!r}. Correct it, or "
            "pass another date_order (--date-order): 'dmy', 'mdy' or 'ymd'."
        )
    for other in possible[1:]:
        if found := find(readings[possible[0]] != readings[other]):
            choices = " or ".join(f"date_order={name!r}" for name in possible)
            raise InputError(
                f"{found} is ambiguous, and no other date shows which part is the day and which "
                f"the month. Pass {choices} (--date-order)."
            )
    words = "/".join({"d": "day", "m": "month", "y": "year"}[letter] for letter in possible[0])
    notes = () if order else (f"Dates are read as {words}, the only order that fits them all.",)
    return readings[possible[0]], notes


def _read_clock(texts: pd.Series) -> pd.DatetimeIndex:
    # The parsers would silently drop or misread a zone that is still there.
    texts = texts.where(~texts.str.contains(_OTHER_ZONE), "")
    plausible = texts.str.match(_YEAR_FIRST) | texts.str.match(r"\d{4}$|\d{8}(?:$|T)")
    clock = _to_clock(texts.where(plausible, ""), "ISO8601")
    left = np.flatnonzero(np.isnat(clock) & (texts != "").to_numpy())
    if not len(left):
        return pd.DatetimeIndex(clock)
    left = left[looks_like_dates(texts.iloc[left])]
    weeks = texts.iloc[left].str.match(_WEEK).to_numpy()
    clock[left[weeks]] = _to_clock(texts.iloc[left[weeks]] + "-1", "%G-W%V-%u")
    left = left[~weeks]
    # The lenient parser would read month 13 as a day.
    rest = texts.iloc[left]
    swapped = rest.str.match(r"\d{4}[-/.](?:1[3-9]|[2-9]\d)") | rest.str.match(_LOCAL)
    left = left[~swapped.to_numpy(bool) & rest.str.contains(r"\d{4}").to_numpy(bool)]
    clock[left] = _to_clock(texts.iloc[left], "mixed")
    return pd.DatetimeIndex(clock)


def _to_clock(texts: pd.Series, layout: str) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        stamps = pd.to_datetime(texts, format=layout, errors="coerce", utc=True)
    return pd.DatetimeIndex(stamps).tz_localize(None).to_numpy().astype("datetime64[us]")


def _read_format(texts: pd.Series, layout: str) -> tuple[pd.DatetimeIndex, np.ndarray]:
    try:
        clock = pd.DatetimeIndex(_to_clock(texts, layout))
    except (ValueError, re.error) as error:
        raise InputError(f"time_format={layout!r} is not a valid layout: {error}") from None
    if "%z" not in layout and "%Z" not in layout:
        return clock, np.full(len(texts), np.nan)
    offsets = np.nan_to_num(_offsets(texts, texts.str.contains(_OFFSET).to_numpy()))
    return clock + pd.to_timedelta(offsets, unit="s"), offsets


def _offsets(texts: pd.Series, zoned: np.ndarray) -> np.ndarray:
    """Seconds ahead of UTC that each text states; NaN where it states none."""
    offsets = np.full(len(texts), np.nan)
    codes, tails = pd.factorize(
        texts.loc[zoned].str[-6:].str.replace(r"^.*([+-])", r"\1", regex=True)
    )
    found = [re.fullmatch(r"([+-])(\d{2}):?(\d{2})?", tail) for tail in tails]
    shifts = [int(f"{m[1]}1") * (3600 * int(m[2]) + 60 * int(m[3] or 0)) if m else 0 for m in found]
    offsets[zoned] = np.array(shifts, float)[codes]
    return offsets


def _in_zone(
    clock: pd.DatetimeIndex, offsets: np.ndarray, timezone: str | None, find: Finder
) -> Dates:
    bare = np.isnan(offsets)
    if not find(~bare):
        return _from_stamps(clock, timezone)
    seconds = epoch_seconds(clock) - offsets
    if timezone is not None:
        local = _from_stamps(clock[bare], timezone)
        seconds[bare] = local.seconds
        return Dates(seconds, timezone, local.notes)
    if found := find(bare):
        raise InputError(
            f"{found} has no time zone, but other times have one. "
            "Pass timezone= (--timezone) to say where it was taken."
        )
    return _zone_of(seconds, offsets)


def _zone_of(seconds: np.ndarray, offsets: np.ndarray) -> Dates:
    """The dates with a time zone that agrees with all their offsets from UTC, or else in UTC."""
    known = ~np.isnan(seconds)
    instants, offsets = seconds[known], offsets[known]
    if not offsets.any():
        return Dates(seconds, "UTC")
    if np.ptp(offsets) == 0 and abs(offsets[0]) < 86400:
        hours, minutes = divmod(round(abs(offsets[0]) / 60), 60)
        return Dates(seconds, f"{'-' if offsets[0] < 0 else '+'}{hours:02}:{minutes:02}")
    advice = "; timezone= (--timezone) sets another zone."
    for zone in _COMMON_ZONES:
        clock = epoch_seconds(timestamps(instants, zone).tz_localize(None))
        if np.abs(clock - instants - offsets).max() < 1:
            note = f"The times' offsets are those of {zone}, so days follow its clocks{advice}"
            return Dates(seconds, zone, (note,))
    return Dates(seconds, "UTC", (f"The times are from several zones, so days follow UTC{advice}",))
