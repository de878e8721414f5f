"""The names that people give to the columns of senders, receivers, times and so on."""

import re
from collections.abc import Iterable
from typing import Any

from lsrem_jax.common.labels import listed
from lsrem_jax.errors import InputError

# Within a role, the names on an earlier line win over those on a later one.
ROLE_NAMES: dict[str, tuple[tuple[str, ...], ...]] = {
    role: tuple(tuple(line.split()) for line in lines)
    for role, lines in {
        "sender": (
            "sender",
            "source src from actor1 node1 origin exporter citing caller ego tail fromnode "
            "sourcenode id1 user1 person1 nodea nodei",
            "i u",
            "senders",
        ),
        "receiver": (
            "receiver",
            "target dst dest tgt to actor2 node2 destination recipient reciever importer cited "
            "callee alter head tonode targetnode id2 user2 person2 nodeb nodej",
            "j v",
            "receivers recipients",
        ),
        "time": (
            "time",
            "timestamp datetime ts t unixtime unixts epoch when eventtime createdat sentat onset "
            "timeset timestamps timeinterval",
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
# Who acts, and on what, in two-mode data.
_ACTORS = (
    "user customer client buyer shopper visitor viewer reader listener author editor reviewer "
    "person participant attendee member student actor director player voter legislator donor "
    "investor inventor developer contributor patient session basket"
)
_THINGS = (
    "item product asin sku movie film book song track artist video game page article paper "
    "publication document patent bill post thread topic subreddit forum tag hashtag repo "
    "repository project course meeting event group club committee board company firm venue "
    "location place business shop store merchant poi hotel restaurant app problem exercise"
)
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+")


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
    best = best_named(columns, role)
    if len(best) > 1:
        raise unclear_role(role, best)
    return best[0] if best else None


def best_named(columns: Iterable[Any], role: str) -> list[Any]:
    """The columns whose names suit `role` best."""
    ranked = [(rank, name) for name in columns if (rank := _rank(name, role)) is not None]
    return [name for rank, name in ranked if rank == min(rank for rank, _ in ranked)]


def unclear_role(role: str, columns: list[Any]) -> InputError:
    return InputError(
        f"The {role} could be any of the columns {listed(columns)}. Choose one with {role}= "
        f"(--{role}), or name it {role!r}."
    )


def are_twins(first: str, second: str) -> bool:
    """Whether two names differ as 'user_a' and 'user_b', or 'p1' and 'p2', do."""
    a, b = simple_name(first), simple_name(second)
    differences = [x + y for x, y in zip(a, b, strict=False) if x != y]
    return len(a) == len(b) and differences in (["ab"], ["12"], ["01"], ["ij"], ["xy"])


def direction_in(name: str) -> int:
    """1 if a word of the name stands for a sender, as in 'From account'; -1 for a receiver."""
    roles = {role_of(word) for word in _WORDS.findall(name) if len(word) > 1}
    return ("sender" in roles) - ("receiver" in roles)


def kind_of(name: str) -> str:
    """What a column lists: 'user' for 'User ID', 'users', 'user_id:token' and 'u'."""
    stem = simple_name(name.partition(":")[0] or name)
    stem = re.sub(r"(?<=.)(ids?|idx|name|title|label|code|key|no|number)$", "", stem)
    if stem.removesuffix("s") in f"{_ACTORS} {_THINGS}".split():
        return stem.removesuffix("s")
    return {"u": "user", "i": "item"}.get(stem, stem)


def mode_columns(columns: Iterable[str]) -> list[str]:
    """The one column of actors and the one of things, if no name suggests other partners."""
    kinds = {name: kind_of(name) for name in columns}
    actors, things = ([x for x in kinds if kinds[x] in y.split()] for y in (_ACTORS, _THINGS))
    things = [x for x in things if kinds[x] != "event" or len(kinds) < 4]  # may number the rows
    if len(actors) != 1 or len(things) != 1:
        return []
    partners = (kinds[actors[0]], "partner", "friend", "contact", "peer")
    for name in kinds.keys() - {*actors, *things}:
        if role_of(name) in ("sender", "receiver") or kinds[name].endswith(partners):
            return []
    return [*actors, *things]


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
