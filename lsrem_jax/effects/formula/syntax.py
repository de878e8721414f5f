"""The syntax tree of a formula, and the arguments and options that each function allows."""

import difflib
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from lsrem_jax.errors import InputError

MAX_DEPTH = 10
MAX_FACTORS = 8
MAX_BASIS = 100
MAX_PHASES = 2000

DEGREES = tuple(
    f"{way}degree_{end}" for end in ("sender", "receiver") for way in ("in", "out", "total")
)
TRIADS = ("otp", "itp", "osp", "isp", "sp")
HISTORY = ("inertia", "reciprocity", *DEGREES, "totaldegree_dyad", *TRIADS)
GROUPINGS = ("sender", "receiver", "node", "dyad", "interval")
NODE_FUNCTIONS = ("sender", "receiver", "node", "same", "difference", "pair")
#: Terms that are Markov processes in time. Without brackets each of these words may also name a
#: covariate, so the term is always printed with its brackets.
DYNAMIC = ("activity", "presence", "drift")
WHOLE_TERMS = ("1", "s", "random", "offset", "season", *DYNAMIC)
BARE_WORDS = (*GROUPINGS, "time", *HISTORY)
PRODUCT = ":"
PLAIN_NAME = re.compile(r"[^\W\d][\w.]*")

# For each function: the fewest and the most arguments, and the options in their printed order.
SIGNATURES: dict[str, tuple[int, int, tuple[str, ...]]] = {
    **dict.fromkeys(("1", "dyad", "interval", "time", *DYNAMIC), (0, 0, ())),
    **dict.fromkeys(("sender", "receiver", "node"), (0, 1, ())),
    **dict.fromkeys(("same", "pair", "log", "log1p", "factor", "offset"), (1, 1, ())),
    **dict.fromkeys(HISTORY, (0, 0, ("window", "half_life", "scale"))),
    "difference": (1, 1, ("absolute",)),
    "season": (0, 0, ("period", "k")),
    "s": (1, 1, ("by", "k")),
    "random": (1, MAX_FACTORS, ("by",)),
    PRODUCT: (2, MAX_FACTORS, ()),
}


@dataclass(frozen=True, repr=False)
class Term:
    """One term of a formula. Make it with the functions of `lsrem_jax.effects`.

    `str(term)` is the term in formula syntax. `a + b` is a formula, and `a * b` is the product
    that a formula writes `a:b`, without the main effects that `*` adds in a formula's text.
    """

    name: str
    arguments: tuple["Term", ...] = ()
    options: tuple[tuple[str, Any], ...] = ()
    is_covariate: bool = False

    def __str__(self) -> str:
        if self.is_covariate:
            plain = PLAIN_NAME.fullmatch(self.name) and self.name not in BARE_WORDS
            return self.name if plain else f"`{self.name}`"
        if self.name == PRODUCT:
            return PRODUCT.join(map(str, self.arguments))
        inside = [*map(str, self.arguments), *(f"{key}={value!r}" for key, value in self.options)]
        inside = [text.removeprefix("period=") for text in inside]
        return f"{self.name}({', '.join(inside)})" if inside or self.name in DYNAMIC else self.name

    __repr__ = __str__

    def __add__(self, other: "Term | str") -> str:
        return f"{self} + {other}"

    def __radd__(self, other: str) -> str:
        return f"{other} + {self}"

    def __mul__(self, other: "Term") -> "Term":
        return call(PRODUCT, self, other) if isinstance(other, Term) else NotImplemented


def function_of(term: Term) -> str:
    """The function that a term applies; empty for a covariate, whatever that is called."""
    return "" if term.is_covariate else term.name


def option(term: Term, key: str, default: object = None) -> Any:
    return dict(term.options).get(key, default)


def label(term: Term) -> str:
    """The name of a term in tables of results."""
    return term.name if term.is_covariate else str(term)


def _children(term: Term) -> list[Term]:
    return [*term.arguments, *(value for _, value in term.options if isinstance(value, Term))]


def parts(terms: Iterable[Term]) -> list[Term]:
    """The terms and everything inside them, each once."""
    found: dict[Term, None] = {}
    for term in terms:
        found.update(dict.fromkeys([term, *parts(_children(term))]))
    return list(found)


def statistics_in(terms: Iterable[Term]) -> list[Term]:
    return [part for part in parts(terms) if function_of(part) in HISTORY]


