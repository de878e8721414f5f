"""The Fisher information of the coefficients and the nodes' states, over a sample of cells."""

import functools

import numpy as np
from scipy import linalg, sparse

from lsrem_jax.engine.model.indexing import Cells, Table
from lsrem_jax.engine.model.terms import Columns, Levels, ModelTerm
from lsrem_jax.problem.tabulation import PairIndex, is_dyad
from lsrem_jax.results.surface import Surface
from lsrem_jax.results.totals import Sample, add_rows, gradients

#: The coefficients' block is inverted whole up to this size, not counting those of dyads. Beyond,
#: a term with over a fifth as many has only its diagonal inverted.
DENSE_COEFFICIENTS = 2500


class Information:
    """J' W J for the gradient J of the linear predictor, and the coefficients' priors.

    Attributes:
        places: Where each term's coefficients lie. The states follow, as (interval, node, `width`).
        dyads: The pairs of the sample. Only their dyad effects have a place.
    """

    def __init__(self, surface: Surface, sample: Sample, width: int) -> None:
        (intervals, nodes, dim), effects = surface.outcome.mean.shape, surface.outcome.effects
        sender, receiver = map(np.asarray, sample.cells[:2])
        self.dyads, pair = PairIndex.of_cells(sender, receiver, surface.network)
        by_pair = [is_dyad(block) for block in surface.problem.blocks] + [False]
        sizes = [len(self.dyads if x else e.mean) for x, e in zip(by_pair, effects, strict=False)]
        edges = np.cumsum([0, *sizes]).tolist()
        self.places = list(map(slice, edges, edges[1:]))
        self.count, self.weight, states = edges[-1], sample.weight, intervals * nodes * width
        logs = [np.inf if e.log_variance is None else e.log_variance for e in effects]
        self._precision = np.repeat(np.exp(-np.array(logs)), sizes)
        self._is_dyad = np.repeat(by_pair[: len(sizes)], sizes)
        core = np.array(sizes) * ~np.array(by_pair[: len(sizes)])
        if core.sum() > DENSE_COEFFICIENTS:
            core *= core <= DENSE_COEFFICIENTS / 5
        self._is_core = np.repeat(core > 0, sizes)
        self._timing = surface.spells[1].timing_curvature if surface.spells else np.zeros((0, 0))

        # A gradient's own spread adds information on the two positions, and between them.
        designs, slopes, between = [], [], []
        within = np.zeros((intervals * nodes, dim, dim))
        if any(by_pair) and len(sample.weight) < surface.problem.responses.count:
            # A sampled pair stands for others, so it keeps its own degree of shrinkage.
            ratio = sample.weight / np.maximum(sample.dyad_information, 1e-100)
            self._precision[self._is_dyad] *= np.bincount(pair, ratio)
        for rows, spot in surface.spots(sample.cells):
            cells, own = spot.cells, pair[rows]
            entries = []
            for term, place in zip(surface.terms(spot)[0], self.places, strict=True):
                columns, values = _entries(term, cells, own)
                entries.append((place.start + columns, values))
            designs.append(_rows(entries, self.count))

            slope, spread = (x[:, 0] for x in gradients(surface, spot))
            ends = np.column_stack(cells[:2]) + nodes * np.asarray(cells.interval, int)[:, None]
            columns = ends[..., None] * width + np.arange(width)
            flat = (x.reshape(len(own), -1) for x in (columns, slope[..., :width]))
            slopes.append(_rows([tuple(flat)], states))
            spread = spread * sample.weight[rows, None, None, None, None]
            for end in (0, 1):
                add_rows(within, ends[:, end], spread[:, end, :, end] / 2)
            between.append(_blocks(spread[:, 0, :, 1], ends, width))
        between.append(_blocks(within, np.arange(len(within))[:, None].repeat(2, 1), width))
        values, *where = map(np.concatenate, zip(*between, strict=True))
        self._half_spread = sparse.csr_array((values, where), (states, states))
        self._design, self._slopes = (sparse.csr_array(sparse.vstack(x)) for x in (designs, slopes))
        self._diagonal = self.weight @ self._design.power(2) + self._precision
        self._diagonal[self.count - len(self._timing) :] += np.diag(self._timing)
        self._diagonal = np.maximum(self._diagonal, 1e-300)

    def times(self, effects: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrix times these columns. The prior of the states is left out."""
        pushed = self.weight[:, None] * (self._design @ effects + self._slopes @ states)
        on_effects = self._design.T @ pushed + self._precision[:, None] * effects
        spells = slice(self.count - len(self._timing), None)
        on_effects[spells] += self._timing @ effects[spells]
        spread = self._half_spread @ states + self._half_spread.T @ states
        return on_effects, self._slopes.T @ pushed + spread

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse of the coefficients' block times these columns, or a rough stand-in."""
        result = right / self._diagonal[:, None]
        (slope, factor), core, dyads = self._eliminated, self._is_core, self._is_dyad
        result[core] = linalg.cho_solve(factor, right[core] - slope @ right[dyads])
        result[dyads] -= slope.T @ result[core]
        return result

    def overlap(self) -> float:
        """The degrees of freedom that terms count twice when each is taken with the rest known.

        The levels of `sender` can stand in for the intercept, and those of `dyad` for both.
        """
        (slope, factor), core = self._eliminated, self._is_core
        cov = linalg.cho_solve(factor, np.eye(core.sum()))
        own = self._precision[core] @ (np.diag(cov) - 1 / self._diagonal[core])
        through_dyads = (slope * self._precision[self._is_dyad]) @ slope.T
        return float(own + (through_dyads * cov).sum())

    @functools.cached_property
    def _eliminated(self) -> tuple[sparse.csr_array, tuple]:
        """How the dyads follow the other coefficients, and the Cholesky factor for those."""
        core, dyads = self._is_core, self._is_dyad
        weighted = sparse.csr_array(self._design[:, core].T * self.weight)
        rows = sparse.csr_array(weighted @ self._design)
        slope = sparse.csr_array(rows[:, dyads] / self._diagonal[dyads])
        reduced = sparse.csr_array(rows[:, core] - slope @ rows[:, dyads].T).toarray()
        reduced += np.diag(self._precision[core] + 1e-13 * self._diagonal[core])
        spells = slice(len(reduced) - len(self._timing), None)
        reduced[spells, spells] += self._timing
        return slope, linalg.cho_factor(reduced)


def _entries(term: ModelTerm, cells: Cells, pair: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns and values, both (cell, entry), of a term's design in these cells."""
    if not isinstance(term, Columns | Levels):
        return pair[:, None], np.ones((len(pair), 1))
    factor = np.ones((len(pair), 1)) * (1 if term.factor is None else term.factor.at(cells))
    if isinstance(term, Columns):
        columns, values = np.arange(term.shape[0]), factor * term.columns.at(cells)[..., 0].T
    else:
        ends = ("sender", "receiver") if term.index.by == "node" else (term.index.by,)
        columns, values = np.hstack([Table(term.index.values, x).at(cells) for x in ends]), factor
    columns, values = np.broadcast_arrays(columns, values)
    return columns, values


def _blocks(values: np.ndarray, ends: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
    """The entries, rows and columns of square blocks between these pairs of states."""
    places = (ends[..., None] * width + np.arange(values.shape[-1])).astype(np.int32)
    entries = np.broadcast_arrays(values, places[:, 0, :, None], places[:, 1, None])
    return tuple(x.ravel() for x in entries)


def _rows(entries: list[tuple[np.ndarray, ...]], width: int) -> sparse.csr_array:
    columns, values = map(np.hstack, zip(*entries, strict=True))
    starts = (np.arange(len(values) + 1) * values.shape[1]).astype(np.int32)
    matrix = sparse.csr_array(
        (values.ravel(), columns.ravel().astype(np.int32), starts), (len(values), width)
    )
    matrix.eliminate_zeros()
    return matrix
