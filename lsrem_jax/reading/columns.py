"""Which column plays which role: as the user says, as the header says, or as the values show."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from lsrem_jax.errors import InputError
from lsrem_jax.network.labels import listed, plain_label, typed_label
from lsrem_jax.network.time.axis import calendar_layout
from lsrem_jax.network.time.dates import looks_like_dates
from lsrem_jax.network.time.numbers import as_texts, is_missing, is_numeric
from lsrem_jax.reading.files.table import Table
from lsrem_jax.reading.roles import find_column, find_role, role_of
from lsrem_jax.reading.times import is_clock

ROLES = ("sender", "receiver", "time", "weight")
_NAME_THEM = "Name the columns in order, as in columns='time,sender,receiver' (--columns)"


class Roles(NamedTuple):
    """Names of columns. In a wide table the columns `spread` stand for the role that is None."""

    sender: str | None
    receiver: str | None
    time: str | None
    weight: str | None = None
    clock: str | None = None
    spread: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass
class _Profile:
    """What the first rows of a column look like."""

    column: pd.Series

    @cached_property
    def texts(self) -> pd.Series:
        column = self.column
        if pd.api.types.is_float_dtype(column):
            column = column.map(plain_label)
        return column.astype("str").str.strip().fillna("")

    @cached_property
    def distinct(self) -> set[str]:
        return set(self.texts.unique().tolist()) - {""}

    @cached_property
    def kind(self) -> Literal["empty", "whole", "fraction", "date", "clock", "text"]:
        texts = as_texts(self.texts.unique()[:1000].tolist())
        texts = texts.loc[~is_missing(texts)].reset_index(drop=True)
        if texts.empty:
            return "empty"
        if pd.api.types.is_timedelta64_dtype(self.column):
            return "fraction"
        if texts.str.fullmatch(r"[+-]?\d+(?:\.0)?").all():
            return "whole"
        if is_numeric(texts):
            return "fraction"
        if is_clock(texts):
            return "clock"
        return "date" if looks_like_dates(texts).mean() > 0.5 else "text"

    @cached_property
    def numbers(self) -> np.ndarray:
        values = pd.Series(pd.to_numeric(self.texts.str.replace(",", "."), errors="coerce"))
        return values.dropna().to_numpy(float)

    @property
    def is_number(self) -> bool:
        return self.kind in ("whole", "fraction")

    @property
    def may_be_time(self) -> bool:
        return self.is_number or self.kind in ("date", "clock")

    @property
    def is_stamp(self) -> bool:
        """Dates, years or Unix times."""
        if not self.is_number or not len(self.numbers):
            return self.kind in ("date", "clock")
        return bool(np.median(self.numbers) > 1e8) or calendar_layout(self.numbers) is not None

    @property
    def is_constant(self) -> bool:
        return len(self.distinct) == 1

    @property
    def is_rising(self) -> bool:
        return self.is_number and not self.is_constant and bool((np.diff(self.numbers) >= 0).all())

    @property
    def is_row_number(self) -> bool:
        steps = np.diff(self.numbers) if self.kind == "whole" else np.zeros(1)
        return bool((steps == 1).all()) and self.numbers[0] in (0, 1)


def find_roles(
    table: Table, stated: dict[str, Any], receivers: list[str] | None, reserved: str | None
) -> Roles:
    """The roles of the columns. `stated` has the user's choices: names or places from 1."""
    names = list(table.frame.columns)
    found = {
        x: named_column(names, c) for x, c in stated.items() if c is not None and c is not False
    }
    if len(set(found.values())) < len(found):
        raise InputError(f"Each role needs a column of its own, but they are {found}.")
    chosen = {*found.values(), reserved}
    profiles = {name: _Profile(table.column(name).iloc[:20_000]) for name in names}
    free = {name: profile for name, profile in profiles.items() if name not in chosen}
    if table.has_header and "weight" not in found:
        wide = _wide_by_node(found, free, profiles, receivers)
        if wide is not None:
            return wide
    for role in ROLES if table.has_header else ():
        usable = [x for x in free if role != "weight" or (role_of(x) and free[x].kind != "empty")]
        if role not in found and stated[role] is not False and (name := find_role(usable, role)):
            found[role] = name
            del free[name]
    if "sender" in found and "receiver" in found and not {"time", "weight"} & set(found):
        spread = tuple(x for x in free if _Profile(as_texts([x])).may_be_time)
        if table.has_header and len(spread) > 1 and len(spread) >= len(free) / 2:
            note = f"This is a wide table with a column for each time: {listed(spread, 3)}."
            return Roles(found["sender"], found["receiver"], None, spread=spread, notes=(note,))

    named = dict(found)
    if not {"sender", "receiver", "time"} <= set(found):
        _guess(table, found, free, weighted=stated["weight"] is None and not table.has_header)
    found["time"], clock = _date_and_clock(found["time"], profiles, set(found.values()))
    notes = []
    if guessed := [role for role in ROLES if role in found and role not in named]:
        places = ", ".join(f"column {names.index(found[x]) + 1} is the {x}" for x in guessed)
        cause = "Going by the values" if table.has_header else "There is no header; by the values"
        notes.append(f"{cause}, {places}. columns= (--columns) overrides this.")
    elif "weight" in found and stated["weight"] is None:
        notes.append(f"Each row counts as much as its {found['weight']!r}.")
    if clock is not None:
        notes.append(f"The time is the date in {found['time']!r} and the clock in {clock!r}.")
    spare = [x for x in free if x not in (*found.values(), clock)]
    if other_times := [x for x in spare if role_of(x) == "time"]:
        notes.append(f"The time is {found['time']!r} alone, without {listed(other_times, 3)}.")
    unused = [x for x in spare if free[x].is_number and x not in other_times]
    unused = [x for x in unused if not free[x].is_row_number]
    if unused and "weight" not in found and stated["weight"] is None:
        notes.append(f"Each row is one event; weight= (--weight) would use {listed(unused, 3)}.")
    sender, receiver, time, weight = map(found.get, ROLES)
    return Roles(sender, receiver, time, weight, clock, notes=tuple(notes))


