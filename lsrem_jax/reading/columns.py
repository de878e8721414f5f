"""Which column plays which role: as the user says, as the header says, or as the values show."""

import re
from typing import Any, NamedTuple

from lsrem_jax.common.labels import label_key, listed
from lsrem_jax.errors import InputError
from lsrem_jax.reading.guessing import Overlap, Profile, guess_roles
from lsrem_jax.reading.times import TimeOptions, finer_of
from lsrem_jax.tabular.numbers import as_texts
from lsrem_jax.tabular.roles import (
    best_named,
    find_column,
    find_role,
    kind_of,
    mode_columns,
    role_of,
    simple_name,
    unclear_role,
)
from lsrem_jax.tabular.table import InputTable

ROLES = ("sender", "receiver", "time", "weight")


class Roles(NamedTuple):
    """Names of columns. In a wide table the columns `spread` stand for the role that is None."""

    sender: str | None
    receiver: str | None
    time: str | None
    weight: str | None = None
    clock: str | None = None
    spread: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def find_roles(
    table: InputTable,
    stated: dict[str, Any],
    receivers: list[str] | None,
    reserved: list[str],
    options: TimeOptions,
) -> Roles:
    """The roles of the columns. `stated` has the user's choices: names or places from 1."""
    names = list(table.frame.columns)
    found = {
        x: named_column(names, c) for x, c in stated.items() if c is not None and c is not False
    }
    if len(set(found.values())) < len(found):
        raise InputError(f"Each role needs a column of its own, but they are {found}.")
    chosen = {*found.values(), *reserved}
    profiles = {name: Profile(table.column(name).iloc[:20_000]) for name in names}
    free = {name: profile for name, profile in profiles.items() if name not in chosen}
    if table.has_header and "weight" not in found:
        wide = _wide_by_node(found, free, profiles, receivers)
        if wide is not None:
            return wide
    if not {"sender", "receiver"} & set(found):
        ends = _named_ends(free) if table.has_header else names[:2] * (table.two_mode is not None)
        found |= {
            role: name for role, name in zip(ROLES, ends, strict=False) if free.pop(name, None)
        }
    rivals = []
    for role in ROLES if table.has_header else ():
        usable = [x for x in free if role != "weight" or (role_of(x) and free[x].kind != "empty")]
        if role not in found and stated[role] is not False and (best := best_named(usable, role)):
            if len(best) > 1 and role != "time":
                raise unclear_role(role, best)
            found[role] = best[0]
            rivals += best[1:]
            del free[best[0]]
    if "sender" in found and "receiver" in found and not {"time", "weight"} & set(found):
        spread = tuple(x for x in free if Profile(as_texts([x])).may_be_time)
        if table.has_header and len(spread) > 1 and len(spread) >= len(free) / 2:
            note = f"This is a wide table with a column for each time: {listed(spread, 3)}."
            return Roles(found["sender"], found["receiver"], None, spread=spread, notes=(note,))

    named = dict(found)
    if not {"sender", "receiver", "time"} <= set(found):
        weighted = stated["weight"] is None and not table.has_header
        rivals += guess_roles(table, found, free, weighted)
    found["time"], clock = _date_and_clock(found["time"], profiles, set(found.values()))
    spare, notes = [x for x in free if x not in (*found.values(), clock)], []
    if stated["time"] is None:
        others = [x for x in spare if x in rivals or role_of(x) == "time" or free[x].is_stamp]
        others = [x for x in others if not re.search("^end|end$|^stop|until", simple_name(x))]
        for other in others[:10]:
            time = found["time"]
            finer = None if clock else finer_of(table, time, other, options)
            if finer is not None:
                notes.append(f"{time!r} and {other!r} tell the same time; {finer!r} is read.")
                found["time"] = finer
                spare.remove(other)
            elif other in rivals:
                raise unclear_role("time", [time, other])
    if guessed := [role for role in ROLES if role in found and role not in named]:
        places = ", ".join(
            f"column {repr(found[x]) if table.has_header else names.index(found[x]) + 1} is the "
            f"{x} ({listed(profiles[found[x]].texts.unique()[:2])})"
            for x in guessed
        )
        cause = "Going by the values" if table.has_header else "There is no header; by the values"
        notes.insert(0, f"{cause}, {places}. columns= (--columns) overrides this.")
    elif "weight" in found and stated["weight"] is None:
        notes.append(f"Each row counts as much as its {found['weight']!r}.")
    if clock is not None:
        notes.append(f"The time is the date in {found['time']!r} and the clock in {clock!r}.")
    if other_times := [x for x in spare if role_of(x) == "time"]:
        notes.append(f"The time is {found['time']!r} alone, without {listed(other_times, 3)}.")
    unused = [x for x in spare if free[x].is_number and x not in other_times]
    unused = [x for x in unused if not free[x].is_row_number]
    if unused and "weight" not in found and stated["weight"] is None:
        notes.append(f"Each row is one event; weight= (--weight) would use {listed(unused, 3)}.")
    sender, receiver, time, weight = map(found.get, ROLES)
    return Roles(sender, receiver, time, weight, clock, notes=tuple(notes))


def _named_ends(free: dict[str, Profile]) -> list[str]:
    """Columns such as 'user_id' and 'item_id', unless the users have partners of their own kind.

    An arc runs from its tail to its head, but a statement 'head, relation, tail' the other way.
    """
    triple = [x for x in free if kind_of(x) in ("head", "relation", "rel", "predicate", "tail")]
    if len(triple) == 3:
        return sorted(triple, key=kind_of)[::2]
    ends = mode_columns(free)
    others = [
        free[x] for x in free if ends and x not in ends and free[x].kind == free[ends[0]].kind
    ]
    return [] if any(Overlap.of(free[ends[0]], x).is_evident for x in others) else ends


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
    free: dict[str, Profile],
    profiles: dict[str, Profile],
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


def _headings_among(labels: Profile, free: dict[str, Profile]) -> list[str]:
    """The columns of numbers that are named after one of these labels."""
    known = {label_key(label).casefold() for label in labels.distinct}
    named = [x for x in free if label_key(x).casefold() in known and free[x] is not labels]
    return [name for name in named if free[name].kind != "text"]


def _date_and_clock(
    time: str, profiles: dict[str, Profile], used: set[str]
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
