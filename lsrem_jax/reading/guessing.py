"""The roles of columns that have no telling name, judged by their values."""

import itertools
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import label_key, listed
from lsrem_jax.errors import InputError
from lsrem_jax.network.time.axis import calendar_layout
from lsrem_jax.network.time.dates import looks_like_dates
from lsrem_jax.reading.times import is_clock
from lsrem_jax.tabular.numbers import as_texts, is_missing, is_numeric
from lsrem_jax.tabular.roles import are_twins, direction_in, simple_name
from lsrem_jax.tabular.table import InputTable

_Pair = tuple[str, str]
_START = re.compile("start|begin")


@dataclass
class Profile:
    """What the first rows of a column look like."""

    column: pd.Series

    @cached_property
    def texts(self) -> pd.Series:
        texts = self.column.astype("str").str.strip().where(self.column.notna(), "")
        whole = {x: label_key(x) for x in texts.unique() if x.endswith("0") or "e+" in x}
        return texts.map(lambda x: whole.get(x, x)) if whole else texts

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
        if texts.str.fullmatch(r"[+-]?\d+").all():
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

    def determines(self, other: "Profile") -> bool:
        """Whether each of this column's values always comes with the same value of `other`."""
        return len(set(zip(self.texts, other.texts, strict=True))) == self.texts.nunique()


class Overlap(NamedTuple):
    """How far two columns draw on the same labels.

    Any two columns of small numbers overlap. What marks a sender and a receiver is that they are
    equal in fewer rows (`loops`) than chance would have it (`expected`).
    """

    shared: int
    score: float
    loops: int
    expected: float
    are_numbers: bool

    @classmethod
    def of(cls, a: Profile, b: Profile) -> "Overlap":
        shared = len(a.distinct & b.distinct)
        expected = (a.texts.value_counts() * b.texts.value_counts()).drop("", errors="ignore").sum()
        loops = int(((a.texts == b.texts) & (a.texts != "")).sum())
        score = 0.0 if loops > 0.9 * len(a.texts) else shared**2 / len(a.distinct | b.distinct)
        return cls(shared, score, loops, expected / len(a.texts), a.kind == b.kind == "whole")

    @property
    def is_possible(self) -> bool:
        by_chance = self.are_numbers and (self.shared < 3 or self.loops > self.expected / 3)
        return self.score > 0 and not by_chance

    @property
    def is_evident(self) -> bool:
        return self.is_possible and (not self.are_numbers or self.expected >= 3)


def guess_roles(
    table: InputTable, found: dict[str, str], free: dict[str, Profile], weighted: bool
) -> list[str]:
    """Fill in the roles that `found` lacks. Returns the columns with an equal claim to the time."""

    def refuse(problem: str) -> NoReturn:
        advice = "Name them with sender=, receiver= and time= (--sender, --receiver, --time)"
        seen = f"its columns are {listed(table.frame.columns, 20)}"
        if not table.has_header:
            advice = "Name the columns in order, as in columns='time,sender,receiver' (--columns)"
            seen = "it has no header"
        raise InputError(
            f"{problem}: {seen}, and its first row is {listed(table.frame.iloc[0])}. {advice}."
        )

    unclear = f"It is not clear which column of {table.name} is"
    timeless = f"There is no time column in {table.name}, or none that is evidently the time"
    names = [x for x in free if free[x].kind != "empty" and not free[x].distinct <= {"+", "-"}]
    needed = len({"sender", "receiver", "time"} - set(found))
    if "time" not in found and (len(free) < needed or not any(free[x].may_be_time for x in names)):
        refuse(timeless)
    if len(names) > needed and _numbers_the_rows(names, free):
        if not table.has_header and not any(free[x].is_stamp for x in names[1:]) and needed > 2:
            refuse(f"{unclear} the time, since the first may number the rows")
        names = names[1:]
    ends = [role for role in ("sender", "receiver") if role not in found]
    strict = table.has_header
    if len(ends) == 1:
        labels = [x for x in names if free[x].kind in ("whole", "text")]
        if "time" not in found:
            labels = [x for x in labels if not free[x].is_stamp]
        known = Profile(table.column(found.get("sender") or found["receiver"]).iloc[:20_000])
        alike = [
            x for x in labels if free[x].kind == known.kind and free[x].distinct & known.distinct
        ]
        if len(alike) != 1 or (table.has_header and known.kind != "text"):
            refuse(f"{unclear} the {ends[0]}")
        found[ends[0]], strict = alike[0], False
    elif ends:
        pair = _guess_pair(names, free, "time" in found, table.has_header)
        if pair is None:
            refuse(f"{unclear} the sender, which the receiver and which the time")
        found["sender"], found["receiver"] = sorted(pair, key=direction_in, reverse=True)
        strict &= not free[pair[0]].distinct & free[pair[1]].distinct
    places, rivals = list(table.frame.columns), []
    rest = [x for x in names if x not in found.values() and free[x].may_be_time]
    if "time" not in found:
        before = [x for x in rest if places.index(x) < places.index(found["sender"])]
        times = _guess_time(rest, free, before, strict)
        if not times:
            refuse(timeless if strict else f"{unclear} the time")
        found["time"], *rivals = times
    after = places[max(places.index(found[end]) for end in ("sender", "receiver")) :]
    rest = [x for x in rest if x != found["time"] and free[x].is_number and x in after]
    if weighted and "weight" not in found and rest:
        is_between = places.index(rest[0]) == places.index(found["time"]) - 1
        time = Profile(table.column(found["time"]).iloc[:20_000])
        is_time = free[rest[0]].is_stamp or _ends_a_spell(free[rest[0]], time)
        is_filler = not (free[rest[0]].numbers > 0).any()
        if not is_filler and (not is_time if len(rest) == 1 else is_between):
            found["weight"] = rest[0]
    return rivals