def named_column(names: list[str], choice: Any) -> str:
    """The column with this name, or else at this place, counted from 1."""
    text = str(choice)
    if text not in names and text.isascii() and text.isdigit():
        if not 1 <= int(text) <= len(names):
            raise InputError(f"There is no column {text}: they count from 1 to {len(names)}.")
        return names[int(text) - 1]
    return find_column(names, text)


def _wide_by_node(
    found: dict[str, str],
    free: dict[str, _Profile],
    profiles: dict[str, _Profile],
    receivers: list[str] | None,
) -> Roles | None:
    """A table is wide if the labels in one column are the names of others."""
    if "sender" in found and "receiver" in found:
        return None
    ends = [x for x in free if role_of(x) in ("sender", "receiver")]
    if len(profiles) < 4 and receivers is None:
        return None
    row_end = found.get("sender") or found.get("receiver")
    candidates = [row_end] if row_end else list(dict.fromkeys([*ends, *list(free)[:3]]))
    if receivers is not None:
        spread = tuple(find_column(free, name) for name in receivers)
        row_end = next((x for x in candidates if x not in spread and role_of(x) != "time"), None)
    else:
        shared = {x: _headings_among(profiles[x], free) for x in candidates}
        row_end = max(shared, key=lambda x: (len(shared[x]), role_of(x) != "time"), default=None)
        spread = tuple(shared.get(row_end or "", ()))
        is_long = len({role_of(x) for x in (*ends, row_end) if x not in spread} - {None}) > 1
        if len(spread) < 2 or is_long:
            return None
    rest = {name: x for name, x in free.items() if name != row_end and name not in spread}
    time = found.get("time") or find_role(rest, "time")
    stamps = [name for name in rest if rest[name].is_stamp]
    time = time or (stamps[0] if len(stamps) == 1 else None)
    if row_end is None or time is None:
        raise InputError(
            f"This is a wide table, with the columns {listed(spread, 3)} for nodes, but it needs "
            "a column of senders and one of times. Name them with sender= and time= (--sender, "
            "--time)."
        )
    flipped = row_end == found.get("receiver") or (not found and role_of(row_end) == "receiver")
    down, across = ("receiver", "sender") if flipped else ("sender", "receiver")
    notes = [f"This is a wide table: the {down} is in {row_end!r}, and each {across} has a column."]
    if unused := [name for name in rest if name != time and not rest[name].is_row_number]:
        notes.append(
            f"Columns that are not read as nodes: {listed(unused)}. receivers= (--receivers) "
            "lists those that are."
        )
    sender, receiver = (None, row_end) if flipped else (row_end, None)
    return Roles(sender, receiver, time, spread=spread, notes=tuple(notes))


