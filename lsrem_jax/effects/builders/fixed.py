"""Fixed-effect columns: standardise them, find aliased ones, and convert coefficients back."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from lsrem_jax.common.chunks import slices
from lsrem_jax.common.labels import listed
from lsrem_jax.common.memory import require_memory
from lsrem_jax.effects.blocks import Block, SpellBlock
from lsrem_jax.effects.builders.interactions import Candidate
from lsrem_jax.effects.domain import Domain
from lsrem_jax.effects.grids import Grid, PairGrid, moments
from lsrem_jax.effects.values import MAX_COLUMNS, Evaluator, Numbers
from lsrem_jax.errors import InputError
from lsrem_jax.network.bypair import ByPair, OverCells, on_pairs
from lsrem_jax.network.counting import sum_to
from lsrem_jax.network.lazy import CHUNK_CELLS

_COLLINEAR = 1e-10  # a column is aliased if 1 − R² of its regression on earlier ones is below this
_ROUNDING = 1e-12  # the rounding error of 1 − R², per unit of that regression's squared slopes
_PANEL = 64  # the number of columns that are eliminated together


def standardised(evaluator: Evaluator, numbers: Numbers) -> np.ndarray:
    """The columns with mean zero and variance one over the cells at risk.

    A missing value, which can occur only in other cells, is replaced by the mean.
    """
    scales = evaluator.learned.scales
    columns = np.empty(numbers.values.shape)
    for column, label, values in zip(columns, numbers.labels, numbers.values, strict=True):
        if label not in scales:
            centre, spread = moments(values, evaluator.points.risk(values.shape))
            if spread < np.finfo(float).tiny:
                raise evaluator.constant(label, centre)
            scales[label] = [centre, spread]
        centre, spread = scales[label]
        column[...] = np.where(np.isfinite(values), values / spread - centre / spread, 0.0)
    return columns


def natural_map(labels: Sequence[str], scales: dict[str, list[float]]) -> np.ndarray:
    """The matrix from standardised to reported coefficients. The first label is the intercept."""
    natural = np.eye(len(labels))
    for position, label in enumerate(labels[1:], start=1):
        centre, spread = scales[label]
        natural[position, position], natural[0, position] = 1 / spread, -centre / spread
    return natural


def aliased_columns(
    blocks: Sequence[Block],
    spells: SpellBlock | None,
    domain: Domain,
    candidates: Mapping[str, Candidate],
) -> list[str]:
    """The labels of the interaction columns that are linear combinations of earlier columns.

    It is an error if a column outside an interaction is aliased, or if all the columns of an
    interaction are.
    """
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
        return []
    require_memory(32 * len(labels) ** 2, f"{len(labels):,} fixed coefficients", "Use random()")
    arrays = [block.columns for block in blocks if block.columns is not None]
    plain = [array for array in arrays if not isinstance(array, ByPair)]
    if domain.is_lazy and (
        len(plain) < len(arrays) or len({x.shape[2:] for x in plain} - {(1, 1)}) > 1
    ):
        gram = _sampled_gram(arrays, domain)
    else:
        gram = _gram(plain, spells, domain.grid)
    columns = [candidates.get(label, Candidate()) for label in labels]
    order = sorted(range(len(labels)), key=lambda k: columns[k].precedence)
    labels, terms = [labels[k] for k in order], [columns[k].interaction for k in order]
    gram, scale = gram[np.ix_(order, order)], np.sqrt(np.diag(gram))[order]
    gram /= np.outer(scale, scale)
    remaining, aliased = Counter(terms), []
    for k, causes in _dependent(gram):
        remaining[terms[k]] -= 1
        if terms[k] is None or not remaining[terms[k]]:
            others = dict.fromkeys(terms[m] or labels[m] for m in causes)
            raise InputError(
                f"The term {terms[k] or labels[k]} is collinear with {listed(others)} in the "
                "cells at risk, so their effects cannot be told apart. Drop one of them."
            )
        aliased.append(labels[k])
    return aliased


def _dependent(correlation: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each linearly dependent column, with the earlier columns that it depends on.

    This is a blocked Cholesky factorisation that skips the columns whose pivot is zero.
    """
    size, independent = len(correlation), []
    factor = np.zeros((size, size), order="F")
    for panel in slices(size, _PANEL):
        known, rest = len(independent), correlation[panel, panel].copy()
        # The panel's rows of the factor, and its regressions on the independent columns.
        rows, slopes = np.zeros((2, known + len(rest), len(rest)))
        if known:
            lower = np.asfortranarray(factor[:known, :known])
            rows[:known] = solve_triangular(lower, correlation[independent, panel], lower=True)
            slopes[:known] = solve_triangular(lower, rows[:known], trans=1, lower=True)
            rest -= rows.T @ rows
        for k, column in enumerate(range(size)[panel]):
            known, own = len(independent), slopes[: len(independent), k]
            if rest[k, k] < max(_COLLINEAR, _ROUNDING * (own @ own)):
                yield column, np.array(independent, int)[np.abs(own) > 1e-4]
                continue
            root, later = np.sqrt(rest[k, k]), slice(k + 1, None)
            factor[known, :known], factor[known, known] = rows[:known, k], root
            rows[known, later] = rest[k, later] / root
            slopes[known, later] = rows[known, later] / root
            slopes[:known, later] -= np.outer(own, slopes[known, later])
            rest[later, later] -= np.outer(rows[known, later], rows[known, later])
            independent.append(column)


