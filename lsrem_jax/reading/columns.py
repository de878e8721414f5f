"""Assigning roles to columns: as the user states, or else by the best-scoring assignment."""

from typing import Any, NamedTuple

from lsrem_jax.common.labels import listed
from lsrem_jax.errors import InputError
from lsrem_jax.reading.profiles import Profile, determines
from lsrem_jax.reading.readings import Scorer
from lsrem_jax.reading.times import TimeOptions
from lsrem_jax.tabular.roles import find_column, find_role, is_end, pairing, role_of, words_of
from lsrem_jax.tabular.table import InputTable


class Roles(NamedTuple):
    """The name of the column that has each role.

    In a wide table, one of sender, receiver and time is "". Its values are then the headings of the
    columns in `spread`.
    """

    sender: str = ""
    receiver: str = ""
    time: str = ""
    weight: str | None = None
    clock: str | None = None
    until: str | None = None
    participants: str | None = None
    group: str | None = None
    direction: str | None = None
    exposure: str | None = None
    spread: tuple[str, ...] = ()


def named_column(table: InputTable, choice: Any) -> str:
    """The column with this name, or else with this number, counted from 1."""
    text, names = str(choice), list(table.frame.columns)
    if text not in names and text.isascii() and text.isdigit():
        if not 1 <= int(text) <= len(names):
            raise InputError(f"There is no column {text}: they count from 1 to {len(names)}.")
        return names[int(text) - 1]
    return find_column(names, text)


def stated_columns(table: InputTable, given: dict[str, Any]) -> dict[str, str]:
    """The column of each role that is stated by the user or fixed by the file's format."""
    found = {
        k: named_column(table, x) for k, x in given.items() if x is not None and x is not False
    }
    fixed = {k: named_column(table, x) for k, x in table.roles.items() if x and given[k] is None}
    found = {k: x for k, x in fixed.items() if x not in found.values()} | found
    if name := found.get("participants"):
        found = {"sender": name, "receiver": name} | found
    if "sender" in found and found["sender"] == found.get("receiver"):
        found.setdefault("participants", found["sender"])
    if "group" in found and "participants" not in found:
        raise InputError("group needs participants= (--participants), the column of its members.")
    ends = {found.get(x) for x in ("sender", "receiver", "participants")}
    if "participants" in found and (len(ends) > 1 or "direction" in found):
        raise InputError("participants have no sender, receiver or direction. Leave those out.")
    main = {k: x for k, x in found.items() if k in Roles._fields[:4]}
    if len(set(main.values())) < len(main) - ("participants" in found):
        raise InputError(f"Each role needs a column of its own, but they are {main}.")
    return found


def find_roles(scorer: Scorer, weighted: bool, options: TimeOptions) -> tuple[Roles, list[str]]:
    """The roles in a long table, and notes. Unless `weighted`, no weight is looked for."""
    has_header, stated, columns = scorer.table.has_header, scorer.stated, scorer.columns
    best, notes = scorer.choose(options)
    time, clock = _date_and_clock(best.time, columns, {*best[:3], *stated.values()})
    roles = Roles(*best[:2], time, clock=clock)._replace(**stated | {"time": time})
    spare = {
        x: columns[x] for x in scorer.free if x not in roles and repr(x) not in " ".join(notes)
    }
    end = next((x for x in spare if _ends_spells(x, time, columns, has_header)), None)
    if end is not None and roles.until is None:
        del spare[end]
        notes.append(
            f"The ends in {end!r} are not read: each row is an event at its start. "
            f"until={end!r} (--until) counts it in every interval that it spans."
        )
    if clock is not None:
        notes.append(f"The time is the date in {time!r} and the clock in {clock!r}.")
    if other_times := [x for x in spare if role_of(x) == "time"]:
        notes.append(f"The time is {time!r} alone, without {listed(other_times, 3)}.")
    if weighted and roles.weight is None:
        named = [x for x in spare if role_of(x) == "weight" and spare[x].kind != "empty"]
        named = [x for x in named if not spare[x].is_filler] or named
        numbers = [k for k, x in spare.items() if x.is_number and k not in other_times]
        weight = (
            find_role(named, "weight") if has_header else _weight_by_place(roles, numbers, columns)
        )
        roles = roles._replace(weight=weight)
        if weight is not None:
            notes.append(f"Each row counts as much as its {weight!r}.")
        elif unused := [x for x in numbers if not (spare[x].is_row_number or spare[x].is_filler)]:
            notes.append(
                f"Each row is one event; weight= (--weight) would use {listed(unused, 3)}."
            )
    spelled = {x: repr(x) if has_header else k for k, x in enumerate(columns, 1)}
    if guesses := [
        f"column {spelled[x]} is the {role} ({listed(columns[x].sample[:2])})"
        for role, x in zip(roles._fields, roles[:4], strict=False)
        if x and role not in stated and not role_of(x)
    ]:
        cause = "By names and values" if has_header else "There is no header; by the values"
        notes.insert(0, f"{cause}, {', '.join(guesses)}. columns= (--columns) overrides this.")
    return roles, notes


def _ends_spells(name: str, time: str, columns: dict[str, Profile], has_header: bool) -> bool:
    """Whether the column `name` holds the end times of spells that start in the column `time`.

    With a header, its name decides. Without one, as in 'i j start end', it must never be before the
    start, and the durations must vary much less than the starts.
    """
    start, end = columns[time], columns[name]
    if has_header:
        is_alike = end.time_kind or pairing(time, name) or len(words_of(name)) == 1
        return bool(
            is_end(name) and is_alike and end.time_kind == start.time_kind and end.may_be_time
        )
    if not len(end.numbers) == len(start.numbers) >= 10:
        return False
    lengths = end.numbers - start.numbers
    return bool(lengths.min() >= 0 and lengths.std() < start.numbers.std() / 3)


def _weight_by_place(roles: Roles, numbers: list[str], columns: dict[str, Profile]) -> str | None:
    """The weight column of a table that has no header, if there is one.

    It is the first numeric column after the sender and the receiver, provided that it is the only
    one or stands just before the time.
    """
    place = list(columns).index
    numbers = [x for x in numbers if place(x) > max(map(place, roles[:2]))]
    if not numbers or (column := columns[numbers[0]]).is_filler or column.numbers.max() <= 0:
        return None
    following = list(columns.values())[place(numbers[0]) + 1 :][:1]
    if any(
        x.kind == "text" and determines([x], [column]) and determines([column], [x])
        for x in following
    ):
        return None  # a numeric code, followed by its label
    is_only = len(numbers) == 1 and not column.time_kind
    return numbers[0] if is_only or place(numbers[0]) == place(roles.time) - 1 else None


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
    if profiles[time].sample.str.contains(r"[ T](?!00:00:00$)\d\d?:").any():
        return time, None
    return time, next((x for x in others if profiles[x].kind == "clock"), None)
