"""Wide tables, which have a column for each node or for each time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import label_key, listed
from lsrem_jax.common.memory import require_memory
from lsrem_jax.errors import InputError
from lsrem_jax.reading.columns import Roles
from lsrem_jax.reading.lists import coded
from lsrem_jax.reading.profiles import Profile
from lsrem_jax.reading.readings import ENOUGH, Scorer
from lsrem_jax.tabular.numbers import as_texts
from lsrem_jax.tabular.roles import find_column, find_role, role_of
from lsrem_jax.tabular.table import InputTable

HEADINGS = "(headings)"


def by_time(scorer: Scorer) -> tuple[Roles, list[str]] | None:
    """The roles and notes if the table has a column for each time, and else None.

    It has if no column holds times, and about half or more of the headings are times.
    """
    if "time" in scorer.stated or {"time", "weight"} & {*map(role_of, scorer.free)}:
        return None
    dated = (x for x in scorer.free if any(map(str.isdigit, x)))
    spread = tuple(x for x in dated if Profile(as_texts([x])).may_be_time)
    rest = [x for x in scorer.free if x not in spread]
    if len(spread) < max(2, len(rest) - 2):
        return None
    ends = replace(scorer, free=rest).ends()
    is_long = any((scorer.time_points(x) or 0) > ENOUGH for x in rest)
    if is_long or not ends or ends[best := max(ends, key=ends.__getitem__)] < ENOUGH:
        return None
    stated = Roles()._replace(**scorer.stated)
    roles = stated._replace(sender=best[0], receiver=best[1], spread=spread)
    notes = [f"This is a wide table with a column for each time: {listed(spread, 3)}."]
    unused = [x for x in rest if x not in best and not scorer.columns[x].is_row_number]
    return roles, notes + [f"Columns that are not read: {listed(unused)}."] * bool(unused)


def by_node(scorer: Scorer, receivers: list[str] | None) -> tuple[Roles, list[str]] | None:
    """The roles and notes if the table has a column for each node, and else None.

    It has if the labels in one column are the headings of others, or if `receivers` lists them.
    """
    stated, free, columns = Roles()._replace(**scorer.stated), scorer.free, scorer.columns
    if (stated.sender and stated.receiver) or (len(columns) < 4 and receivers is None):
        return None
    ends = [x for x in free if role_of(x) in ("sender", "receiver")]
    candidates = [x for x in stated[:2] if x] or list(dict.fromkeys([*ends, *free[:3]]))
    if receivers is not None:
        spread = tuple(find_column(free, name) for name in receivers)
        row_end = next((x for x in candidates if x not in spread and role_of(x) != "time"), None)
    else:
        shared = {x: _headings_among(x, scorer) for x in candidates}
        row_end = max(shared, key=lambda x: (len(shared[x]), role_of(x) != "time"), default=None)
        spread = tuple(shared.get(row_end or "", ()))
        is_long = len({role_of(x) for x in (*ends, row_end) if x not in spread} - {None}) > 1
        if len(spread) < 2 or is_long:
            return None
    rest = [name for name in free if name != row_end and name not in spread]
    times = [name for name in rest if columns[name].time_kind]
    time = stated.time or find_role(rest, "time") or (times[0] if len(times) == 1 else None)
    if row_end is None or time is None:
        raise InputError(
            f"This is a wide table, with the columns {listed(spread, 3)} for nodes, but it needs "
            "a column of senders and one of times. Name them with sender= and time= (--sender, "
            "--time)."
        )
    flipped = stated.receiver or (not stated.sender and role_of(row_end) == "receiver")
    down, across = ("receiver", "sender") if flipped else ("sender", "receiver")
    notes = [f"This is a wide table: the {down} is in {row_end!r}, and each {across} has a column."]
    if unused := [name for name in rest if name != time and not columns[name].is_row_number]:
        notes.append(
            f"Columns that are not read as nodes: {listed(unused)}. receivers= (--receivers) "
            "lists those that are."
        )
    return stated._replace(time=time, spread=spread, **{down: row_end}), notes


def _headings_among(name: str, scorer: Scorer) -> list[str]:
    """The columns of numbers that are named after one of the labels in the column `name`."""
    known = {label.casefold() for label in scorer.columns[name].distinct}
    named = [x for x in scorer.free if label_key(x).casefold() in known and x != name]
    return [x for x in named if scorer.columns[x].kind != "text"]


def to_long(table: InputTable, roles: Roles) -> tuple[InputTable, Roles]:
    """The wide table in long form, with a row for each cell.

    Headings that are nodes get the spelling that those nodes have in the rows.
    """
    size, width, headings = len(table.frame), len(roles.spread), list(roles.spread)
    require_memory(80 * size * width, f"the cells of {table.name}", "Make it a long table")
    weights = np.column_stack([table.numbers(name) for name in headings]).ravel()
    if roles.time:
        labels = {label_key(x): x for x in coded(table.column(roles.sender or roles.receiver))[1]}
        labels = {key.casefold(): x for key, x in labels.items()} | labels
        headings = [labels.get(k := label_key(x), labels.get(k.casefold(), x)) for x in headings]
    codes, distinct = pd.factorize(pd.Series(headings, dtype=object))
    table = replace(table, frame=table.frame.drop(columns=list(roles.spread)))
    table = table.take(np.repeat(np.arange(size), width)).with_column("(cells)", weights)
    table = table.with_column(HEADINGS, pd.Categorical.from_codes(np.tile(codes, size), distinct))
    return table, roles._replace(weight="(cells)", **{roles._fields[roles.index("")]: HEADINGS})
