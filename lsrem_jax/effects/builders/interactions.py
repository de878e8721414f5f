"""Choose the columns of an interaction, which is a product with a categorical variable in it.

An interaction starts with a column for every combination of levels, and loses the columns that are
aliased with earlier ones. Terms are ordered from the lowest order up. Within a term, the columns
with the most first levels come last. This gives R's rule of marginality: a category loses its first
level, and so is coded by treatment contrasts, only if the other fixed terms span the product
without that category.

The columns that are kept are those listed in `Learned.scales`, so a saved design keeps its coding.
"""

from typing import NamedTuple

import numpy as np

from lsrem_jax.effects.grids import first_at_risk, moments
from lsrem_jax.effects.values import Evaluator, Numbers


class Candidate(NamedTuple):
    """A fixed column before aliasing is checked. Columns are taken in the order of `precedence`.

    Attributes:
        precedence: The number of numeric variables in the term, the number of all its variables,
            its index in the formula, and the number of first levels in the column.
        interaction: The name of the term if it is an interaction, whose columns may be dropped.
    """

    precedence: tuple[int, ...] = (1, 1, 0, 0)
    interaction: str | None = None


def candidates_of(
    evaluator: Evaluator, numbers: Numbers, place: int, is_by: bool
) -> dict[str, Candidate]:
    """The term's columns that are not constant, whose scales are also stored in `learned`.

    `is_by` says that the term is the `by=` variable of a smooth, which must remain one contrast.
    """
    numbers, learned = numbers.contrasts() if is_by else numbers, evaluator.learned
    order = numbers.variables - numbers.categories, numbers.variables, place
    name = str(evaluator.whole) if numbers.is_interaction and not is_by else None
    found, risk = {}, evaluator.points.risk(numbers.values.shape[1:])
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
    """The columns that the design keeps. It is an error if a formerly empty combination occurs."""
    if not numbers.is_interaction:
        return numbers
    empty = set(evaluator.learned.empty)
    for label, values in zip(numbers.labels, numbers.values, strict=True):
        if label in empty and (where := first_at_risk(evaluator.points, np.abs(values) > 0)):
            raise evaluator.error(
                f"{where} has the combination {label}, which the fit has not seen, so there is no "
                "coefficient for it. With random(), a new combination has an effect of zero."
            )
    return numbers.where([label in evaluator.learned.scales for label in numbers.labels])
