"""The names that people give to the columns of senders, receivers, times and so on."""

import functools
import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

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
_IDENTIFIERS = (
    f"{_ACTORS} {_THINGS} id name code label node team station address addr account ip host email "
    "phone screenname username country state city iso airport zone wallet agent individual"
)
# A name with one of these words is that of a measurement: neither a node nor a number of events.
_MEASURE = re.compile(r"(word|char|token|byte|like|follower|score|goal|point|pt|rank|year|age)s?")
# Pairs of words by which the names of a sender and a receiver column may differ. Those of the kind
# "direction" are reliable. The others have further uses, as in 'home_score' or 'dose1'.
_OPPOSITES = (
    (
        "direction",
        "from source src sender sending origin orig exporter citing caller calling payer",
        "to target tgt dst dest destination receiver receiving recipient importer cited callee "
        "called payee",
    ),
    ("side", "home white", "away visitor visiting road black"),
    ("side", "winner winning w seller", "loser losing l buyer"),
    ("side", "start begin pickup pu departure dep", "end stop dropoff do arrival arr return"),
    *(("number", *marks) for marks in ("12", "01", "ab", "ij", "xy", "od")),
)
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+")


class Pairing(NamedTuple):
    """How two column names that differ in one word are related.

    `kind` is the word's kind in `_OPPOSITES`. `identifies` is True if the rest of the name suggests
    a node, as 'team' or 'id' does.
    """

    kind: str
    identifies: bool


def simple_name(name: Any) -> str:
    """A column's name in lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def role_of(
    name: Any, roles: Iterable[str] = ("sender", "receiver", "time", "weight")
) -> str | None:
    """The first of `roles` for which `name` is a usual name."""
    return next((role for role in roles if rank_of(name, role) is not None), None)


def find_role(columns: Iterable[Any], role: str) -> Any | None:
    """The column with a usual name for `role`, or None; two equally good ones are an error.

    The roles are sender, receiver, time, weight, node, enter, leave and exposure.
    """
    ranks = {name: rank for name in columns if (rank := rank_of(name, role)) is not None}
    best = [name for name, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) > 1:
        raise InputError(
            f"The {role} could be any of the columns {listed(best)}. Choose one with {role}= "
            f"(--{role}), or name it {role!r}."
        )
    return best[0] if best else None


@functools.lru_cache(4096)
def words_of(name: str) -> tuple[str, ...]:
    """The words of a name such as 'Start Time [s]', 'from_id' or 'PULocationID', in lower case."""
    return tuple(word.casefold() for word in _WORDS.findall(name))


def pairing(sender: str, receiver: str) -> Pairing | None:
    """The `Pairing` of names such as 'from_x' and 'to_x', or 'HomeTeam' and 'AwayTeam', or None."""
    words = list(itertools.zip_longest(words_of(sender), words_of(receiver), fillvalue=""))
    if len(differing := [(x, y) for x, y in words if x != y]) != 1:
        return None
    ((first, second),) = differing
    for kind, left, right in _OPPOSITES:
        for word in (x for x in left.split() if x in first):
            # Words may run together, as in 'hometeam' and 'usera'.
            before, _, after = first.rpartition(word)
            is_word = len(word) > 2 or first == word or is_identifier(first.removesuffix(word))
            if is_word and any(before + x + after == second for x in right.split()):
                shared = [x if x == y else before + after for x, y in words]
                rest = next(filter(None, reversed(shared)), "")
                is_bare = not rest and kind != "number" and word not in ("start", "begin")
                found = Pairing(kind, is_bare or is_identifier(rest))
                return None if _MEASURE.fullmatch(rest) else found
    return None


def is_identifier(word: str) -> bool:
    """Whether a name that ends with this word is that of a node, and not of a measurement."""
    return word in _IDENTIFIERS.split()


def is_end(name: str) -> bool:
    """Whether a name suits the end of a spell."""
    return any(
        re.fullmatch("end(ed|time|date)?|stop|until|terminus|offset", x) for x in words_of(name)
    )


def direction_in(name: str) -> int:
    """1 if the name or a word in it means a sender ('From account'), -1 a receiver, else 0."""
    roles = {role_of(name), *(role_of(word) for word in words_of(name) if len(word) > 1)}
    return ("sender" in roles) - ("receiver" in roles)


def kind_of(name: str) -> str:
    """What a column lists: 'user' for 'User ID', 'users', 'user_id:token' and 'u'."""
    stem = simple_name(name.partition(":")[0] or name)
    stem = re.sub(r"(?<=.)(ids?|idx|name|title|label|code|key|no|number)$", "", stem)
    if stem.removesuffix("s") in f"{_ACTORS} {_THINGS}".split():
        return stem.removesuffix("s")
    return {"u": "user", "i": "item"}.get(stem, stem)


def mode_columns(columns: Iterable[str]) -> list[str]:
    """The columns [actors, things] of two-mode data, such as users and items, or else [].

    There must be exactly one of each, and no other column whose name suggests a partner.
    """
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
    """The column that the user means by `name`, ignoring letter case, spaces and punctuation."""
    columns = list(columns)
    if name in columns:
        return name
    matches = [column for column in columns if simple_name(column) == simple_name(name)]
    if len(matches) != 1:
        raise InputError(f"There is no column {name!r}. The columns are {listed(columns, 20)}.")
    return matches[0]


@functools.lru_cache(1 << 16)
def rank_of(name: Any, role: str) -> int | None:
    """0 for the most usual name of a role, more for the others, and None for any other name."""
    simple = simple_name(name)
    spellings = [simple, re.sub(r"(?<=..)(id|name|label|code)$", "", simple)]
    if role == "time":
        spellings[1] = re.sub(r"(?<=...)(utc|ms|s|sec|seconds)$", "", simple)
    for penalty, spelling in enumerate(spellings):
        for rank, names in enumerate(ROLE_NAMES[role]):
            if spelling in names:
                return 2 * rank + penalty
    if role == "weight" and re.search(r"(?:[\W_](?i:count|weight)|[a-z]Count)s?$", str(name)):
        is_measure = any(map(_MEASURE.fullmatch, words_of(str(name))))
        return None if is_measure else 2 * len(ROLE_NAMES[role])
    return None
