"""The blocks of random effects and of smooth terms."""

import numpy as np

from lsrem_jax.effects.blocks import Block
from lsrem_jax.effects.covariates.covariate import as_text, recode
from lsrem_jax.effects.formula.syntax import Term, function_of, option
from lsrem_jax.effects.places import Grid, Weight, first_at_risk, moments
from lsrem_jax.effects.splines import DEFAULT_BASIS, learn_spline
from lsrem_jax.effects.values import Evaluator, Groups, Numbers, require_columns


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


def random_block(evaluator: Evaluator) -> Block:
    """The block of `random(...)`. A level that the first build did not see contributes zero."""
    term, name = evaluator.whole, str(evaluator.whole)
    groups = evaluator.crossed(term.arguments)
    if len(groups.ends) == 2 and groups.ends[0].shape[2] > 1:
        raise evaluator.error("node() can be crossed only with something global, such as interval.")
    levels = evaluator.levels(name, groups)
    if len(levels) < 2:
        raise evaluator.error("the grouping is constant: it has one level in the cells at risk.")
    ends = tuple(recode(codes, groups.levels, levels) for codes in groups.ends)
    factor = _by_variable(evaluator)
    if len(ends) == 2 and (ends[0] < 0).any() and (ends[0] >= 0).any():
        columns = _counts_of_ends(Groups(tuple(levels), ends), term)
        return Block(name, "random", tuple(levels), columns=columns, factor=factor)
    unseen = ends[0] < 0
    if unseen.shape[1] == unseen.shape[2] > 1:
        unseen &= ~np.eye(unseen.shape[1], dtype=bool)
    if unseen.any():
        factor = np.where(unseen, 0.0, 1.0 if factor is None else factor)
    index = np.maximum(ends[0], 0)
    return Block(
        name, "random", tuple(levels), index=index, factor=factor, both_ends=len(ends) == 2
    )


def _counts_of_ends(groups: Groups, term: Term) -> np.ndarray:
    """One column per level, for when only one end of a dyad may have a known level."""
    first, second = groups.ends
    require_columns(len(groups.levels), np.broadcast_shapes(first.shape, second.shape), term)
    codes = np.arange(len(groups.levels)).reshape(-1, 1, 1, 1)
    return np.add(first == codes, second == codes, dtype=float)


def _by_variable(evaluator: Evaluator) -> np.ndarray | None:
    """The `by=` variable of a term, divided by its root mean square."""
    by, name = option(evaluator.whole, "by"), str(evaluator.whole)
    if by is None:
        return None
    numbers = evaluator.numbers(by)
    if len(numbers.labels) != 1:
        raise evaluator.error(f"by= needs a number or two categories, and {by} has more.")
    values, slopes = numbers.values[0], evaluator.learned.slopes
    if name not in slopes:
        centre, spread = moments(values, evaluator.places.risk(values.shape))
        if spread == 0:
            raise evaluator.error(f"{by} is constant in the cells at risk.")
        slopes[name] = float(np.hypot(centre, spread))
    return np.where(np.isfinite(values), values, 0.0) / slopes[name]


def linear_name(term: Term | str) -> str:
    return f"{term}[linear]"


def is_of_time(term: Term) -> bool:
    return function_of(term.arguments[0]) == "time"


def smooth_parts(evaluator: Evaluator, grid: Grid, weight: Weight | None) -> tuple[Numbers, Block]:
    """The straight line of `s(...)`, which is a fixed column, and its penalised block."""
    term, name, learned = evaluator.whole, str(evaluator.whole), evaluator.learned
    x, factor = evaluator.number(term.arguments[0]), _by_variable(evaluator)
    if name not in learned.splines:
        shape = x.shape if factor is None else np.broadcast_shapes(x.shape, factor.shape)
        weights = grid.pilot(shape, weight) * (1.0 if factor is None else factor**2)
        used = grid.risk(shape) > 0
        distinct, which = np.unique(np.broadcast_to(x, shape)[used], return_inverse=True)
        weights = np.bincount(which, weights[used])
        if np.count_nonzero(weights) < 3:
            raise evaluator.error(
                f"a smooth needs three distinct values of {term.arguments[0]} in the cells at "
                f"risk, and there are {np.count_nonzero(weights)}. Use it as a plain term."
            )
        size = option(term, "k", min(DEFAULT_BASIS, max(len(distinct), 4)))
        learned.splines[name] = learn_spline(distinct, weights, size)
    spline = learned.splines[name]
    if is_of_time(term):
        x = np.clip(x, spline.low, spline.high)
    known = np.isfinite(x)
    require_columns(spline.wiggles.shape[1], x.shape, term)
    columns = spline.columns(np.where(known, x, spline.centre))
    columns *= known
    line = x - spline.centre
    if factor is not None:
        line = line * factor * learned.slopes[name]
    if where := first_at_risk(grid, ~np.isfinite(line)):
        raise evaluator.error(f"the values are too large to hold for {where}.")
    labels = tuple(f"{name}[{number}]" for number in range(1, len(columns) + 1))
    block = Block(name, "smooth", labels, columns=columns, factor=factor)
    return Numbers((linear_name(term),), line[None]), block