def _headings_among(labels: _Profile, free: dict[str, _Profile]) -> list[str]:
    """The columns of numbers that are named after one of these labels."""
    known = {typed_label(label).casefold() for label in labels.distinct}
    named = [x for x in free if typed_label(x).casefold() in known and free[x] is not labels]
    return [name for name in named if free[name].kind != "text"]


def _date_and_clock(
    time: str, profiles: dict[str, _Profile], used: set[str]
) -> tuple[str, str | None]:
    """Pair a column of dates with its column of clock times, if the table has both."""
    if profiles[time].kind not in ("date", "clock"):
        return time, None
    names = list(profiles)
    near = names[max(names.index(time) - 1, 0) : names.index(time) + 2]
    others = [x for x in names if x not in used and (x in near or role_of(x) == "time")]
    if profiles[time].kind == "clock":
        date = next((x for x in others if profiles[x].kind == "date"), None)
        return (time, None) if date is None else (date, time)
    if profiles[time].texts.str.contains(r"[ T](?!00:00:00$)\d\d?:").any():
        return time, None
    return time, next((x for x in others if profiles[x].kind == "clock"), None)


def _guess(table: Table, found: dict[str, str], free: dict[str, _Profile], weighted: bool) -> None:
    """Fill in the roles that `found` lacks from the values."""

    def refuse(what: str) -> NoReturn:
        if table.has_header:
            advice = "Name them with sender=, receiver= and time= (--sender, --receiver, --time)"
            seen = f"its columns are {listed(table.frame.columns, 20)}"
        else:
            advice = _NAME_THEM
            seen = f"it has no header, and its first row is {listed(table.frame.iloc[0])}"
        raise InputError(
            f"It is not clear which column of {table.name} is {what}: {seen}. {advice}."
        )

    names = [name for name in free if free[name].kind != "empty"]
    needed = len({"sender", "receiver", "time"} - set(found))
    if len(names) > needed and free[names[0]].is_row_number:
        if not table.has_header and not any(free[x].is_stamp for x in names[1:]) and needed > 2:
            refuse("the time, since the first may number the rows")
        names = names[1:]
    ends = [role for role in ("sender", "receiver") if role not in found]
    if len(ends) == 1:
        labels = [x for x in names if free[x].kind in ("whole", "text")]
        if "time" not in found:
            labels = [x for x in labels if not free[x].is_stamp]
        known = _Profile(table.column(found.get("sender") or found["receiver"]))
        alike = [
            x for x in labels if free[x].kind == known.kind and free[x].distinct & known.distinct
        ]
        if len(alike) != 1 or (table.has_header and known.kind != "text"):
            refuse(f"the {ends[0]}")
        found[ends[0]] = alike[0]
    elif ends:
        pair = _guess_pair(names, free, timed="time" in found)
        if pair is None:
            refuse("the sender, which the receiver and which the time")
        found["sender"], found["receiver"] = pair
    places = list(table.frame.columns)
    rest = [x for x in names if x not in found.values() and free[x].may_be_time]
    if "time" not in found:
        before = [x for x in rest if places.index(x) < places.index(found["sender"])]
        time = _guess_time(rest, free, before, strict=table.has_header and not ends)
        if time is None:
            refuse("the time")
        found["time"] = time
    rest = [x for x in rest if x != found["time"] and free[x].is_number]
    if weighted and "weight" not in found and rest:
        between = [x for x in rest[:1] if places.index(x) == places.index(found["time"]) - 1]
        if len(rest) == 1 and (
            free[rest[0]].is_stamp or _ends_a_spell(free[rest[0]], free[found["time"]])
        ):
            return
        if len(rest) == 1 or between:
            found["weight"] = rest[0]


