"""The columns of an interaction: a product with a category in it.

It starts with a column for every combination of levels, and loses those that are aliased with
earlier ones. Terms are taken from the lowest order up, and a term's columns with the most first
levels are taken last. That is the rule of marginality: a category loses its first level, and so is
coded by treatment contrasts, only if the other fixed terms span the product without it.

A design has the columns whose scales it has learned. So a saved one keeps its coding.
"""

from typing import NamedTuple

import numpy as np

from lsrem_jax.effects.places import first_at_risk, moments
from lsrem_jax.effects.values import Evaluator, Numbers


class Candidate(NamedTuple):
    """A fixed column before aliasing is checked. Columns are taken in the order of `precedence`.

    Attributes:
        precedence: The term's numeric variables, all its variables, its place in the formula, and
            the column's first levels.
        interaction: The term, if the column may be left out of it.
    """

    precedence: tuple[int, ...] = (1, 1, 0, 0)
    interaction: str | None = None


def candidates_of(
    evaluator: Evaluator, numbers: Numbers, place: int, is_by: bool
) -> dict[str, Candidate]:
    """Learn which of a term's columns vary. The `by=` variable of a smooth is one contrast."""
    numbers, learned = numbers.contrasts() if is_by else numbers, evaluator.learned
    order = numbers.variables - numbers.categories, numbers.variables, place
    name = str(evaluator.whole) if numbers.is_interaction and not is_by else None
    found, risk = {}, evaluator.places.risk(numbers.values.shape[1:])
    for label, values, firsts in zip(numbers.labels, numbers.values, numbers.firsts, strict=True):
        centre, spread = moments(values, risk)
        if spread >= np.finfo(float).tiny:
            learned.scales[label] = [centre, spread]
            found[label] = Candidate((*order, firsts), name)
        elif name is None:
            raise evaluator.constant(label, centre)
        elif centre == 0:
            learned.empty.append(label)
    if not found:
        raise evaluator.constant(str(evaluator.whole), 0.0)
    return found


def kept(evaluator: Evaluator, numbers: Numbers) -> Numbers:
    """The columns that the design has. A combination that was empty must still be so."""
    if not numbers.is_interaction:
        return numbers
    empty = set(evaluator.learned.empty)
    for label, values in zip(numbers.labels, numbers.values, strict=True):
        if label in empty and (where := first_at_risk(evaluator.places, np.abs(values) > 0)):
            raise evaluator.error(
                f"{where} has the combination {label}, which the fit has not seen, so there is no "
                "coefficient for it. With random(), a new combination has an effect of zero."
            )
    return numbers.where([label in evaluator.learned.scales for label in numbers.labels])