def _numbers_the_rows(names: list[str], free: dict[str, Profile]) -> bool:
    """In a short file, the senders or the times may happen to run 1, 2, 3 as well."""
    if not free[names[0]].is_row_number or _START.match(simple_name(names[0])):
        return False
    a, b, c = (free[name] for name in [*names, names[-1]][:3])
    return not (a.distinct == b.distinct != c.distinct and Overlap.of(a, b).is_possible)


def _ends_a_spell(end: Profile, start: Profile) -> bool:
    """Whether a column is a second time, as in 'i j start end', and so no weight."""
    if not start.is_number or len(end.numbers) != len(start.numbers) or len(end.numbers) < 10:
        return False
    if end.is_constant or start.is_constant or (end.numbers < start.numbers).any():
        return False
    return np.corrcoef(end.numbers, start.numbers)[0, 1] > 0.95


def _guess_pair(
    names: list[str], free: dict[str, Profile], timed: bool, has_header: bool
) -> _Pair | None:
    """The two columns whose labels overlap clearly more than any others', or else the usual two."""

    def leaves_a_time(pair: _Pair) -> bool:
        """Among numbers, no file has its time between the sender and the receiver."""
        first, last = map(names.index, pair)
        between = names[first + 1 : last] if free[pair[0]].kind == "text" else []
        others = [*names[:first], *between, *names[last + 1 :]]
        return timed or any(free[x].may_be_time for x in others)

    labels = [x for x in names if free[x].kind in ("whole", "text")][:20]
    pairs = [pair for pair in itertools.combinations(labels, 2) if leaves_a_time(pair)]
    twins = [pair for pair in pairs if has_header and are_twins(*pair)]
    usual = twins[0] if len(twins) == 1 else _usual_pair(names, free, timed)
    overlaps = {pair: Overlap.of(free[pair[0]], free[pair[1]]) for pair in pairs}
    own = overlaps[usual].score if usual in overlaps else 0.0

    def describes_usual(pair: _Pair) -> bool:
        """As the classes of two pupils do."""
        ends = zip(usual or (), pair, strict=False)
        return sum(a != b and free[a].determines(free[b]) for a, b in ends) == 2

    rivals = [x for x in pairs if x != usual and overlaps[x].is_possible]
    rivals = [x for x in rivals if not (own and describes_usual(x))]
    rivals.sort(key=lambda pair: -overlaps[pair].score)
    top, second, *_ = *(overlaps[pair].score for pair in rivals), 0.0, 0.0
    if top > 2 * own:
        first, last = map(names.index, rivals[0])
        is_verb = any(free[x].kind == "text" for x in (*(usual or ()), *names[first:last]))
        is_clear = top >= 2 * second and (is_verb or overlaps[rivals[0]].is_evident)
        return rivals[0] if is_clear and not describes_usual(rivals[0]) else None
    if usual is None or usual not in overlaps or [usual] == twins:
        return usual
    others = [x for x in labels if x not in usual and not free[x].is_constant]
    words = [x for x in others if free[x].kind == "text"]
    a, b = (free[x] for x in usual)
    if own and not overlaps[usual].are_numbers:
        return None if any(2 * overlaps[x].score > own for x in rivals) else usual
    if words and overlaps[usual].are_numbers:  # perhaps two ways to number one thing
        repeats = 1 < len(a.distinct) <= len(a.texts) / 2 and len(b.distinct) > 2
        if (repeats and a.determines(b)) or (has_header and not overlaps[usual].is_evident):
            return None
    elif not overlaps[usual].are_numbers:  # two modes, or a subject and its verb
        near = others if has_header else names[names.index(usual[1]) + 1 :][:1]
        fewest = min(len(a.distinct), len(b.distinct))
        counts = [x for x in others if not free[x].is_stamp and (timed or x != names[-1])]
        if any(x in words or (x in counts and len(free[x].distinct) > 2 * fewest) for x in near):
            return None
    return usual


