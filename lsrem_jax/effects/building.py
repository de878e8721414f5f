"""Turn a recipe and a network into blocks, spells and an offset."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lsrem_jax.effects.blocks import Block, Spells
from lsrem_jax.effects.fixed import standardised
from lsrem_jax.effects.formula.syntax import GROUPINGS, Term, factors, function_of, label, option
from lsrem_jax.effects.history.spells import (
    Course,
    changes_inside_intervals,
    follow_counts,
    follow_events,
)
from lsrem_jax.effects.penalised import builtin_block, random_block, smooth_parts
from lsrem_jax.effects.places import Grid, Places, Weight
from lsrem_jax.effects.recipe import Recipe
from lsrem_jax.effects.values import Evaluator, Numbers
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network


class Arrays(NamedTuple):
    blocks: tuple[Block, ...]
    spells: Spells | None
    offset: np.ndarray | None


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


def assemble(recipe: Recipe, grid: Grid, weight: Weight | None = None) -> Arrays:
    """The arrays of a design. Whatever `recipe.learned` lacks is learned now."""
    network, learned = grid.network, recipe.learned
    terms = modelled(recipe.terms, network.directed)
    if learned.moving is None:
        learned.moving = _moving(terms, recipe, network) if recipe.continuous else []
    moving = [term for term in terms if learned.moving and str(term) in learned.moving]

    def evaluator(term: Term, places: Places) -> Evaluator:
        return Evaluator(term, places, recipe.covariates, learned)

    def fixed_block(name: str, term: Term, numbers: Numbers) -> Block:
        columns = standardised(evaluator(term, grid), numbers)
        return Block(name, "fixed", numbers.labels, columns=columns)

    blocks = [Block("intercept", "fixed", ("intercept",), columns=np.ones((1, 1, 1, 1)))]
    offset = None
    for term in (term for term in terms if term not in moving):
        function = function_of(term)
        if is_builtin(term):
            blocks.append(builtin_block(function, grid))
        elif function == "activity":
            blocks.append(Block(function, "dynamic", ()))
        elif function == "random":
            blocks.append(random_block(evaluator(term, grid)))
        elif function == "s":
            line, wiggles = smooth_parts(evaluator(term, grid), grid, weight)
            blocks += [fixed_block(line.labels[0], term, line), wiggles]
        elif function == "offset":
            offset = _offset(evaluator(term, grid)) + (0.0 if offset is None else offset)
        else:
            blocks.append(fixed_block(label(term), term, evaluator(term, grid).numbers(term)))
    if not moving:
        return Arrays(tuple(blocks), None, offset)

    if network.events is None:
        course = follow_counts(moving, network, grid.start)
    else:
        course = follow_events(moving, recipe.covariates, network, grid.start)
    offsets = [_offset(evaluator(t, course.spells)) for t in moving if function_of(t) == "offset"]
    if offsets:
        course, mean = _with_offset(course, np.sum(offsets, axis=0), grid)
        offset = mean if offset is None else offset + mean
    labels, columns, at_events = [], [], []
    for term in (term for term in moving if function_of(term) != "offset"):
        during, before = evaluator(term, course.spells), evaluator(term, course.events)
        numbers = during.numbers(term)
        labels += numbers.labels
        columns += list(standardised(during, numbers))
        at_events += list(standardised(before, before.numbers(term)) @ course.events.weight)
    if not labels:
        return Arrays(tuple(blocks), None, offset)
    values = np.column_stack(columns)
    spells = Spells(tuple(labels), course.cell, course.share, values, np.array(at_events))
    return Arrays(tuple(blocks), spells, offset)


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
