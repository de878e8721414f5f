"""The information matrix of the effects, given the positions."""

import functools

import numpy as np
from scipy import linalg, sparse

from lsrem_jax.results.surface import Part, Surface, Where, pick
from lsrem_jax.results.totals import Totals

#: Past this many coefficients, those of dyads apart, only the matrix's diagonal is inverted.
_DENSE_COEFFICIENTS = 2500


class EffectsInformation:
    """X' W X plus the priors' precision, over the sampled cells.

    Attributes:
        levels: For each part, which of its coefficients have a row here.
        weighted: X' W.
    """

    def __init__(self, surface: Surface, totals: Totals, priors: list[float]) -> None:
        designs, self.levels = zip(
            *(_design(part, totals.where) for part in surface.parts), strict=True
        )
        self.sizes = [design.shape[1] for design in designs]
        design = sparse.hstack(designs, format="csr")
        self.weighted = sparse.csr_array(design.T * totals.weight)
        self._precision = np.repeat(1 / np.array(priors), self.sizes)
        matrix = self.weighted @ design + sparse.diags_array(self._precision)
        if surface.timing is not None:
            rest = sum(self.sizes[:-1])
            matrix += sparse.block_diag([sparse.csr_array((rest, rest)), surface.timing[1]])
        self.matrix = sparse.csr_array(matrix)
        self._diagonal = np.maximum(self.matrix.diagonal(), 1e-300)
        self._dyads = np.repeat([part.is_dyad for part in surface.parts], self.sizes)

    @functools.cached_property
    def _eliminated(self) -> tuple[sparse.csr_array, tuple] | None:
        """How the dyads follow the other coefficients, and the Cholesky factor for those."""
        core, dyads = ~self._dyads, self._dyads
        if core.sum() > _DENSE_COEFFICIENTS:
            return None
        link = self.matrix[core][:, dyads]
        slope = sparse.csr_array(link / self._diagonal[dyads])
        reduced = (self.matrix[core][:, core] - slope @ link.T).toarray()
        return slope, linalg.cho_factor(reduced + 1e-13 * np.diag(self._diagonal[core]))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse times these columns; a preconditioner if the matrix is too large."""
        result = right / self._diagonal[:, None]
        if self._eliminated is not None:
            (slope, factor), core, dyads = self._eliminated, ~self._dyads, self._dyads
            result[core] = linalg.cho_solve(factor, right[core] - slope @ right[dyads])
            result[dyads] -= slope.T @ result[core]
        return result

    def overlap(self) -> float:
        """The degrees of freedom that terms count twice when each is taken with the rest known.

        The levels of `sender` can stand in for the intercept, and those of `dyad` for both.
        """
        if self._eliminated is None:
            return 0.0
        (slope, factor), core = self._eliminated, ~self._dyads
        cov = linalg.cho_solve(factor, np.eye(core.sum()))
        own = self._precision[core] @ (np.diag(cov) - 1 / self._diagonal[core])
        through_dyads = (slope * self._precision[self._dyads]) @ slope.T
        return float(own + (through_dyads * cov).sum())


def _design(part: Part, where: Where) -> tuple[sparse.csr_array, np.ndarray]:
    """A part's design for the sampled cells, and which of its coefficients the columns are."""
    block, count = part.block, len(where[0])
    factor = np.broadcast_to(1.0 if block.factor is None else pick(block.factor, where), count)
    levels = np.arange(0 if part.is_dyad else part.mean.size)
    if block.columns is not None:
        return sparse.csr_array((pick(block.columns, where) * factor).T), levels
    if block.index is None:
        levels, column = np.unique(
            where[1].astype(np.int64) * len(part.mean) + where[2], return_inverse=True
        )
        columns = [column]
    else:
        ends = (where, (where[0], where[2], where[1]))[: 1 + block.both_ends]
        columns = [np.broadcast_to(pick(block.index, end), count) for end in ends]
    entries = (
        np.tile(factor, len(columns)),
        (np.tile(np.arange(count), len(columns)), np.concatenate(columns)),
    )
    return sparse.csr_array(entries, (count, len(levels))), levels
