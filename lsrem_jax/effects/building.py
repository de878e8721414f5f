"""Build the blocks, spells and offset of a design from its specification and a network."""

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
    SpellPoints,
    changes_inside_intervals,
    spells_from_counts,
    spells_from_events,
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
from lsrem_jax.effects.grids import EvaluationPoints, Grid, Weight
from lsrem_jax.effects.specification import DesignSpec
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
    """The terms as they are fitted: each is `resolved`, and `s(t, by=x)` adds the term `x`."""
    found: dict[Term, None] = {}
    for term in terms:
        if function_of(term) == "s" and option(term, "by") is not None:
            found[option(term, "by")] = None
        found[resolved(term, directed)] = None
    return list(found)


def resolved(term: Term, directed: bool) -> Term:
    """The canonical form of a term, such as `sender` for `random(sender)`.

    In an undirected network, `sender` and `receiver` become `node`.
    """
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
    """Whether the term is a bare `sender`, `receiver`, `node`, `dyad` or `interval`."""
    return function_of(term) in GROUPINGS and not term.arguments


def assemble(
    domain: Domain, weight: Weight | None = None, candidates: dict[str, Candidate] | None = None
) -> Arrays:
    """Build the arrays of a design, adding any missing scales, levels and knots to `Learned`.

    On the first build, pass an empty dictionary as `candidates`. It is filled with all the fixed
    columns, which the caller then checks for aliasing.
    """
    spec, grid = domain.spec, domain.grid
    network, learned = grid.network, spec.learned
    terms = modelled(spec.terms, network.directed)
    if learned.changing is None:
        learned.changing = _changing_terms(terms, spec, network) if spec.continuous else []
    changing = [term for term in terms if learned.changing and str(term) in learned.changing]
    constant = [term for term in terms if term not in changing]

    def coded(evaluator: Evaluator) -> tuple[Numbers, tuple[str, ...]]:
        term = evaluator.whole
        numbers = evaluator.numbers(term)
        if candidates is not None:
            is_by = any(function_of(x) == "s" and option(x, "by") == term for x in terms)
            candidates.update(candidates_of(evaluator, numbers, terms.index(term), is_by))
        known = {*learned.scales, *learned.empty}
        return kept(evaluator, numbers), tuple(x for x in numbers.labels if x not in known)

    blocks = [Block("intercept", "fixed", ("intercept",), columns=np.ones((1, 1, 1, 1)))]
    for term in constant:
        blocks += _blocks(term, domain, weight, coded)
    offset = None
    if offsets := [term for term in constant if function_of(term) == "offset"]:
        offset = domain.over_cells(domain.evaluator(offsets[0], offsets), partial(_sum, offsets))
    if not changing:
        return Arrays(tuple(blocks), None, offset)

    def evaluator(term: Term, points: EvaluationPoints) -> Evaluator:
        return Evaluator(term, points, spec.covariates, learned)

    if network.events is None:
        spell_points = spells_from_counts(changing, network, grid.start)
    else:
        spell_points = spells_from_events(changing, spec.covariates, network, grid.start)
    offsets = [
        _offset(evaluator(t, spell_points.spells)) for t in changing if function_of(t) == "offset"
    ]
    if offsets:
        spell_points, mean = _with_offset(spell_points, np.sum(offsets, axis=0), grid)
        offset = mean if offset is None else whole(offset) + mean
    labels, aliased, columns, at_events = [], [], [], []
    for term in (term for term in changing if function_of(term) != "offset"):
        during, before = evaluator(term, spell_points.spells), evaluator(term, spell_points.events)
        numbers, others = coded(during)
        labels += numbers.labels
        aliased += others
        columns += list(standardised(during, numbers))
        at_events += list(_columns(before) @ spell_points.events.weight)
    if not labels:
        return Arrays(tuple(blocks), None, offset)
    values = np.column_stack(columns)
    spells = SpellBlock(
        tuple(labels),
        spell_points.cell,
        spell_points.share,
        values,
        np.array(at_events),
        tuple(aliased),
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


def _changing_terms(terms: Sequence[Term], spec: DesignSpec, network: Network) -> list[str]:
    changing = [term for term in terms if changes_inside_intervals(term, spec.covariates, network)]
    for term in changing:
        if function_of(term) in ("s", "random"):
            raise InputError(
                f"In continuous time, {term} would change inside intervals, which only fixed terms "
                "can. Use a plain or log1p() term, or fit in discrete time with short intervals."
            )
    if changing and network.events is None:
        raise InputError(
            f"In continuous time, {changing[0]} needs the times of the events, and this network "
            "has only counts. Make it from an event log, or fit it in discrete time."
        )
    return [str(term) for term in changing]


def _offset(evaluator: Evaluator) -> np.ndarray:
    values = evaluator.number(evaluator.whole.arguments[0])
    return np.where(np.isfinite(values), values, 0.0)


def _with_offset(
    spell_points: SpellPoints, offset: np.ndarray, grid: Grid
) -> tuple[SpellPoints, np.ndarray]:
    """Absorb an offset that changes inside cells.

    Each cell gets the constant offset log(sum(share · exp(offset))), and the shares of its spells
    become proportional to share · exp(offset). Returns the new spells and that constant offset.
    """
    is_first = np.append(True, spell_points.cell[1:] != spell_points.cell[:-1])
    firsts, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    peak = np.maximum.reduceat(offset, firsts)
    share = spell_points.share * np.exp(offset - peak[group])
    total = np.add.reduceat(share, firsts)
    mean = np.zeros(grid.shape)
    mean.flat[spell_points.cell[firsts]] = peak + np.log(total)
    mean = mean if grid.network.directed else mean + mean.swapaxes(1, 2)
    return spell_points._replace(share=share / total[group]), mean
