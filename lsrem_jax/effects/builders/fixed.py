"""Fixed columns: put on a common scale, checked for collinearity, and mapped back."""

from collections.abc import Sequence

import numpy as np

from lsrem_jax.common.chunks import slices
from lsrem_jax.common.labels import listed
from lsrem_jax.effects.blocks import Block, SpellBlock
from lsrem_jax.effects.domain import Domain
from lsrem_jax.effects.places import Grid, PairGrid, moments
from lsrem_jax.effects.values import MAX_COLUMNS, Evaluator, Numbers
from lsrem_jax.errors import InputError
from lsrem_jax.network.bypair import ByPair, OverCells, on_pairs
from lsrem_jax.network.counting import sum_to
from lsrem_jax.network.lazy import CHUNK_CELLS

_COLLINEAR = 1e-10  # the least share of a column's variance that the others must leave


def standardised(evaluator: Evaluator, numbers: Numbers) -> np.ndarray:
    """Columns with mean zero and variance one where at risk; elsewhere a gap is at the mean."""
    scales = evaluator.learned.scales
    columns = np.empty(numbers.values.shape)
    for column, label, values in zip(columns, numbers.labels, numbers.values, strict=True):
        if label not in scales:
            centre, spread = moments(values, evaluator.places.risk(values.shape))
            if spread < np.finfo(float).tiny:
                raise evaluator.error(
                    f"{label} is constant ({centre:g}) in the cells at risk, so its effect cannot "
                    "be told from the intercept. Drop it."
                )
            scales[label] = [centre, spread]
        centre, spread = scales[label]
        column[...] = np.where(np.isfinite(values), values / spread - centre / spread, 0.0)
    return columns


def natural_map(labels: Sequence[str], scales: dict[str, list[float]]) -> np.ndarray:
    """The matrix from internal to reported coefficients; the first label is the intercept."""
    natural = np.eye(len(labels))
    for position, label in enumerate(labels[1:], start=1):
        centre, spread = scales[label]
        natural[position, position], natural[0, position] = 1 / spread, -centre / spread
    return natural


def require_independent(blocks: Sequence[Block], spells: SpellBlock | None, domain: Domain) -> None:
    """Refuse the first standardised column that the earlier ones determine."""
    labels = [label for block in blocks for label in block.labels]
    labels += spells.labels if spells else ()
    if len(labels) > MAX_COLUMNS:
        raise InputError(
            f"The effects have {len(labels):,} fixed coefficients; the limit is {MAX_COLUMNS:,}. "
            "Use random() for groupings with many levels."
        )
    seen = {"intercept"}
    for label in labels:
        if label in seen:
            raise InputError(f"Two coefficients would be called {label!r}. Drop or rename one.")
        seen.add(label)
    if len(labels) < 2:
        return
    arrays = [block.columns for block in blocks if block.columns is not None]
    plain = [array for array in arrays if not isinstance(array, ByPair)]
    if domain.is_lazy and (
        len(plain) < len(arrays) or len({x.shape[2:] for x in plain} - {(1, 1)}) > 1
    ):
        gram = _sampled_gram(arrays, domain)
    else:
        gram = _gram(plain, spells, domain.grid)
    correlation = gram / np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
    rest = correlation.copy()
    for k, label in enumerate(labels):
        if rest[k, k] < _COLLINEAR:
            shares = np.linalg.solve(correlation[:k, :k], correlation[:k, k])
            others = [labels[m] for m in np.flatnonzero(np.abs(shares) > 1e-4)]
            raise InputError(
                f"The term {label} is collinear with {listed(others)} in the cells at risk, so "
                "their effects cannot be told apart. Drop one of them."
            )
        rest[k + 1 :, k + 1 :] -= np.outer(rest[k + 1 :, k], rest[k, k + 1 :]) / rest[k, k]


def _sampled_gram(arrays: list[OverCells], domain: Domain) -> np.ndarray:
    """The sums of products of the columns about their means, over the sample of a large network.

    Columns that do not vary by pair are known at every node, so the sample gains a pair for each
    node at each end: else it might miss the few nodes that tell two columns apart.
    """
    sample, (n, p, _) = domain.sample, domain.grid.shape
    ends = [np.append(end, np.resize(end, 2 * p)) for end in (sample.sender, sample.receiver)]
    ends[0][-2 * p : -p] = ends[1][-p:] = np.arange(p)
    weight, size = np.append(sample.weight, np.ones(2 * p)), 1 + sum(x.shape[0] for x in arrays)
    gram = np.zeros((size, size))
    for chunk in slices(len(weight), max(4 * CHUNK_CELLS // (n * size), 1)):
        sender, receiver = (end[chunk] for end in ends)
        risk = PairGrid(domain.grid, sender, receiver, weight[chunk]).risk((n, len(sender), 1))
        parts = [np.ones((1, 1, 1)), *(on_pairs(x, sender, receiver) for x in arrays)]
        columns = np.concatenate([np.broadcast_to(x, (len(x), n, len(sender))) for x in parts])
        columns = columns.reshape(size, -1)
        gram += (columns * risk.ravel()) @ columns.T
    gram = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]
    return gram + np.diag(np.diag(gram) <= 0)  # a column that the sample misses is not judged


def _gram(arrays: list[np.ndarray], spells: SpellBlock | None, grid: Grid) -> np.ndarray:
    if spells is not None:
        cells = np.prod(grid.shape)
        means = [np.bincount(spells.cell, spells.share * x, cells) for x in spells.values.T]
        means = np.reshape(means, (-1, *grid.shape))
        if arrays:
            arrays = [*arrays, means if grid.network.directed else means + means.swapaxes(2, 3)]
    bounds = np.cumsum([0, *map(len, arrays)])
    size = bounds[-1] if arrays or spells is None else len(spells.labels)
    gram = np.zeros((size, size))
    for a, first in enumerate(arrays):
        for b, second in enumerate(arrays[: a + 1]):
            part = _products(first, second, grid)
            gram[bounds[a] : bounds[a + 1], bounds[b] : bounds[b + 1]] = part
            gram[bounds[b] : bounds[b + 1], bounds[a] : bounds[a + 1]] = part.T
    if spells is not None:
        weights = spells.share * grid.risk(grid.shape).ravel()[spells.cell]
        own = slice(size - len(spells.labels), size)
        gram[own, own] = (spells.values.T * weights) @ spells.values
        gram[own, own] *= 1 if grid.network.directed else 2
    return gram


def _products(first: np.ndarray, second: np.ndarray, grid: Grid) -> np.ndarray:
    """The sums over cells at risk of each column of `first` times each column of `second`."""
    if len(second) > len(first):
        return _products(second, first, grid).T
    risk = grid.risk(np.broadcast_shapes(first.shape[1:], second.shape[1:]))
    flat = first.reshape(len(first), -1)
    return np.column_stack([flat @ sum_to(risk * x, first.shape[1:]).ravel() for x in second])
