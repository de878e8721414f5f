"""Read a formula into terms. The text is parsed, never evaluated."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, NoReturn

from lsrem_jax.effects.formula.syntax import (
    BARE_WORDS,
    MAX_DEPTH,
    PLAIN_NAME,
    PRODUCT,
    Term,
    call,
    covariate,
    factors,
)
from lsrem_jax.errors import InputError

MAX_LENGTH = 10_000
MAX_TERMS = 200

Effects = str | Term | Sequence[str | Term]

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?+"
_TOKEN = re.compile(
    rf"(?P<duration>{_NUMBER}[A-Za-z]+)|(?P<number>{_NUMBER})|(?P<name>{PLAIN_NAME.pattern})"
    r"""|(?P<column>`[^`]+`)|(?P<text>'[^']*'|"[^"]*")|(?P<sign>\S)"""
)
_ADVICE = {
    "*": "Inside a function, write a product as a:b.",
    "-": "Terms cannot be subtracted, and there is always an intercept.",
    "0": "There is always an intercept.",
    "~": "Give only the right-hand side of the formula.",
    "|": "Write random(group) or random(group, by=x) for a random effect.",
}


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class _Parser:
    """A recursive-descent parser for this grammar.

    formula = crossing {"+" crossing}
    crossing = product {"*" product}
    product = factor {":" factor}
    factor = name ["(" arguments ")"]
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [_Token(m.lastgroup or "", m[0], m.start()) for m in _TOKEN.finditer(text)]
        self.tokens += [_Token("end", "", len(text))] * 2
        self.at = 0

    @property
    def token(self) -> _Token:
        return self.tokens[self.at]

    def take(self, sign: str) -> bool:
        found = self.token.text == sign
        self.at += found
        return found

    def fail(self, expected: str) -> NoReturn:
        _, text, position = self.token
        found = f"{text[:30]!r} at character {position + 1}" if text else "the end"
        near = self.text[max(0, position - 40) : position + 20]
        advice = _ADVICE.get(text, "")
        raise InputError(
            f"Cannot read the effects near {near!r}: expected {expected}, found {found}. "
            f"{advice}".rstrip()
        )

    def formula(self) -> tuple[Term, ...]:
        terms = self.crossing()
        while self.take("+"):
            terms += self.crossing()
        if self.token.kind != "end":
            self.fail("'+' (a column name with spaces or signs goes in `backticks`)")
        return tuple(terms)

    def crossing(self) -> list[Term]:
        """a*b is a + b + a:b. Terms of lower order come first."""
        terms = [self.product(0)]
        while self.take("*"):
            last = self.product(0)
            terms += [last, *(call(PRODUCT, term, last) for term in terms)]
        return sorted(terms, key=lambda term: len(factors(term)))

    def product(self, depth: int) -> Term:
        if depth > MAX_DEPTH:
            raise InputError(f"The effects are nested more than {MAX_DEPTH} levels deep.")
        found = [self.factor(depth)]
        while self.take(PRODUCT):
            found.append(self.factor(depth))
        return call(PRODUCT, *found) if len(found) > 1 else found[0]

    def factor(self, depth: int) -> Term:
        kind, text, _ = self.token
        if self.take("1"):
            return call("1")
        if kind not in ("name", "column"):
            self.fail("a term")
        self.at += 1
        if kind == "column":
            return covariate(text[1:-1])
        if not self.take("("):
            return call(text) if text in BARE_WORDS else covariate(text)
        arguments: list[Term] = []
        options: dict[str, Any] = {}
        while not self.take(")"):
            if (arguments or options) and not self.take(","):
                self.fail("',' or ')'")
            if self.token.kind == "name" and self.tokens[self.at + 1].text == "=":
                key = self.token.text
                if key in options:
                    self.fail("each option once")
                self.at += 2
                options[key] = self.product(depth + 1) if key == "by" else self.literal()
            elif self.token.kind in ("number", "duration", "text"):
                if text == "season" and not options:
                    options["period"] = self.literal()
                    continue
                self.fail("a name without quotes, or an option given as name=value")
            else:
                arguments.append(self.product(depth + 1))
        return call(text, *arguments, **options)

    def literal(self) -> float | str | bool:
        kind, text, _ = self.token
        if kind not in ("number", "text", "duration", "name"):
            self.fail("a positive number or a quoted value")
        self.at += 1
        if kind == "number":
            return float(text)
        if kind == "text":
            return text[1:-1]
        return {"true": True, "false": False}.get(text.lower(), text)


@lru_cache(maxsize=256)
def _parse_text(text: str) -> tuple[Term, ...]:
    if len(text) > MAX_LENGTH:
        raise InputError(f"The effects have {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    if not text.strip():
        raise InputError('The effects are empty. Write "1" for a model with only the intercept.')
    return _Parser(text).formula()


def parse(effects: Effects) -> tuple[Term, ...]:
    """The distinct terms of a formula, a term or a sequence of them, without the intercept."""
    pieces = (
        effects if isinstance(effects, Iterable) and not isinstance(effects, str) else [effects]
    )
    terms: dict[Term, None] = {}
    for piece in pieces:
        if not isinstance(piece, str | Term):
            raise InputError(
                "The effects must be a formula, a term or a sequence of them, not "
                f"{type(piece).__name__}. A term is made by a call, as in effects.inertia()."
            )
        terms.update(dict.fromkeys(_parse_text(str(piece))))
    terms.pop(Term("1"), None)
    if len(terms) > MAX_TERMS:
        raise InputError(f"The effects have {len(terms):,} terms; the limit is {MAX_TERMS}.")
    return tuple(terms)


def parse_term(term: str | Term) -> Term:
    terms = parse(term)
    if len(terms) != 1:
        raise InputError(f"Expected a single term, not {term!r}.")
    return terms[0]


def write(terms: Iterable[Term]) -> str:
    """The canonical formula, which `parse` reads back to the same terms."""
    return " + ".join(map(str, terms)) or "1"