def _usual_pair(names: list[str], free: dict[str, Profile], timed: bool) -> _Pair | None:
    """The ends as most files have them: neighbours, either first or after the time."""
    pairs = []
    for pair in list(itertools.pairwise(names))[: 3 if _dated_first(names, free) else 2]:
        kinds = {free[x].kind for x in pair}
        earlier = names[: names.index(pair[0])]
        has_time = timed or any(free[x].may_be_time for x in names if x not in pair)
        if kinds <= {"whole", "text"} and has_time and all(free[x].may_be_time for x in earlier):
            pairs.append(pair)
    if len(pairs) < 2:
        return pairs[0] if pairs else None

    def evidence(pair: _Pair) -> tuple[bool, float, int]:
        a, b = (free[name] for name in pair)
        overlap = len(a.distinct & b.distinct) / len(a.distinct | b.distinct)
        alike = overlap > 0 or (a.kind == b.kind and a.is_stamp == b.is_stamp)
        return alike, overlap, int((a.texts == b.texts).sum())

    first, second = pairs[:2]
    (alike_1, overlap_1, loops_1), (alike_2, overlap_2, loops_2) = evidence(first), evidence(second)
    if alike_1 != alike_2:
        return first if alike_1 else second
    time_last, time_first = free[second[1]], free[first[0]]
    is_timed_later = any(free[x].is_stamp for x in names[3:])
    if is_timed_later and not (time_first.is_rising or time_first.is_stamp):
        return first  # the first column is neither the time nor a running number
    votes = {
        *([first] if overlap_1 > 2 * overlap_2 else [second] if overlap_2 > 2 * overlap_1 else []),
        *([first] if loops_1 == 0 and loops_2 > 2 else []),
        *([second] if loops_2 == 0 and loops_1 > 2 and overlap_2 > 0.1 else []),
    }
    if time_last.is_rising and not time_first.is_rising and len(time_last.numbers) > 5:
        votes.add(first)
    return votes.pop() if len(votes) == 1 else None


def _dated_first(names: list[str], free: dict[str, Profile]) -> bool:
    return [free[name].kind for name in names[:2]] == ["date", "clock"]


def _guess_time(
    names: list[str], free: dict[str, Profile], before: list[str], strict: bool
) -> list[str]:
    """Under a header only evident times will do, as a column of numbers may be a count."""
    starts = [x for x in names if _START.match(simple_name(x))]
    stamps = [x for x in names if free[x].kind == "date"] or [x for x in names if free[x].is_stamp]
    if starts or stamps or strict:
        return starts or (stamps if strict else stamps[:1])
    varying = [x for x in names if not free[x].is_constant] or names
    rising = [x for x in names if free[x].is_rising]
    return next((x for x in (before, varying, rising) if len(x) == 1), [])
