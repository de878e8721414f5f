"""Evaluate a term on a grid of cells or at given instants, as numeric columns or as groups."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import compress
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from lsrem_jax.common.memory import require_memory
from lsrem_jax.effects.covariates.covariate import Covariate, as_text, recode
from lsrem_jax.effects.formula.syntax import (
    GROUPINGS,
    HISTORY,
    NODE_FUNCTIONS,
    PRODUCT,
    Term,
    label,
    option,
)
from lsrem_jax.effects.grids import EvaluationPoints, PairGrid, first_at_risk, moments
from lsrem_jax.effects.interval_times import middles
from lsrem_jax.effects.specification import Learned
from lsrem_jax.errors import InputError

MAX_COLUMNS = 5000

End = Literal["sender", "receiver"] | None


class Numbers(NamedTuple):
    """Numeric columns, with `values` of shape (column, *points). They may be NaN if not at risk.

    Attributes:
        firsts: For each column, how many of its categorical variables are at their first level.
        variables: The number of variables in the product.
        categories: How many of those are categorical.
    """

    labels: tuple[str, ...]
    values: np.ndarray
    firsts: tuple[int, ...] = (0,)
    variables: int = 1
    categories: int = 0

    @property
    def is_interaction(self) -> bool:
        return self.variables > 1 and self.categories > 0

    def where(self, wanted: Sequence[bool]) -> "Numbers":
        if all(wanted):
            return self
        labels, firsts = (tuple(compress(x, wanted)) for x in (self.labels, self.firsts))
        return self._replace(labels=labels, values=self.values[np.array(wanted)], firsts=firsts)

    def contrasts(self) -> "Numbers":
        """The treatment contrasts: the columns in which no category is at its first level."""
        return self.where([count == 0 for count in self.firsts])


class Groups(NamedTuple):
    """A categorical value, as integer codes into `levels`, with -1 for missing.

    `ends` has one array of codes or, for `node(x)`, one for each of the two nodes.
    """

    levels: tuple[str, ...]
    ends: tuple[np.ndarray, ...]


Value = TypeVar("Value", bound=Numbers | Groups)


def require_columns(count: int, shape: tuple[int, ...], term: Term) -> None:
    require_memory(
        8 * (2 * count + 2) * math.prod(shape),
        f"The term {term}",
        "Use fewer nodes, longer intervals or a simpler term.",
    )


@dataclass
class Evaluator:
    """Evaluates the term `whole`, or parts of it, at `points`.

    Levels and scales are read from `learned`. Any that are missing are computed and stored there.
    """

    whole: Term
    points: EvaluationPoints
    covariates: dict[str, Covariate]
    learned: Learned = field(default_factory=Learned)

    def error(self, message: str) -> InputError:
        return InputError(f"In the term {self.whole}: {message}")

    def constant(self, label: str, value: float) -> InputError:
        return self.error(
            f"{label} is constant ({value:g}) in the cells at risk, so it is confounded with "
            "the intercept. Drop it."
        )

    def numbers(self, term: Term) -> Numbers:
        """A term's columns. A lone category drops its first level; an interaction drops none."""
        numbers = self._all_levels(term, None)
        return numbers if numbers.is_interaction else numbers.contrasts()

    def number(self, term: Term, end: End = None) -> np.ndarray:
        """The one column of a numeric term."""
        value = self._value(term, end)
        if isinstance(value, Groups):
            words = _not_numbers(value.levels) or ["a category"]
            raise self.error(f"{term} must be numeric, but it holds {words[0]!r}.")
        value = value.contrasts()
        if len(value.labels) != 1:
            raise self.error(f"{term} must be one column of numbers, but it has categories.")
        return value.values[0]

    def groups(self, term: Term, end: End = None) -> Groups:
        """A term as categories; a product gives their combinations."""
        if not term.is_covariate and term.name == PRODUCT:
            return self.crossed(term.arguments, end)
        if end is not None and isinstance(self.points, PairGrid):
            return self._from_nodes(Evaluator.groups, term, end, self.points)
        value = self._value(term, end)
        if isinstance(value, Groups):
            return value
        value = value.contrasts()
        if len(value.labels) != 1:
            raise self.error(f"{term} has several columns, so it cannot form groups.")
        known = np.isfinite(value.values[0])
        distinct = np.unique(value.values[0][known])
        codes = np.where(known, np.searchsorted(distinct, value.values[0]), -1)
        return Groups(tuple(map(as_text, distinct.tolist())), (codes,))

    def crossed(self, terms: tuple[Term, ...], end: End = None) -> Groups:
        return reduce(self._cross, (self.groups(term, end) for term in terms))

    def levels(self, key: str, groups: Groups) -> list[str]:
        """The levels that were at risk when the design was first built."""
        if key not in self.learned.levels:
            seen = [codes[self.points.risk(codes.shape) > 0] for codes in groups.ends]
            codes = np.unique(np.concatenate(seen))
            self.learned.levels[key] = [groups.levels[code] for code in codes[codes >= 0]]
        return self.learned.levels[key]

    def _cross(self, first: Groups, second: Groups) -> Groups:
        if len(first.ends) == len(second.ends) == 2:
            pairs = list(zip(first.ends, second.ends, strict=True))
        else:
            pairs = [(a, b) for a in first.ends for b in second.ends]
        require_columns(2, np.broadcast_shapes(*(codes.shape for codes in pairs[0])), self.whole)
        width = len(second.levels)
        joint = [np.where((a < 0) | (b < 0), -1, a.astype(np.int64) * width + b) for a, b in pairs]
        used = np.unique(np.concatenate([codes[codes >= 0] for codes in joint]))
        require_columns(10, used.shape, self.whole)
        levels = (f"{first.levels[c // width]}:{second.levels[c % width]}" for c in used.tolist())
        ends = (np.where(codes < 0, -1, np.searchsorted(used, codes)) for codes in joint)
        return Groups(tuple(levels), tuple(ends))

    def _all_levels(self, term: Term, end: End) -> Numbers:
        value = self._value(term, end)
        return value if isinstance(value, Numbers) else self._indicators(term, value)

    def _value(self, term: Term, end: End) -> Numbers | Groups:
        name = term.name
        if end is not None and isinstance(self.points, PairGrid):
            return self._from_nodes(Evaluator._value, term, end, self.points)
        if term.is_covariate:
            return self._covariate(self.covariates[name], end)
        if name == PRODUCT:
            return reduce(self._times, (self._all_levels(part, end) for part in term.arguments))
        if name == "factor":
            return self.groups(term.arguments[0], end)
        if name in ("log", "log1p"):
            return self._logarithm(term, end)
        if end is not None:
            raise self.error(
                f"{term} is not a covariate of a node. A column of that name is written `{name}`."
            )
        if name in HISTORY:
            return _column(term, self._statistic(term))
        if name == "time":
            return _column(term, middles(self.points.network)[self.points.interval])
        one_sided = name in ("sender", "receiver") or option(term, "absolute") is False
        if one_sided and not self.points.network.directed:
            raise self.error(
                f"{term} has no meaning in an undirected network. Use node(x) for the sum over "
                "the two nodes, same(x), difference(x) or pair(x)."
            )
        if name in GROUPINGS and not term.arguments:
            return self._identity(name)
        assert name in NODE_FUNCTIONS
        return self._of_nodes(term)

    def _from_nodes(
        self,
        method: Callable[["Evaluator", Term, End], Value],
        term: Term,
        end: End,
        pairs: PairGrid,
    ) -> Value:
        """Evaluate a node term for the senders or the receivers of `pairs`.

        It is computed and checked once for all nodes, cached, and then indexed.
        """
        shared, key = pairs.grid.shared, (method.__name__, term, end)
        if key not in shared:
            shared[key] = method(replace(self, points=pairs.grid), term, end)
        nodes = (pairs.sender if end == "sender" else pairs.receiver).ravel()

        def picked(array: np.ndarray) -> np.ndarray:
            return array.reshape(*array.shape[:-2], -1).take(nodes, axis=-1)[..., None]

        if isinstance(shared[key], Numbers):
            return shared[key]._replace(values=picked(shared[key].values))
        return shared[key]._replace(ends=tuple(map(picked, shared[key].ends)))

    def _covariate(self, covariate: Covariate, end: End) -> Numbers | Groups:
        name, points = covariate.name, self.points
        if covariate.scope == "node" and end is None:
            term = Term(name, is_covariate=True)
            first = (
                f"sender({term}), receiver({term})" if points.network.directed else f"node({term})"
            )
            raise self.error(
                f"{name!r} is a covariate of nodes. Write {first}, same({term}) or "
                f"difference({term})."
            )
        if covariate.scope != "node" and end is not None:
            scope = "global" if covariate.scope == "global" else "given per dyad"
            raise self.error(f"{name!r} is {scope}, where a covariate of nodes is needed.")
        i, j = points.sender, points.receiver
        if covariate.scope == "dyad":
            i, j = (np.minimum(i, j), np.maximum(i, j)) if covariate.symmetric else (i, j)
            keys = i * points.network.shape[1] + j
        else:
            keys = {"sender": i, "receiver": j, None: np.zeros((1,) * i.ndim, np.int64)}[end]
        values = points.covariate(covariate, keys)
        missing = ~np.isfinite(values) if covariate.levels is None else values < 0
        if where := first_at_risk(points, missing):
            advice = " For a dyad table, see fill= and symmetric= of effects.Covariates."
            raise self.error(
                f"the covariate {name!r} has no value for {where}, which is at risk. Add the "
                "value, or leave those cells out." + advice * (covariate.scope == "dyad")
            )
        if covariate.levels is None:
            return Numbers((name,), values[None])
        return Groups(covariate.levels, (values,))

    def _logarithm(self, term: Term, end: End) -> Numbers:
        values = self.number(term.arguments[0], end)
        floor, function = (0, np.log) if term.name == "log" else (-1, np.log1p)
        if where := first_at_risk(self.points, values <= floor):
            advice = " For values that can be zero, use log1p()." * (floor == 0)
            raise self.error(f"{term.arguments[0]} is not above {floor} for {where}.{advice}")
        return _column(term, function(np.where(values > floor, values, np.nan)))

    def _statistic(self, term: Term) -> np.ndarray:
        values, scale = self.points.statistic(term), option(term, "scale")
        if scale == "log1p":
            if (values <= -1).any():
                raise self.error("scale='log1p' needs a response that is not negative.")
            return np.log1p(values)
        if scale == "standard":
            if str(term) not in self.learned.statistics:
                centre, spread = moments(values, self.points.risk(values.shape))
                self.learned.statistics[str(term)] = [centre, spread or 1.0]
            centre, spread = self.learned.statistics[str(term)]
            return (values - centre) / spread
        return values

    def _identity(self, name: str) -> Groups:
        points = self.points
        if name == "interval":
            return Groups(tuple(map(str, points.network.intervals)), (points.interval,))
        nodes = tuple(map(as_text, points.network.nodes))
        if name == "dyad":
            return self._pair(Groups(nodes, (points.sender,)), Groups(nodes, (points.receiver,)))
        ends = {"sender": (points.sender,), "receiver": (points.receiver,)}
        return Groups(nodes, ends.get(name, (points.sender, points.receiver)))

    def _pair(self, first: Groups, second: Groups) -> Groups:
        if not self.points.network.directed:
            levels = tuple(sorted({*first.levels, *second.levels}))
            a, b = (recode(side.ends[0], side.levels, levels) for side in (first, second))
            first, second = Groups(levels, (np.minimum(a, b),)), Groups(levels, (np.maximum(a, b),))
        return self._cross(first, second)

    def _of_nodes(self, term: Term) -> Numbers | Groups:
        name, (inner,) = term.name, term.arguments
        if name == "difference":
            gap = self.number(inner, "sender") - self.number(inner, "receiver")
            return _column(term, np.abs(gap) if option(term, "absolute", True) else gap)
        if name == "pair":
            return self._pair(self.groups(inner, "sender"), self.groups(inner, "receiver"))
        if name == "same":
            first, second = self.groups(inner, "sender"), self.groups(inner, "receiver")
            a, b = first.ends[0], second.ends[0]
            require_columns(1, np.broadcast_shapes(a.shape, b.shape), self.whole)
            equal = a == recode(b, second.levels, first.levels)
            return _column(term, np.where((a < 0) | (b < 0), np.nan, equal))
        value = self._value(inner, "receiver" if name == "receiver" else "sender")
        if isinstance(value, Groups):
            if name != "node":
                return value
            other = self.groups(inner, "receiver")
            levels = tuple(dict.fromkeys([*value.levels, *other.levels]))
            return Groups(levels, (value.ends[0], recode(other.ends[0], other.levels, levels)))
        values = value.values
        if name == "node":
            other_values = self._all_levels(inner, "receiver").values
            require_columns(1, np.broadcast_shapes(values.shape, other_values.shape), self.whole)
            values = values + other_values
        return value._replace(labels=tuple(f"{name}({x})" for x in value.labels), values=values)

    def _indicators(self, term: Term, groups: Groups) -> Numbers:
        levels = self.levels(str(term), groups)
        words = _not_numbers(levels)
        if 0 < 4 * len(words) <= len(levels) - len(words) and _is_plain_column(term):
            raise self.error(
                f"{term} holds numbers but also {words[0]!r}. Correct the table or, if these are "
                f"categories, write factor({term})."
            )
        if len(levels) < 2:
            raise self.error(f"{term} is constant: it has one level in the cells at risk.")
        self._require_width(len(levels) - 1)
        shape = np.broadcast_shapes(*(codes.shape for codes in groups.ends))
        require_columns(len(levels), shape, self.whole)
        values = np.zeros((len(levels), *shape))
        for given in groups.ends:
            codes = recode(given, groups.levels, levels)
            if where := first_at_risk(self.points, codes < 0):
                raise self.error(
                    f"{term} has a level for {where} that the fit has not seen, so there is no "
                    "coefficient for it. With random(), a new level has an effect of zero."
                )
            for code, column in enumerate(values):
                column += np.where(codes < 0, np.nan, codes == code)
        labels = tuple(f"{label(term)}[{level}]" for level in levels)
        return Numbers(labels, values, (1, *[0] * (len(levels) - 1)), categories=1)

    def _times(self, first: Numbers, second: Numbers) -> Numbers:
        width = len(first.labels) * len(second.labels)
        self._require_width(first.firsts.count(0) * second.firsts.count(0))
        shape = np.broadcast_shapes(first.values.shape[1:], second.values.shape[1:])
        require_columns(width, shape, self.whole)
        with np.errstate(over="ignore", invalid="ignore"):
            values = (first.values[:, None] * second.values[None]).reshape(width, *shape)
        if where := first_at_risk(self.points, ~np.isfinite(np.abs(values).max(axis=0))):
            raise self.error(f"the product is too large for floating point, for {where}.")
        return Numbers(
            tuple(f"{a}:{b}" for a in first.labels for b in second.labels),
            values,
            tuple(a + b for a in first.firsts for b in second.firsts),
            first.variables + second.variables,
            first.categories + second.categories,
        )

    def _require_width(self, width: int) -> None:
        if width > MAX_COLUMNS:
            raise self.error(
                f"it needs {width:,} coefficients, and the limit for fixed effects is "
                f"{MAX_COLUMNS:,}. Use random() for a grouping with many levels."
            )


def _column(term: Term, values: np.ndarray) -> Numbers:
    return Numbers((label(term),), values[None])


def _is_plain_column(term: Term) -> bool:
    wrapped = term.name in ("sender", "receiver", "node") and term.arguments
    return (term.arguments[0] if wrapped else term).is_covariate


def _not_numbers(levels: tuple[str, ...] | list[str]) -> list[str]:
    words = []
    for level in levels:
        try:
            float(level)
        except ValueError:
            words.append(level)
    return words
