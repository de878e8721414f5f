"""Turn a recipe and a network into blocks, spells and an offset."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from lsrem_jax.effects.blocks import Block, SpellBlock
from lsrem_jax.effects.builders.cycles import season_block
from lsrem_jax.effects.builders.fixed import standardised
from lsrem_jax.effects.builders.interactions import Candidate, candidates_of, kept
from lsrem_jax.effects.builders.penalised import builtin_block, random_block, smooth_blocks
from lsrem_jax.effects.continuous.spells import (
    Course,
    changes_inside_intervals,
    follow_counts,
    follow_events,
)
from lsrem_jax.effects.domain import Domain
from lsrem_jax.effects.formula.syntax import (
    DYNAMIC,
    GROUPINGS,
    Term,
    factors,
    function_of,
    label,
    option,
)
from lsrem_jax.effects.places import Grid, Places, Weight
from lsrem_jax.effects.recipe import Recipe
from lsrem_jax.effects.values import Evaluator, Numbers
from lsrem_jax.errors import InputError
from lsrem_jax.network.bypair import OverCells
from lsrem_jax.network.lazy import whole
from lsrem_jax.network.network import Network


class Arrays(NamedTuple):
    blocks: tuple[Block, ...]
    spells: SpellBlock | None
    offset: OverCells | None


def modelled(terms: Sequence[Term], directed: bool) -> list[Term]:
    """The terms as they are fitted: a varying coefficient brings its mean level along."""
    found: dict[Term, None] = {}
    for term in terms:
        if function_of(term) == "s" and option(term, "by") is not None:
            found[option(term, "by")] = None
        found[resolved(term, directed)] = None
    return list(found)


def resolved(term: Term, directed: bool) -> Term:
    """One spelling for each model term. Without direction, senders and receivers are nodes."""
    if function_of(term) == "random":
        groups = [factor for group in term.arguments for factor in factors(group)]
        inner = groups[0].arguments
        if not directed and set(groups) == {Term("sender", inner), Term("receiver", inner)}:
            groups = [Term("pair" if inner else "dyad", inner)]
        if len(groups) > 1:
            return term
        group = resolved(groups[0], directed)
        plain = is_builtin(group) and not term.options
        return group if plain else Term("random", (group,), term.options)
    if not directed and function_of(term) in ("sender", "receiver"):
        return Term("node", term.arguments)
    return term


def is_builtin(term: Term) -> bool:
    return function_of(term) in GROUPINGS and not term.arguments


def assemble(
    domain: Domain, weight: Weight | None = None, candidates: dict[str, Candidate] | None = None
) -> Arrays:
    """The arrays of a design. Whatever its recipe has not learned yet is learned now.

    The first build gives `candidates`, which is filled with the fixed columns, aliased or not.
    """
    recipe, grid = domain.recipe, domain.grid
    network, learned = grid.network, recipe.learned
    terms = modelled(recipe.terms, network.directed)
    if learned.moving is None:
        learned.moving = _moving(terms, recipe, network) if recipe.continuous else []
    moving = [term for term in terms if learned.moving and str(term) in learned.moving]
    still = [term for term in terms if term not in moving]

    def coded(evaluator: Evaluator) -> tuple[Numbers, tuple[str, ...]]:
        term = evaluator.whole
        numbers = evaluator.numbers(term)
        if candidates is not None:
            is_by = any(function_of(x) == "s" and option(x, "by") == term for x in terms)
            candidates.update(candidates_of(evaluator, numbers, terms.index(term), is_by))
        known = {*learned.scales, *learned.empty}
        return kept(evaluator, numbers), tuple(x for x in numbers.labels if x not in known)

    blocks = [Block("intercept", "fixed", ("intercept",), columns=np.ones((1, 1, 1, 1)))]
    for term in still:
        blocks += _blocks(term, domain, weight, coded)
    offset = None
    if offsets := [term for term in still if function_of(term) == "offset"]:
        offset = domain.over_cells(domain.evaluator(offsets[0], offsets), partial(_sum, offsets))
    if not moving:
        return Arrays(tuple(blocks), None, offset)

    def evaluator(term: Term, places: Places) -> Evaluator:
        return Evaluator(term, places, recipe.covariates, learned)

    if network.events is None:
        course = follow_counts(moving, network, grid.start)
    else:
        course = follow_events(moving, recipe.covariates, network, grid.start)
    offsets = [_offset(evaluator(t, course.spells)) for t in moving if function_of(t) == "offset"]
    if offsets:
        course, mean = _with_offset(course, np.sum(offsets, axis=0), grid)
        offset = mean if offset is None else whole(offset) + mean
    labels, aliased, columns, at_events = [], [], [], []
    for term in (term for term in moving if function_of(term) != "offset"):
        during, before = evaluator(term, course.spells), evaluator(term, course.events)
        numbers, others = coded(during)
        labels += numbers.labels
        aliased += others
        columns += list(standardised(during, numbers))
        at_events += list(_columns(before) @ course.events.weight)
    if not labels:
        return Arrays(tuple(blocks), None, offset)
    values = np.column_stack(columns)
    spells = SpellBlock(
        tuple(labels), course.cell, course.share, values, np.array(at_events), tuple(aliased)
    )
    return Arrays(tuple(blocks), spells, offset)


def _blocks(
    term: Term,
    domain: Domain,
    weight: Weight | None,
    coded: Callable[[Evaluator], tuple[Numbers, tuple[str, ...]]],
) -> Sequence[Block]:
    function = function_of(term)
    if is_builtin(term):
        return [builtin_block(function, domain.grid)]
    if function in DYNAMIC:
        return [Block(function, "dynamic", ())]
    if function == "season":
        return [season_block(term, domain.grid)]
    if function == "random":
        return [random_block(term, domain)]
    if function == "s":
        return smooth_blocks(term, domain, weight)
    if function == "offset":
        return []
    evaluator = domain.evaluator(term, [term])
    numbers, aliased = coded(evaluator)
    columns = domain.over_cells(evaluator, _columns, standardised(evaluator, numbers))
    return [Block(label(term), "fixed", numbers.labels, columns=columns, aliased=aliased)]


def _columns(evaluator: Evaluator) -> np.ndarray:
    return standardised(evaluator, kept(evaluator, evaluator.numbers(evaluator.whole)))


def _sum(offsets: Sequence[Term], evaluator: Evaluator) -> np.ndarray:
    return reduce(np.add, (_offset(replace(evaluator, whole=term)) for term in offsets))


def _moving(terms: Sequence[Term], recipe: Recipe, network: Network) -> list[str]:
    moving = [term for term in terms if changes_inside_intervals(term, recipe.covariates, network)]
    for term in moving:
        if function_of(term) in ("s", "random"):
            raise InputError(
                f"In continuous time, {term} would change inside intervals, which only fixed terms "
                "can. Use a plain or log1p() term, or fit in discrete time with short intervals."
            )
    if moving and network.events is None:
        raise InputError(
            f"In continuous time, {moving[0]} needs the times of the events, and this network has "
            "only counts. Make it from an event log, or fit it in discrete time."
        )
    return [str(term) for term in moving]


def _offset(evaluator: Evaluator) -> np.ndarray:
    values = evaluator.number(evaluator.whole.arguments[0])
    return np.where(np.isfinite(values), values, 0.0)


def _with_offset(course: Course, offset: np.ndarray, grid: Grid) -> tuple[Course, np.ndarray]:
    """Split an offset that changes inside cells into its log-mean per cell and new shares."""
    is_first = np.append(True, course.cell[1:] != course.cell[:-1])
    firsts, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    peak = np.maximum.reduceat(offset, firsts)
    share = course.share * np.exp(offset - peak[group])
    total = np.add.reduceat(share, firsts)
    mean = np.zeros(grid.shape)
    mean.flat[course.cell[firsts]] = peak + np.log(total)
    mean = mean if grid.network.directed else mean + mean.swapaxes(1, 2)
    return course._replace(share=share / total[group]), mean
