"""The blocks of random effects and of smooth terms."""

import numpy as np

from lsrem_jax.effects.blocks import Block
from lsrem_jax.effects.builders.fixed import standardised
from lsrem_jax.effects.covariates.covariate import as_text, recode
from lsrem_jax.effects.domain import MOST_COMBINATIONS, Domain
from lsrem_jax.effects.formula.syntax import Term, factors, function_of, option
from lsrem_jax.effects.grids import Grid, Weight, first_at_risk, moments
from lsrem_jax.effects.splines import DEFAULT_BASIS, Spline, learn_spline
from lsrem_jax.effects.values import Evaluator, Numbers, require_columns
from lsrem_jax.network.bypair import OverCells


def builtin_block(name: str, grid: Grid) -> Block:
    """The random effect per sender, receiver, node, dyad or interval."""
    if name == "dyad":
        return Block(name, "random", ())
    if name == "interval":
        labels = tuple(grid.network.intervals[grid.start :].astype(str).tolist())
        return Block(name, "random", labels, index=(grid.interval - grid.start).astype(np.int32))
    index = (grid.receiver if name == "receiver" else grid.sender).astype(np.int32)
    labels = tuple(map(as_text, grid.network.nodes))
    return Block(name, "random", labels, index=index, both_ends=name == "node")


def random_block(term: Term, domain: Domain) -> Block:
    """The block of `random(...)`. A level that the first build did not see contributes zero."""
    name, evaluator = str(term), domain.evaluator(term, term.arguments)
    parts = [part for group in term.arguments for part in factors(group)]
    # node() has a level at each end, so it needs no array over pairs.
    of_nodes = [part for part in parts if len(evaluator.groups(part).ends) == 2]
    if of_nodes:
        if "receiver" in domain.ends(part for part in parts if part not in of_nodes):
            raise evaluator.error(
                "node() can be crossed only with something global, such as interval."
            )
        evaluator = domain.evaluator(term, ())
    elif evaluator.points is not domain.grid and domain.combinations(parts) > MOST_COMBINATIONS:
        # No sample could be sure of holding every level.
        require_columns(2, domain.grid.shape[1:], term)
        evaluator = domain.evaluator(term, ())
    ends = _codes(evaluator)
    levels = tuple(evaluator.learned.levels[name])
    factor = _factor(term, domain)
    unseen = ends[0] < 0
    if of_nodes and unseen.any() and not unseen.all():
        columns = domain.over_cells(domain.evaluator(term, parts), _counts_of_ends)
        return Block(name, "random", levels, columns=columns, factor=factor)
    if unseen.shape[1] == unseen.shape[2] > 1:
        unseen &= ~np.eye(unseen.shape[1], dtype=bool)
    if unseen.any() or evaluator.points is not domain.grid:
        factor = domain.over_cells(domain.evaluator(term, [term]), _factor_where_seen)
    index = domain.over_cells(evaluator, _index, np.maximum(ends[0], 0))
    return Block(name, "random", levels, index=index, factor=factor, both_ends=bool(of_nodes))


def _codes(evaluator: Evaluator) -> list[np.ndarray]:
    """The level at each point, or at each of its two nodes; -1 if the fit has not seen it."""
    groups = evaluator.crossed(evaluator.whole.arguments)
    levels = evaluator.levels(str(evaluator.whole), groups)
    if len(levels) < 2:
        raise evaluator.error("the grouping is constant: it has one level in the cells at risk.")
    return [recode(codes, groups.levels, levels) for codes in groups.ends]


def _index(evaluator: Evaluator) -> np.ndarray:
    return np.maximum(_codes(evaluator)[0], 0)


def _factor_where_seen(evaluator: Evaluator) -> np.ndarray:
    return np.where(_codes(evaluator)[0] < 0, 0.0, _by_variable(evaluator))


def _counts_of_ends(evaluator: Evaluator) -> np.ndarray:
    """For each level, how many of a dyad's two nodes have it.

    This replaces an index where one node can have a known level and the other a new one.
    """
    first, second = _codes(evaluator)
    size = len(evaluator.learned.levels[str(evaluator.whole)])
    require_columns(size, np.broadcast_shapes(first.shape, second.shape), evaluator.whole)
    codes = np.arange(size).reshape(-1, 1, 1, 1)
    return np.add(first == codes, second == codes, dtype=float)


