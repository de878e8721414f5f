"""The curvature operator: minus the Hessian of the expected log-likelihood, times a direction.

It is J' W J, plus the cells' scores times the second derivatives of the distance. A sweep has
stored the cells' derivatives, so a product needs no exponential. The pairs' own effects can be
eliminated exactly within the product, which gives the Schur complement.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.backend import materialise
from lsrem_jax.engine.chains.drift import solved
from lsrem_jax.engine.chains.pair_chain import PairFilter
from lsrem_jax.engine.model.indexing import Table
from lsrem_jax.engine.numerics.matrices import product, total
from lsrem_jax.engine.pairs.sweep import CellDerivatives, Likelihood, Predictor, over_groups
from lsrem_jax.engine.pairs.tiles import PredictorParts, TileParts, Tiles, summed_like

ByPair = Float[Array, "pair 1"]


class DriftSites(NamedTuple):
    """The chains of the stored pairs, with the likelihood's curvature as the sites' precision.

    Attributes:
        shift: The sites' h. If it is given, the chains also take their own Newton step.
        mean: Their present values, which are needed only with a `shift`.
    """

    filtered: PairFilter
    shift: Any = None
    mean: Any = None

    def move(self, pushed: Array) -> Array:
        """The change of the chains' means, if the likelihood's gradient decreases by `pushed`."""
        if self.shift is None:
            return solved(self.filtered, -pushed)[0]
        moved = solved(self.filtered, self.shift - pushed)[0] - self.mean
        return moved.astype(pushed.dtype)


class Curvature(NamedTuple):
    """The operator at one posterior.

    Attributes:
        cells: The `CellDerivatives` of each group of tiles. Given each cell's Fisher weight
            instead, for a list of pairs in one direction, the operator is the expected information.
    """

    likelihood: Likelihood
    predictor: Predictor
    cells: tuple[Any, ...]

    def by_pair(self) -> CellDerivatives:
        """Each derivative, summed over the intervals of each pair, without sampling weights."""

        def summed(tiles: Tiles, cells: Array) -> Array:
            weight = 1 if tiles.weight is None else tiles.weight[:, None, :, None]
            return (cells.sum(2) / weight).ravel()

        groups = self.likelihood.data.pairs.groups
        return jax.tree.map(lambda *x: jnp.concatenate([*map(summed, groups, x)]), *self.cells)

    def times(
        self,
        mean: PredictorParts,
        variance: PredictorParts | None = None,
        inverse: ByPair | None = None,
        gradient: ByPair | None = None,
        log_dispersion: Array | None = None,
        drifting: DriftSites | None = None,
    ) -> PredictorParts:
        """The decrease of the gradient in the means, to first order, for these changes.

        `mean`, `variance` and `log_dispersion` are the changes. `inverse` is one over the curvature
        of each dyad effect, its prior's included. If it is given, the dyad effects move to where
        their own `gradient` is zero, and the result's `dyad` is that move. `drifting` does the same
        for the first group of tiles. The result's `drift` is then the decrease of its gradient
        before the move.

        Only the mixed derivative in the dispersion and a cell's mean is used. That in the
        dispersion and its variance has a small effect, which is not worth the memory.
        """
        changes = (
            mean,
            variance or PredictorParts(),
            PredictorParts(dyad=inverse),
            PredictorParts(dyad=gradient),
        )
        return self._decreases(changes, 1, log_dispersion, drifting)[0]

    def times_both(
        self, mean: PredictorParts, variance: PredictorParts
    ) -> tuple[PredictorParts, ...]:
        """The decreases of the gradients in the means and in the variances, for these changes."""
        return self._decreases((mean, variance, PredictorParts(), PredictorParts()), 2, None, None)

    def _decreases(
        self, changes: tuple[PredictorParts, ...], count: int, log_dispersion: Any, drifting: Any
    ) -> tuple[PredictorParts, ...]:
        """The product's part in the means and, if `count` is 2, its part in the variances."""
        mean, visit = changes[0], functools.partial(self._visit, count)
        moments = [
            PredictorParts(x.position if mean.position is not None else None)
            for x in self.predictor[:2]
        ]
        shares, pairs, found = (*moments, *changes), self.likelihood.data.pairs, []
        on_scale = None if log_dispersion is None else Table(log_dispersion.reshape(1, 1))
        tables = self.predictor.cross, on_scale
        for tiles, first, cells in zip(pairs.groups, pairs.firsts(), self.cells, strict=True):
            own = cells, None if first else drifting
            decreases, pushed, _ = tiles.scan(visit, first, shares, tables, own, changes[:count])
            found.append((decreases[0]._replace(drift=pushed), *decreases[1:]))
        return tuple(map(over_groups, zip(*found, strict=True)))

    def _visit(
        self, count: int, tiles: Tiles, shares: list[TileParts], tables: Any, own: tuple
    ) -> tuple:
        mean, variance, on_mean, on_variance, inverse, gradient = shares
        (cross, on_scale), (cells, drifting), kept = tables, own, None
        latent, fisher = functools.partial(self.likelihood.latent, tiles, cross), None
        if not isinstance(cells, CellDerivatives):
            fisher, zero = cells, jnp.zeros_like(cells)
            cells = CellDerivatives(zero, zero, -fisher, zero, zero)

        def along(function: Any, *more: Any) -> Any:
            """The derivative of function(means, variances, *more), each `more` with its change."""
            if on_variance.positions[0] is None:
                function = functools.partial(_at_variances, function, variance.positions)
            else:
                more = (variance.positions, on_variance.positions), *more
            values, changes = zip((mean.positions, on_mean.positions), *more, strict=True)
            return jax.jvp(function, values, changes)[1]

        m, v, moving = on_mean.linear(), on_variance.linear(), on_mean.positions[0] is not None
        slope = scatter = None
        if moving and fisher is not None:
            (pair,) = self.likelihood.oriented(tiles, mean.positions, variance.positions, cross)
            slope, spread = self.likelihood.distance.gradient(pair)
            both = jnp.concatenate(on_mean.positions)
            m -= total(slope * both)[None]
            scatter = fisher * product(spread, both[:, None])[:, 0]
        elif moving:
            by_latent = along(latent)
            m, v = m + by_latent[0], v + by_latent[1]
        by_scale = 0 if on_scale is None or cells.md is None else cells.md * on_scale.squeeze()
        on_m, move = materialise(-(cells.mm * m + cells.mv * v + by_scale)), None
        if drifting is not None:
            kept = on_m.reshape(*on_m.shape[:2], -1)
            shift = materialise(drifting.move(kept).reshape(on_m.shape))
            m, on_m = m + shift, materialise(on_m - cells.mm * shift)
        elif inverse.dyad is not None:
            pushed = on_m.sum(1, keepdims=True)
            if tiles.weight is not None:
                pushed /= tiles.weight[None, None, :, None]
            move = materialise(inverse.dyad * (gradient.linear() - pushed))
            m, on_m = m + move, materialise(on_m - cells.mm * move)

        positions: Any = [(None, None)] * 2
        on_v = -(cells.mv * m + cells.vv * v)
        if scatter is not None:
            positions[0] = tuple(jnp.split(scatter - on_m * slope, 2))
        elif moving:

            def pulled(means: tuple, covs: tuple, slopes: tuple) -> tuple:
                shared, pull_back = jax.vjp(latent, means, covs)
                return pull_back(jax.tree.map(summed_like, slopes, shared))[:count]

            positions = along(pulled, ((-cells.m, -cells.v), (on_m, on_v)))
        decreases = [
            *map(TileParts.gradient, (on_mean, on_variance), positions[:count], (on_m, on_v))
        ]
        if move is not None:
            decreases[0] = decreases[0]._replace(dyad=move)
        return decreases, kept, None


def _at_variances(function: Any, variances: tuple, means: tuple, *more: Any) -> Any:
    return function(means, variances, *more)
