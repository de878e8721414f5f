"""The joint normal approximation of positions and effects at the fit.

The variational posterior ignores how nodes depend on each other, a filter's start has seen the
data, and the M-step takes the positions as known. Each would make intervals too narrow. So all
uncertainty comes from one Fisher information matrix over positions and coefficients together.
"""

import functools
import warnings
from collections.abc import Callable

import numpy as np
from scipy import sparse

from lsrem_jax.engine.model import cellwise
from lsrem_jax.results.information import EffectsInformation
from lsrem_jax.results.linear import LinearWalk
from lsrem_jax.results.surface import Part, Surface, Where
from lsrem_jax.results.totals import Totals
from lsrem_jax.runtime import driver

#: Nodes are treated jointly while n (pd)² stays below this. Beyond, their dependence is O(1/p).
JOINT_LIMIT = 6_000_000
_MAX_STEPS = 2000


class Uncertainty:
    """Built from the surface, the sampled cells, Σ, and each part's prior variance."""

    def __init__(
        self, surface: Surface, totals: Totals, step_cov: np.ndarray, priors: list[float]
    ) -> None:
        self.surface, self.totals, self.priors = surface, totals, priors
        intervals, nodes, dim = surface.mean.shape
        self.joint = intervals * (nodes * dim) ** 2 <= JOINT_LIMIT or step_cov.ndim == 2
        self.size = size = max(nodes * dim if self.joint else dim, 1)
        interval, sender, receiver = totals.where
        first = (interval.astype(np.int64) * nodes + np.stack([sender, receiver])) * dim
        self.columns = (first.T[:, :, None] + np.arange(dim)).reshape(len(interval), 2 * dim)
        self.slope, outer = self.slopes(totals.where)

        total = intervals * nodes * dim
        rows, columns = np.broadcast_arrays(self.columns[:, :, None], self.columns[:, None])
        values, own = totals.weight[:, None, None] * outer, rows // size == columns // size
        blocks = np.bincount(rows[own] * size + columns[own] % size, values[own], total * size)
        self.information = blocks.reshape(intervals, total // (intervals * size), size, size)
        self.coupling = sparse.csr_array(
            (values[~own], (rows[~own], columns[~own])), (total, total)
        )
        if step_cov.ndim == 1:
            step_cov = step_cov.reshape(-1, size)[..., None] * np.eye(size)
        spread = np.sum(surface.mean[0] ** 2) / max(nodes * dim, 1) + 0.1
        self.walk = LinearWalk(self.information, step_cov, surface.network.lengths, spread)

    def slopes(self, where: Where) -> tuple[np.ndarray, np.ndarray]:
        """E J and E J J' of these cells."""
        shape = np.broadcast_shapes(*(index.shape for index in where))
        if self.surface.mean.shape[2] == 0:
            return np.zeros((*shape, 0)), np.zeros((*shape, 0, 0))
        # Lists of cells are padded to few lengths, to share compiled programs.
        count = len(where[0])
        if len(shape) == 1:
            length = 1 << max(count - 1, 1023).bit_length()
            where = (
                np.resize(where[0], length),
                np.resize(where[1], length),
                np.resize(where[2], length),
            )
        with driver.engine_context():
            found = driver.compiled(cellwise.slopes)(
                self.surface.problem.options.distance, self.surface.ends(where)
            )
        return np.asarray(found[0])[:count], np.asarray(found[1])[:count]

    @functools.cached_property
    def position_cov(self) -> np.ndarray:
        """Given the effects: (n, pd, pd), or (n, p, d, d) for a large network."""
        shape, cov = self.surface.mean.shape, self.walk.marginals()
        return cov[:, 0] if self.joint and shape[2] else cov.reshape(*shape, shape[2])

    @functools.cached_property
    def latent_freedom(self) -> float:
        """Σ_k tr(H_k' R_k⁻¹ H_k V_{k|n})."""
        return float(np.vdot(self.information, self.position_cov))

    @functools.cached_property
    def effects(self) -> EffectsInformation:
        return EffectsInformation(self.surface, self.totals, self.priors)

    @functools.cached_property
    def reported(self) -> dict[str, slice]:
        """Where each fixed or smooth block lies in `coefficient_cov`."""
        places, start = {}, 0
        for part in self.surface.parts:
            if part.block.kind != "random":
                places[part.block.name] = slice(start, start + part.mean.size)
                start += part.mean.size
        return places

    @property
    def coefficient_cov(self) -> np.ndarray:
        """Of the fixed and smooth coefficients, with all else integrated out."""
        return self._responses[0]

    @property
    def position_links(self) -> np.ndarray:
        """(n, p, d, coefficient): the covariance of the positions with those coefficients."""
        return self._responses[2]

    def shared_variance(self, where: Where, ahead: Surface | None = None) -> np.ndarray:
        """What the uncertainty of those coefficients adds to the variance of these cells' η.

        The cells may be those of a forecast's surface, `ahead`. Its positions are the last
        interval's, and its interval level is new.
        """
        cov, effects, positions = self._responses
        parts, cells = zip((ahead or self.surface).parts, effects, strict=True), where
        parts = [pair for pair in parts if ahead is None or pair[0].block.name != "interval"]
        if ahead is not None:
            where = np.full_like(where[0], len(positions) - 1), where[1], where[2]
        slope, (interval, sender, receiver) = self.slopes(where)[0], where
        dim = positions.shape[2]
        whitening = np.linalg.inv(
            np.linalg.cholesky(cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov))))
        )
        total = np.zeros(slope.shape[:-1])
        for direction in whitening / np.sqrt(np.diag(cov)):
            moved = positions @ direction
            change = (
                slope[..., :dim] * moved[interval, sender]
                + slope[..., dim:] * moved[interval, receiver]
            ).sum(-1)
            for part, response in parts:
                change = change + part.share(response(direction), cells)
            total += change**2
        return total

    @functools.cached_property
    def _responses(self) -> tuple[np.ndarray, list[Callable], np.ndarray]:
        """The columns of the inverse information that belong to the reported coefficients."""
        surface, weight, sizes = self.surface, self.totals.weight, self.effects.sizes
        rows = np.repeat(np.arange(len(weight)), self.columns.shape[1])
        jacobian = sparse.csr_array(
            (self.slope.ravel(), (rows, self.columns.ravel())), (len(weight), surface.mean.size)
        )
        wanted = np.flatnonzero(np.repeat([p.block.kind != "random" for p in surface.parts], sizes))
        effects, positions = self._solve(self.effects.weighted @ jacobian, wanted)

        def response(part: Part, rows: np.ndarray, level: np.ndarray) -> Callable:
            def along(direction: np.ndarray) -> np.ndarray:
                full = np.zeros(part.mean.size)
                full[level] = rows @ direction
                return full.reshape(part.mean.shape)

            return along

        by_part = np.split(effects, np.cumsum(sizes)[:-1])
        pieces = zip(surface.parts, by_part, self.effects.levels, strict=True)
        cov = 0.5 * (effects[wanted] + effects[wanted].T)
        return (
            cov,
            [response(*piece) for piece in pieces],
            positions.reshape(*surface.mean.shape, len(wanted)),
        )

    def _solve(self, cross: sparse.csr_array, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Conjugate gradients for all columns at once, preconditioned by the two diagonal blocks.

        The walk's precision times the search direction is carried along instead of computed, so
        Σ⁻¹ is never needed and a static walk is no special case. SciPy's solver cannot do that.
        """
        count, hessian = sum(self.effects.sizes), self.effects.matrix
        residual = np.zeros((count + self.surface.mean.size, len(wanted)))
        residual[wanted, np.arange(len(wanted))] = 1
        solution, direction, carried = (np.zeros_like(residual) for _ in range(3))
        previous, shape = np.inf, (*self.information.shape[:3], len(wanted))
        for _ in range(_MAX_STEPS):
            moves = self.walk.solve(residual[count:].reshape(shape)).reshape(-1, len(wanted))
            better = np.concatenate([self.effects.solve(residual[:count]), moves])
            size = np.sum(residual * better, 0)
            active = size > 1e-9 * solution[wanted, np.arange(len(wanted))]
            if not active.any():
                break
            ratio = np.where(active, size / previous, 0)
            direction, carried = better + ratio * direction, residual + ratio * carried
            on_effects, on_positions = direction[:count], direction[count:]
            pushed = np.concatenate(
                [
                    hessian @ on_effects + cross @ on_positions,
                    cross.T @ on_effects + carried[count:] + self.coupling @ on_positions,
                ]
            )
            length = np.divide(
                size, np.sum(direction * pushed, 0), np.zeros_like(size), where=active
            )
            solution += length * direction
            residual -= length * pushed
            previous = np.where(active, size, np.inf)
        else:
            warnings.warn("The standard errors did not settle, and may be too small.", stacklevel=2)
        return solution[:count], solution[count:]