def _ends_a_spell(end: _Profile, start: _Profile) -> bool:
    """Whether a column is a second time, as in 'i j start end', and so no weight."""
    if not start.is_number or len(end.numbers) != len(start.numbers) or len(end.numbers) < 10:
        return False
    if end.is_constant or start.is_constant or (end.numbers < start.numbers).any():
        return False
    return np.corrcoef(end.numbers, start.numbers)[0, 1] > 0.95


def _guess_pair(names: list[str], free: dict[str, _Profile], timed: bool) -> tuple[str, str] | None:
    """The ends are neighbours, first or after the time, and draw on the same labels."""
    pairs = []
    for pair in list(itertools.pairwise(names))[: 3 if _dated_first(names, free) else 2]:
        kinds = {free[x].kind for x in pair}
        earlier = names[: names.index(pair[0])]
        has_time = timed or any(free[x].may_be_time for x in names if x not in pair)
        if kinds <= {"whole", "text"} and has_time and all(free[x].may_be_time for x in earlier):
            pairs.append(pair)
    if len(pairs) < 2:
        return pairs[0] if pairs else None

    def evidence(pair: tuple[str, str]) -> tuple[bool, float, int]:
        a, b = (free[name] for name in pair)
        overlap = len(a.distinct & b.distinct) / len(a.distinct | b.distinct)
        alike = overlap > 0 or (a.kind == b.kind and a.is_stamp == b.is_stamp)
        return alike, overlap, int((a.texts == b.texts).sum())

    first, second = pairs[:2]
    (alike_1, overlap_1, loops_1), (alike_2, overlap_2, loops_2) = evidence(first), evidence(second)
    if alike_1 != alike_2:
        return first if alike_1 else second
    time_last, time_first = free[second[1]], free[first[0]]
    votes = {
        *([first] if overlap_1 > 2 * overlap_2 else [second] if overlap_2 > 2 * overlap_1 else []),
        *([first] if loops_1 == 0 and loops_2 > 2 else []),
        *([second] if loops_2 == 0 and loops_1 > 2 and overlap_2 > 0.1 else []),
    }
    if time_last.is_rising and not time_first.is_rising and len(time_last.numbers) > 5:
        votes.add(first)
    return votes.pop() if len(votes) == 1 else None


def _dated_first(names: list[str], free: dict[str, _Profile]) -> bool:
    return [free[name].kind for name in names[:2]] == ["date", "clock"]


def _guess_time(
    names: list[str], free: dict[str, _Profile], before: list[str], strict: bool
) -> str | None:
    """Under a header that names the ends, only evident times will do: it may be a count."""
    dates = [x for x in names if free[x].kind == "date"]
    stamps = dates or [x for x in names if free[x].is_stamp]
    if strict or stamps:
        return stamps[0] if len(stamps) == 1 or (stamps and not strict) else None
    varying = [x for x in names if not free[x].is_constant] or names
    for candidates in (before, varying, [x for x in names if free[x].is_rising]):
        if len(candidates) == 1:
            return candidates[0]
    return None
