"""The names that people give to the columns of senders, receivers, times and so on."""

import re
from collections.abc import Iterable
from typing import Any

from lsrem_jax.errors import InputError
from lsrem_jax.network.labels import listed

# Within a role, the names on an earlier line win over those on a later one.
ROLE_NAMES: dict[str, tuple[tuple[str, ...], ...]] = {
    role: tuple(tuple(line.split()) for line in lines)
    for role, lines in {
        "sender": (
            "sender",
            "source src from actor1 node1 origin exporter citing caller ego tail fromnode "
            "sourcenode id1 user1 person1 nodea nodei",
            "i u",
        ),
        "receiver": (
            "receiver",
            "target dst dest tgt to actor2 node2 destination recipient reciever importer cited "
            "callee alter head tonode targetnode id2 user2 person2 nodeb nodej",
            "j v",
        ),
        "time": (
            "time",
            "timestamp datetime ts t unixtime unixts epoch when eventtime createdat sentat onset",
            "date eventdate",
            "year month week day quarter decade period interval wave step",
        ),
        "weight": (
            "weight",
            "count counts weights w n value freq frequency events citations citationcount",
            "amount volume flow trade",
        ),
        "node": ("node", "id label actor vertex", "name"),
        "enter": ("enter", "entry entered enters start from joined first onset"),
        "leave": ("leave", "exit left leaves end to until terminus"),
        "exposure": ("exposure",),
    }.items()
}


def simple_name(name: Any) -> str:
    """A column's name in lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def role_of(
    name: Any, roles: Iterable[str] = ("sender", "receiver", "time", "weight")
) -> str | None:
    """The first of `roles` for which `name` is a usual name."""
    return next((role for role in roles if _rank(name, role) is not None), None)


def find_role(columns: Iterable[Any], role: str) -> Any | None:
    """The column with a usual name for `role`, or None; two equally good ones are an error.

    The roles are sender, receiver, time, weight, node, enter, leave and exposure.
    """
    ranked = [(rank, name) for name in columns if (rank := _rank(name, role)) is not None]
    if not ranked:
        return None
    best = [name for rank, name in ranked if rank == min(rank for rank, _ in ranked)]
    if len(best) > 1:
        raise InputError(
            f"The {role} could be any of the columns {listed(best)}. Choose one with {role}= "
            f"(--{role}), or name it {role!r}."
        )
    return best[0]


def find_column(columns: Iterable[Any], name: Any) -> Any:
    """The column that the user means by `name`, forgiving letter case and spaces."""
    columns = list(columns)
    if name in columns:
        return name
    matches = [column for column in columns if simple_name(column) == simple_name(name)]
    if len(matches) != 1:
        raise InputError(f"There is no column {name!r}. The columns are {listed(columns, 20)}.")
    return matches[0]


def _rank(name: Any, role: str) -> int | None:
    simple = simple_name(name)
    spellings = [simple, re.sub(r"(?<=..)(id|name|label|code)$", "", simple)]
    if role == "time":
        spellings[1] = re.sub(r"(?<=...)(utc|ms|s|sec|seconds)$", "", simple)
    for penalty, spelling in enumerate(spellings):
        for rank, names in enumerate(ROLE_NAMES[role]):
            if spelling in names:
                return 2 * rank + penalty
    if role == "weight" and re.search(r"(?:[\W_](?i:count|weight)|[a-z]Count)s?$", str(name)):
        return 2 * len(ROLE_NAMES[role])
    return None
