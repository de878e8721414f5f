"""Scoring the possible choices of a table's sender, receiver and time columns.

One such choice is a "reading". It gets points for its two ends (the sender and the receiver) and
for its time, as listed below. The best reading is taken if both parts have at least `ENOUGH` points
and it leads every other by `MARGIN`. The values of the ends are scored only if no pair of columns
gets points for its names.

    Ends                                               Time
    usual names: from, to             up to 120        usual name: time, date          25 to 40
    names that differ in one word      43 to 49        a period of years                     18
    an actor and a thing: user, item         46        dates; Unix times named so            11
    words that both columns hold       12 to 39        any other period: half, week           9
    numbers that overlap, seldom equal  0 to 15        other Unix times, years, clocks        8
    first in the table, with no rival       +10        a word such as 'time' in the name      7
    a word such as 'from' in one name        +3        sorted; a start; an end       +2, +4, -4
"""

import functools
import itertools
import math
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from lsrem_jax.common.labels import listed
from lsrem_jax.errors import UnclearColumnsError
from lsrem_jax.reading.profiles import Profile, determines
from lsrem_jax.reading.times import TimeOptions, finer_of
from lsrem_jax.tabular import roles
from lsrem_jax.tabular.table import InputTable

ENOUGH, MARGIN = 8, 3
_USUAL_NAMES, _PAIRED_NAMES, _SHARED_WORDS, _USUAL_PLACE = 120, 40, 12, 10
_TIME_KIND_POINTS = {"date": 11, "clock": 8, "unix": 8, "year": 8, None: 0}
_TIME_WORD = re.compile(r".*(?:date|time|stamp)|ts|sec(?:ond)?s?|minute|year|season")
_Pair = tuple[str, str]


class Reading(NamedTuple):
    sender: str
    receiver: str
    time: str
    points: float
    has_ends: bool
    has_time: bool