def _sampled_gram(arrays: list[OverCells], domain: Domain) -> np.ndarray:
    """The centred cross-products of the columns, over the sample of pairs of a large network.

    The sample is extended so that every node occurs as a sender and as a receiver. Otherwise it
    might miss the few nodes at which two node-level columns differ.
    """
    sample, (n, p, _) = domain.sample, domain.grid.shape
    ends = [np.append(end, np.resize(end, 2 * p)) for end in (sample.sender, sample.receiver)]
    ends[0][-2 * p : -p] = ends[1][-p:] = np.arange(p)
    weight, arrays = np.append(sample.weight, np.ones(2 * p)), [np.ones((1, 1, 1, 1)), *arrays]
    bounds = np.cumsum([0, *(x.shape[0] for x in arrays)])
    gram, places = np.zeros((bounds[-1],) * 2), list(map(slice, bounds, bounds[1:]))
    width = 4 + sum(x.shape[0] for x in arrays if isinstance(x, ByPair))
    for chunk in slices(len(weight), max(4 * CHUNK_CELLS // (n * width), 1)):
        sender, receiver = (end[chunk] for end in ends)
        risk = PairGrid(domain.grid, sender, receiver, weight[chunk]).risk((n, len(sender), 1))
        tables = [_distinct_rows(x, n, sender, receiver) for x in arrays]
        for a, (first, rows) in enumerate(tables):
            for b, (second, others) in enumerate(tables[: a + 1]):
                joint = sparse.coo_array((risk.ravel(), (rows, others)), (len(first), len(second)))
                if first.shape[1] < second.shape[1]:
                    gram[places[a], places[b]] += (joint.tocsr().T @ first).T @ second
                else:
                    gram[places[a], places[b]] += first.T @ (joint.tocsr() @ second)
    gram = np.tril(gram) + np.tril(gram, -1).T
    gram = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]
    return gram + np.diag(np.diag(gram) <= 0)  # keep a column that is constant in the sample


def _distinct_rows(
    columns: OverCells, intervals: int, sender: np.ndarray, receiver: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The columns as (row, column), and the row of each (interval, pair) of these pairs."""
    is_lazy = isinstance(columns, ByPair)
    values = on_pairs(columns, sender, receiver) if is_lazy else np.asarray(columns)
    rows = np.arange(values[0].size).reshape(values.shape[1:])
    rows = rows if is_lazy else on_pairs(rows, sender, receiver)
    return values.reshape(len(values), -1).T, np.broadcast_to(
        rows, (intervals, len(sender))
    ).ravel()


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
    return np.hstack(
        [
            flat @ np.array([sum_to(risk * x, first.shape[1:]).ravel() for x in second[some]]).T
            for some in slices(len(second), _PANEL)
        ]
    )