def covariates_in(terms: Iterable[Term]) -> list[str]:
    return [part.name for part in parts(terms) if part.is_covariate]


def node_covariates_in(terms: Iterable[Term]) -> list[str]:
    """The names of the covariates that occur inside a function of nodes, such as `same(x)`."""
    return covariates_in(part for part in parts(terms) if function_of(part) in NODE_FUNCTIONS)


def suggestion(name: str, known: Iterable[str], cutoff: float = 0.7) -> str:
    """The sentence " Did you mean ...?" with the nearest known names, or an empty string."""
    by_lower = {word.lower(): word for word in known}
    near = difflib.get_close_matches(name.lower()[:100], by_lower, n=3, cutoff=cutoff)
    return f" Did you mean {' or '.join(repr(by_lower[word]) for word in near)}?" if near else ""


def covariate(name: str) -> Term:
    """The covariate with exactly this name, like a name in backticks in a formula.

    Use it for a name with spaces or signs, such as "GDP per head", or for one that is also a
    built-in term, such as "time".
    """
    if not isinstance(name, str) or not name or "`" in name:
        raise InputError(f"{name!r} cannot name a covariate: use some text without backticks.")
    return Term(name, is_covariate=True)


def call(name: str, /, *arguments: Term, **options: Any) -> Term:
    """Apply a function of the formula language, checking what it is given."""
    if name not in SIGNATURES:
        raise InputError(f"Unknown function {name}() in the effects.{suggestion(name, SIGNATURES)}")
    if name == PRODUCT:
        arguments = tuple(factor for term in arguments for factor in factors(term))
    if name == "season" and (arguments or options.get("period") is None):
        raise InputError("season() needs a period, as in season('7D') or season(12).")
    fewest, most, allowed = SIGNATURES[name]
    if not fewest <= len(arguments) <= most:
        if name == PRODUCT:
            raise InputError(f"A product has at most {most} factors.")
        wanted = {0: "no argument", 1: "one argument"}.get(most, f"1 to {most} arguments")
        named = f" Options go by name: {', '.join(f'{key}=' for key in allowed)}." * bool(allowed)
        raise InputError(f"{name}() takes {wanted}, not {len(arguments)}.{named}")
    for key in options:
        if key not in allowed:
            raise InputError(
                f"{name}() has no option {key!r}. Its options are: {', '.join(allowed) or 'none'}."
            )
    given = [key for key in allowed if options.get(key) is not None]
    checked = [(key, _checked(name, key, options[key])) for key in given]
    term = Term(name, arguments, tuple(pair for pair in checked if pair != ("absolute", True)))
    if "window" in given and "half_life" in given:
        raise InputError(f"{term}: give window= or half_life=, not both.")
    for child in _children(term):
        if function_of(child) in WHOLE_TERMS:
            raise InputError(f"{child} must be a term of its own; it cannot be inside {term}.")
    if _depth(term) > MAX_DEPTH:
        raise InputError(f"The effects are nested more than {MAX_DEPTH} levels deep.")
    return term


def factors(term: Term) -> tuple[Term, ...]:
    return term.arguments if function_of(term) == PRODUCT else (term,)


def _depth(term: Term) -> int:
    return max((1 + _depth(child) for child in _children(term)), default=0)


def _checked(name: str, key: str, value: Any) -> Any:
    """An option's value in the one form in which it is printed and compared."""
    if key == "by":
        wanted, valid = "a covariate or a statistic", isinstance(value, Term)
    elif key == "absolute":
        wanted, valid = "True or False", isinstance(value, bool)
    elif key == "scale":
        wanted, valid = "'log1p' or 'standard'", value in ("log1p", "standard")
    elif isinstance(value, str):
        wanted = "a whole number" if key == "k" else "a positive number or a duration such as '30D'"
        valid = key != "k" and re.fullmatch(r"[\w .:+-]{1,40}", value) is not None
    else:
        number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else 0.0
        value = int(number) if number.is_integer() and abs(number) < 1e15 else value
        if key == "k":
            low, high = (2, MAX_PHASES) if name == "season" else (4, MAX_BASIS)
            wanted, valid = f"a whole number from {low} to {high}", value in range(low, high + 1)
        else:
            wanted, valid = "a positive number or a duration such as '30D'", 0 < number < math.inf
            value = value if isinstance(value, int) or not valid else number
    if not valid:
        raise InputError(f"In {name}(), {key}= must be {wanted}.")
    return value
