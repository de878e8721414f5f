"""The term `season(period)`: a level for each phase of a cycle, such as each weekday or hour."""

import numpy as np

from lsrem_jax.common.memory import require_memory
from lsrem_jax.effects.blocks import Block
from lsrem_jax.effects.formula.syntax import Term, option
from lsrem_jax.effects.grids import Grid
from lsrem_jax.effects.interval_times import covered
from lsrem_jax.errors import InputError
from lsrem_jax.network.time.axis import DAY, TimeAxis, parse_step
from lsrem_jax.network.time.dates import timestamps

_WEEK = 7 * DAY
_MONDAY = np.datetime64("1970-01-05", "us")
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
#: A period of over 168 intervals (the hours in a week) gets 48 phases, unless it is a week.
_MOST_PHASES, _COARSE_PHASES = 168, 48


def season_block(term: Term, grid: Grid) -> Block:
    """A random effect per phase. An interval that spans several gets their time-weighted mean."""
    timeline, axis = grid.network._timeline, grid.network._timeline.axis
    try:
        step = parse_step(option(term, "period"))
    except InputError as error:
        raise InputError(f"In {term}: {error}") from None
    by_month = axis.kind == "date" and step.kind == "months"
    period = (
        step.size if by_month else axis.length(step) * (axis.unit if axis.kind == "date" else 1)
    )
    intervals = axis.length(step) / timeline.typical
    phases = _phases(term, intervals, axis, step.kind == "number")

    width = period / phases
    # Phases begin where intervals do, if those divide the period.
    origin = float(_local_time(axis, timeline.edges[:1], by_month)[0] / width + 1e-6) % 1 - 1e-6
    origin = round(origin, 9) if abs(intervals / round(intervals) - 1) < 1e-9 else 0.0
    starts, stops = (times[grid.start :] for times in covered(grid.network))
    begin, end = (_local_time(axis, times, by_month) for times in (starts, stops))
    if axis.kind == "date" and not by_month:
        # When the clocks change, a day stays one day, and an hour one hour.
        seconds = (stops - starts) * axis.unit
        end = np.where(seconds < 0.9 * DAY, begin + seconds, end)
    shares = _shares(begin / width - origin, end / width - origin, phases)

    labels = _labels((np.arange(phases) + origin) * width, period, axis, by_month)
    if (shares.max(axis=0) > 1 - 1e-6).all():
        index = shares.argmax(axis=0).astype(np.int32)[:, None, None]
        return Block(str(term), "random", labels, index=index)
    return Block(str(term), "random", labels, columns=shares[:, :, None, None])


def _phases(term: Term, intervals: float, axis: TimeAxis, is_bare: bool) -> int:
    """The number of levels, given the number of typical intervals in a period."""
    wanted = option(term, "k", 2)
    if intervals < 0.97 * wanted:  # months differ in length
        unit = " A bare number is in the unit of the times; write a duration such as '7D'."
        raise InputError(
            f"In the term {term}: the period is {intervals:.3g} times a typical interval, and "
            f"{wanted} phases need {wanted} or more intervals. Use shorter intervals or a longer "
            "period." + unit * (is_bare and axis.kind == "date")
        )
    if round(intervals) > _MOST_PHASES:
        is_week = axis.length(parse_step(option(term, "period"))) * axis.unit == _WEEK
        return option(term, "k", _MOST_PHASES if is_week else _COARSE_PHASES)
    return option(term, "k", round(intervals))


def _local_time(axis: TimeAxis, times: np.ndarray, by_month: bool) -> np.ndarray:
    """Dates as local seconds since a Monday, or as months since a January; numbers as they are."""
    if axis.kind != "date":
        return times
    clock = timestamps(times * axis.unit, axis.zone).tz_localize(None).to_numpy()
    if not by_month:
        return (clock - _MONDAY) / np.timedelta64(1, "s")
    month = clock.astype("datetime64[M]")
    begin, end = (x.astype(clock.dtype) for x in (month, month + np.timedelta64(1, "M")))
    return month.astype(float) + (clock - begin) / (end - begin)


def _shares(begin: np.ndarray, end: np.ndarray, phases: int) -> np.ndarray:
    """The fraction of each span [begin, end) in each phase, (phase, span). A phase has length 1."""
    require_memory(32.0 * phases * len(begin), "The season", "Use longer intervals or a smaller k")
    cycles = begin // phases * phases
    begin, end = begin - cycles, np.maximum(end - cycles, begin - cycles + 1e-9)
    phase = np.arange(phases)[:, None]
    before, after = (x // phases + np.clip(x % phases - phase, 0, 1) for x in (begin, end))
    return (after - before) / (end - begin)


def _labels(starts: np.ndarray, period: float, axis: TimeAxis, by_month: bool) -> tuple[str, ...]:
    """Where each phase starts: 'Mon', 'Mon 09:00', '09:00', 'Jan', or else a number."""
    names = []
    if by_month and period == 12 and (starts % 1 == 0).all():
        names = [_MONTHS[int(start)] for start in starts]
    elif axis.kind == "date" and not by_month and (period <= DAY or period == _WEEK):
        minutes = np.round(starts / 60).astype(int).tolist()
        names = [f"{x // 60 % 24:02}:{x % 60:02}" for x in minutes]
        if period == _WEEK:
            days = [_WEEKDAYS[x // 1440 % 7] for x in minutes]
            names = days if set(names) == {"00:00"} else list(map("{} {}".format, days, names))
    if len(set(names)) < len(starts):
        unit = DAY if axis.kind == "date" and not by_month else 1
        names = [f"{start / unit:.6g}" for start in starts]
    return tuple(names)