def _factor(term: Term, domain: Domain) -> OverCells | None:
    by = option(term, "by")
    return None if by is None else domain.over_cells(domain.evaluator(term, [by]), _by_variable)


def _by_variable(evaluator: Evaluator) -> np.ndarray:
    """The `by=` variable of a term, divided by its root mean square; one if there is none."""
    by, name = option(evaluator.whole, "by"), str(evaluator.whole)
    if by is None:
        return np.ones((1, 1, 1))
    numbers = evaluator.numbers(by).contrasts()
    if len(numbers.labels) != 1:
        raise evaluator.error(f"by= needs a number or two categories, and {by} has more.")
    values, slopes = numbers.values[0], evaluator.learned.slopes
    if name not in slopes:
        centre, spread = moments(values, evaluator.points.risk(values.shape))
        if spread == 0:
            raise evaluator.error(f"{by} is constant in the cells at risk.")
        slopes[name] = float(np.hypot(centre, spread))
    return np.where(np.isfinite(values), values, 0.0) / slopes[name]


def linear_name(term: Term | str) -> str:
    return f"{term}[linear]"


def is_of_time(term: Term) -> bool:
    return function_of(term.arguments[0]) == "time"


def smooth_blocks(term: Term, domain: Domain, weight: Weight | None) -> tuple[Block, Block]:
    """The straight line of `s(...)`, which is a fixed column, and its penalised block."""
    name, factor, evaluator = str(term), _factor(term, domain), domain.evaluator(term, [term])
    if name not in evaluator.learned.splines:
        evaluator.learned.splines[name] = _learned_spline(evaluator, weight)
    columns = domain.over_cells(domain.evaluator(term, term.arguments), _penalised_columns)
    labels = tuple(f"{name}[{number}]" for number in range(1, columns.shape[0] + 1))
    line = linear_name(term)
    return (
        Block(line, "fixed", (line,), columns=domain.over_cells(evaluator, _line)),
        Block(name, "smooth", labels, columns=columns, factor=factor),
    )


def _learned_spline(evaluator: Evaluator, weight: Weight | None) -> Spline:
    term, grid = evaluator.whole, evaluator.points
    assert isinstance(grid, Grid)
    x, factor = evaluator.number(term.arguments[0]), _by_variable(evaluator)
    shape = np.broadcast_shapes(x.shape, factor.shape)
    weights, used = grid.working_weights(shape, weight) * factor**2, grid.risk(shape) > 0
    distinct, which = np.unique(np.broadcast_to(x, shape)[used], return_inverse=True)
    weights = np.bincount(which, weights[used])
    if np.count_nonzero(weights) < 3:
        raise evaluator.error(
            f"a smooth needs three distinct values of {term.arguments[0]} in the cells at "
            f"risk, and there are {np.count_nonzero(weights)}. Use it as a plain term."
        )
    size = option(term, "k", min(DEFAULT_BASIS, max(len(distinct), 4)))
    return learn_spline(distinct, weights, size)


def _variable(evaluator: Evaluator) -> tuple[np.ndarray, Spline]:
    term = evaluator.whole
    x, spline = evaluator.number(term.arguments[0]), evaluator.learned.splines[str(term)]
    return np.clip(x, spline.low, spline.high) if is_of_time(term) else x, spline


def _penalised_columns(evaluator: Evaluator) -> np.ndarray:
    x, spline = _variable(evaluator)
    known = np.isfinite(x)
    require_columns(spline.wiggles.shape[1], x.shape, evaluator.whole)
    columns = spline.columns(np.where(known, x, spline.centre))
    columns *= known
    return columns


def _line(evaluator: Evaluator) -> np.ndarray:
    term, (x, spline) = evaluator.whole, _variable(evaluator)
    line = (
        (x - spline.centre) * _by_variable(evaluator) * evaluator.learned.slopes.get(str(term), 1)
    )
    if where := first_at_risk(evaluator.points, ~np.isfinite(line)):
        raise evaluator.error(f"the values are too large for floating point, for {where}.")
    return standardised(evaluator, Numbers((linear_name(term),), line[None]))