@dataclass
class Scorer:
    """Scores the `free` columns for the roles that are not `stated`."""

    table: InputTable
    columns: dict[str, Profile]
    free: list[str]
    stated: dict[str, str]
    may_be_modes: bool

    def choose(self, options: TimeOptions) -> tuple[Reading, list[str]]:
        """The clearly best reading, and notes. If there is none, raise `UnclearColumnsError`."""
        times = {x: points for x in self.free if (points := self.time_points(x)) is not None}
        times = {self.stated["time"]: _PAIRED_NAMES} if "time" in self.stated else times
        both = itertools.product(self.ends().items(), sorted(times, key=lambda x: -times[x])[:12])
        ranked = [self._reading(x, ends, t, times[t]) for (x, ends), t in both if t not in x]
        ranked.sort(key=lambda reading: -reading.points)
        if not ranked:
            raise self._question(
                [], [], max(times.values(), default=-1) >= ENOUGH * (len(self.columns) < 3)
            )
        best, notes = ranked[0], []
        close = [x for x in ranked if x.points > best.points - MARGIN]
        for other in (x for x in ranked[1:] if x[:2] == best[:2] and times[x.time] >= ENOUGH):
            names = best.time, other.time
            if {self.columns[x].kind for x in names} != {"date", "clock"}:
                if roles.is_end(other.time) or not (finer := finer_of(self.table, *names, options)):
                    continue
                notes.append(f"{listed(names)} tell the same time; {finer!r} is read.")
                best = best._replace(time=finer)
            close = [x for x in close if x != other]
        if len(close) > 1 or not (best.has_ends and best.has_time):
            raise self._question(ranked, close, best.has_time or not best.has_ends)
        return best, notes

    def ends(self) -> dict[_Pair, float]:
        """The best pairs of columns, with their points as a sender and a receiver."""
        labels = list(itertools.islice(filter(self._is_label, self.free), 60))
        named = [x for x in self.free if roles.direction_in(x) and self.columns[x].kind != "date"]
        usable = dict.fromkeys([*labels, *named, *self._modes])
        sides = [[self.stated[x]] if x in self.stated else usable for x in ("sender", "receiver")]
        pairs, place = list(itertools.product(sides[0], sides[1])), list(self.columns).index
        found = {x: points for x in pairs if (points := self._ends_by_name(*x, labels))}
        for a, b in pairs if not found else ():
            order = roles.direction_in(a) - roles.direction_in(b) or place(b) - place(a)
            is_ordered = order > 0 or sides[0] != sides[1]
            if is_ordered and all(x in labels[:25] or x not in self.free for x in (a, b)):
                found[a, b] = min(self._ends_by_value(a, b), _PAIRED_NAMES - 1)
        return self._without_repeats(found)

    def _without_repeats(self, found: dict[_Pair, float]) -> dict[_Pair, float]:
        """The best pairs of columns, without those that are redundant given another pair.

        A pair is redundant if it names the same nodes again (names beside ids), or holds attributes
        of those nodes (the classes of pupils).
        """
        best = sorted(found, key=lambda x: -found[x] - _USUAL_PLACE * self._are_first(x))[:30]
        for other, pair in itertools.permutations(best[:8], 2):
            own, theirs = ([self.columns[x] for x in ends] for ends in (pair, other))
            if set(pair) & set(other) or other not in found or not determines(theirs, own):
                continue
            is_linked = found[other] >= _PAIRED_NAMES or theirs[0].distinct & theirs[1].distinct
            is_weak = found.get(pair, math.inf) < _PAIRED_NAMES
            is_same = determines(own, theirs)  # one-to-one, as ids and names are
            if is_linked and (best.index(pair) > best.index(other) if is_same else is_weak):
                found.pop(pair, None)
            elif is_weak and not is_same and self._are_first(other):
                found[pair] = min(found[pair], ENOUGH - 1)
        return {pair: found[pair] for pair in best if pair in found}

    @functools.cached_property
    def _modes(self) -> list[str]:
        return roles.mode_columns(self.free) if self.may_be_modes else []

    def _is_label(self, name: str) -> bool:
        column = self.columns[name]
        is_index = column.is_row_number and len(column.column) >= 10
        is_other = is_index or column.is_filler or roles.role_of(name) in ("time", "weight")
        return column.kind in ("whole", "text") and not is_other

    def _ends_by_name(self, a: str, b: str, labels: list[str]) -> float:
        first, second, pairing = self.columns[a], self.columns[b], roles.pairing(a, b)
        ranks = [roles.rank_of(a, "sender"), roles.rank_of(b, "receiver")]
        # An arc runs from tail to head, but a triple 'head, relation, tail' runs the other way.
        if {roles.kind_of(a), roles.kind_of(b)} == {"head", "tail"} and self._has_relation():
            ranks = [roles.rank_of(a, "receiver"), roles.rank_of(b, "sender")]
        ranks = [k if x in self.free else 0 for x, k in zip((a, b), ranks, strict=True)]
        constants, others = first.is_filler + second.is_filler, set(labels) - {a, b}
        if None not in ranks and (constants < 2 or len(others) < 2 or a not in self.free):
            return _USUAL_NAMES - 3 * sum(filter(None, ranks)) - 15 * constants + bool(pairing)
        are_flags = len({*first.sample, *second.sample}) < min(3, len(first.column) / 3)
        if constants == 2 or are_flags:
            return 0
        if pairing and {first.kind, second.kind} <= {"whole", "text"}:
            is_shared = first.kind == "text" and first.distinct & second.distinct
            is_said = pairing.kind == "direction" or (pairing.kind == "side" and is_shared)
            is_series = b.replace("2", "3") in self.columns.keys() - {b}  # as in V1, V2, V3
            if (pairing.identifies or is_said) and not is_series:
                is_sure = pairing.identifies and pairing.kind != "number"
                return _PAIRED_NAMES + 3 * (
                    1 + (pairing.identifies or first.kind == "text") + is_sure
                )
        if [a, b] == self._modes:
            # The data are not two-mode if another column holds the same labels as the actors.
            return (_PAIRED_NAMES + 6) * all(self._ends_by_value(a, x) < ENOUGH for x in others)
        return 0

    def _has_relation(self) -> bool:
        return any(roles.kind_of(x) in ("relation", "rel", "predicate") for x in self.free)

    def _ends_by_value(self, a: str, b: str) -> float:
        first, second = self.columns[a], self.columns[b]
        rows, shared = len(first.texts), len(first.distinct & second.distinct)
        hints = (roles.direction_in(a) > 0, roles.direction_in(b) < 0, roles.pairing(a, b))
        points = 3 * sum(map(bool, hints)) * self.table.has_header
        loops = ((first.texts == second.texts) & (first.texts != "")).sum() if shared else 0
        if shared < min(rows / (8 if first.is_number else 20), 3) or loops > max(0.3 * rows, 2):
            return min(points, 3) - 2 * (
                (first.kind, first.time_kind) != (second.kind, second.time_kind)
            )
        jaccard = shared / len(first.distinct | second.distinct)
        if "text" in (first.kind, second.kind):
            return points + _SHARED_WORDS + max(3 + 2 * math.log2(shared * jaccard), 0)
        is_repeated = 2 < len(second.distinct) <= len(first.distinct) <= rows / 2
        if is_repeated and determines([first], [second]):
            return -_USUAL_PLACE  # two ways to number one thing
        # Any two columns of small numbers overlap, but a sender equals its receiver less often
        # than by chance.
        chance = sum(map(Counter(first.texts[first.texts != ""]).__getitem__, second.texts)) / rows
        points += min(max(6 + 2 * math.log2(jaccard), 0), 5)
        return points + min(max(chance - 3 * loops, 0), 10)

    def time_points(self, name: str) -> float | None:
        """The points of a column as the time, or None if it cannot be that."""
        column, rank, words = self.columns[name], roles.rank_of(name, "time"), roles.words_of(name)
        points = _TIME_KIND_POINTS[column.time_kind]
        is_index = column.is_row_number and self.table.has_header and len(self.columns) > 3
        if rank is not None:
            peers = {x.time_kind for k, x in self.columns.items() if roles.role_of(k) == "time"}
            if rank >= 6:  # the name of a period; a month beside a year scores as the year does
                return 18 if (points or "year" in peers) and not column.is_filler else 9
            # Bare numbers beside a date may be the time, but also a duration or the hour.
            is_bare = column.is_number and not points and "date" in peers
            return 12 if column.is_filler else 28 if is_bare else 40 - 3 * rank
        is_taken = column.is_number and (column.is_filler or roles.role_of(name))
        if is_taken or not column.may_be_time:
            return None
        is_only_start = re.fullmatch("(start|begin)(s|ms)?", "".join(words))
        if is_only_start or any(map(_TIME_WORD.fullmatch, words)):
            points = 11 if column.time_kind == "unix" else points or 7 + 2 * column.is_rising
        elif (column.is_number and words and roles.is_identifier(words[-1])) or is_index:
            return None
        elif not points:
            return 3 * (column.is_rising and not column.is_row_number)
        is_start = any(re.match("start|begin|pickup|depart", word) for word in words)
        return points + 4 * is_start - 4 * roles.is_end(name)

    def _others(self, *used: str) -> dict[str, Profile]:
        """The columns that a reading leaves unexplained."""
        rest = {k: x for k, x in self.columns.items() if k in self.free and k not in used}
        if (first := next(iter(self.columns))) in rest and rest[first].is_row_number:
            del rest[first]
        return {k: x for k, x in rest.items() if not x.is_filler and x.kind != "clock"}

    def _are_first(self, pair: _Pair, time: str | None = None) -> bool:
        """Whether only the time, or a word such as a verb, stands before or between the ends."""
        place, (a, b) = list(self.columns).index, (self.columns[x].distinct for x in pair)
        first, last = sorted(map(place, pair))
        earlier = {k: x for k, x in self._others(*pair).items() if place(k) < last}
        if len(a & b) > len(a | b) / 10:
            earlier = {k: x for k, x in earlier.items() if x.kind != "text"}
        times = [k for k, x in earlier.items() if x.may_be_time and time in (None, k)]
        return len(times) == len(earlier) < 2 and all(place(k) < first for k in times)

    def _are_alone(self, pair: _Pair, time: str) -> bool:
        """Whether no other column of labels rivals a pair that is chosen by position alone."""
        ends, others = [self.columns[x] for x in pair], self._others(*pair, time)
        words = [k for k, x in others.items() if x.kind == "text"]
        if self.table.has_header and any(roles.role_of(x) or x not in self.free for x in pair):
            return False  # beside a sender, any column may be a subject or an amount
        if all(x.is_number for x in ends):
            return not (words and self.table.has_header) or bool(roles.pairing(*pair))
        constants = (x for x in self.columns.values() if x.is_filler and x.sample.size)
        if self.table.has_header and any(constants):
            return False  # the constant column may be the only sender or receiver
        fewest, place = min(len(x.distinct) for x in ends), list(self.columns).index
        ids = [k for k, x in others.items() if x.kind == "whole" and len(x.distinct) > 2 * fewest]
        is_near = (self.table.has_header or place(x) == place(pair[1]) + 1 for x in (*words, *ids))
        return len(words) < 2 and not any(is_near) and fewest >= min(4, len(ends[0].texts) / 10)

    def _reading(self, pair: _Pair, ends: float, time: str, points: float) -> Reading:
        """The reading, with points added for the columns' positions and for having no rival."""
        column, place = self.columns[time], list(self.columns).index
        is_named, time_kinds = ends >= _PAIRED_NAMES, [self.columns[x].time_kind for x in pair]
        rest, is_number = self._others(*pair, time), self.columns[pair[0]].is_number
        others = {k: x for k, x in rest.items() if x.may_be_time}
        earlier = [x for k, x in others.items() if place(k) < place(time)]
        if not is_named and points == ENOUGH and column.time_kind in time_kinds:
            points = 3 * column.is_rising  # ids that look like years
        if not is_named and (is_number or ends < _SHARED_WORDS):
            is_timed = points > ENOUGH or not any(x.kind == "date" for x in others.values())
            if is_timed and self._are_first(pair, time) and self._are_alone(pair, time):
                ends += _USUAL_PLACE
            elif not self.table.has_header and len(rest) - len(others) > 2:
                ends = min(ends, ENOUGH - 1)  # numbers among many columns of words
        is_leading = not self.table.has_header and place(time) < place(pair[0]) and not earlier
        # Unnamed numbers will do if they are sorted, or if no other column could be the time.
        has_time = points >= ENOUGH or (column.is_rising and ends < 2 * _PAIRED_NAMES)
        has_time |= not is_named and (not others or (is_leading and len(others) < 3))
        if not self.table.has_header:  # of two columns of times, the first is the start
            points -= 3 * any(x.time_kind == column.time_kind for x in earlier if x.time_kind)
            points -= 3 * (not points and any(place(k) < place(pair[0]) for k in others))
        return Reading(*pair, time, round(4 * (ends + points)) / 4, ends >= ENOUGH, has_time)

    def _question(self, ranked: list[Reading], close: list[Reading], has_time: bool) -> Exception:
        table, names = self.table, list(self.columns)
        choices = {k: {getattr(x, k) for x in close} for k in Reading._fields[:3]}
        unclear = [role for role in choices if len(choices[role]) > 1]
        problem = f"It is not clear which column of {table.name} has which role"
        if not has_time:
            problem = f"There is no time column in {table.name}, or none that is evidently the time"
        elif not (close and close[0].has_ends):
            problem += ", and there may be no receiver"
        elif len(unclear) == 1:
            among = listed(x for x in names if x in choices[unclear[0]])
            problem += f": the {unclear[0]} could be any of the columns {among}"
        seen = f"Its columns are {listed(names, 20)}" if table.has_header else "It has no header"
        spelled = {x: x if table.has_header else k for k, x in enumerate(names, 1)}
        likely = [x for x in ranked[:6] if x.points >= ranked[0].points - 2 * MARGIN]
        return UnclearColumnsError(
            f"{problem}. {seen}, and its first row is {listed(table.frame.iloc[0])}. Name the "
            "columns with sender=, receiver= and time= (--sender, --receiver, --time), or all in "
            "order with columns= (--columns). For people who took part together, pass "
            "participants= (--participants).",
            tuple({role: spelled[getattr(x, role)] for role in choices} for x in likely),
        )
