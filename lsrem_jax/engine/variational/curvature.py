"""The curvature operator: the Hessian of the expected log-likelihood, times a direction.

It is J' W J plus the bending of the distance, from the second derivatives that a sweep stored. A
product takes no exponential. Each pair's dyad effect can be eliminated on the way, exactly.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.backend import materialise
from lsrem_jax.engine.numerics.matrices import product, summed_to
from lsrem_jax.engine.pairs.sweep import CellDerivatives, Likelihood, Predictor, over_groups
from lsrem_jax.engine.pairs.tiles import Local, Shares, Tiles

ByPair = Float[Array, "pair 1"]


class Curvature(NamedTuple):
    """At one posterior.

    Attributes:
        cells: For each stored group of tiles, what a sweep found. Given each cell's Fisher weight
            instead, in a list of one direction, this is the expected information.
    """

    likelihood: Likelihood
    predictor: Predictor
    cells: tuple[Any, ...]

    @classmethod
    def for_steps(cls, likelihood: Likelihood, predictor: Predictor, cells: tuple) -> "Curvature":
        """Without the bending if the stored tiles are a sample, as in a Gauss–Newton step.

        The bending is a small difference of counts and rates, which a sample's noise would swamp.
        """
        if any(tiles.curvature_weight is not None for tiles in likelihood.data.pairs.groups):
            cells = tuple(x._replace(m=jnp.zeros_like(x.m), v=jnp.zeros_like(x.v)) for x in cells)
        return cls(likelihood, predictor, cells)

    def of_dyads(self) -> ByPair:
        """The diagonal block of the stored dyad effects, which is diagonal itself."""
        parts = []
        for tiles, cells in zip(self._groups, self.cells, strict=True):
            total = -cells.mm.sum(2)
            if tiles.curvature_weight is not None:
                total /= tiles.curvature_weight[:, None, :, None]
            parts.append(total.reshape(-1, 1))
        return jnp.maximum(jnp.concatenate(parts), 0)

    def times(
        self,
        mean: Shares,
        variance: Shares | None = None,
        inverse: ByPair | None = None,
        gradient: ByPair | None = None,
    ) -> Shares:
        """By how much the gradient in the means falls, for these changes in the shares.

        `inverse` is one over the curvature of each dyad effect, its prior's included. Given that,
        the effects move to where their own `gradient` is zero, and `dyad` returns that move.
        """
        moments = [
            Shares(x.position if mean.position is not None else None) for x in self.predictor[:2]
        ]
        shares = *moments, mean, variance or Shares(), Shares(dyad=inverse), Shares(dyad=gradient)
        pairs, cross, found = self.likelihood.data.pairs, self.predictor.cross, []
        for tiles, first, cells in zip(self._groups, pairs.firsts(), self.cells, strict=False):
            found += tiles.scan(self._visit, first, shares, cross, cells, (mean,))[0]
        fall = over_groups(tuple(found))
        if fall.pair is None:
            return fall
        return fall._replace(pair=jnp.pad(fall.pair, ((0, pairs.size - len(fall.pair)), (0, 0))))

    @property
    def _groups(self) -> tuple[Tiles, ...]:
        return self.likelihood.data.pairs.stored().groups

    def _visit(self, tiles: Tiles, shares: list[Local], cross: Any, cells: Any) -> tuple:
        mean, variance, on_mean, on_variance, inverse, gradient = shares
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
            m -= jnp.sum(slope * both, 0, keepdims=True)
            scatter = fisher * product(spread, both[:, None])[:, 0]
        elif moving:
            by_latent = along(latent)
            m, v = m + by_latent[0], v + by_latent[1]
        on_m, move = materialise(-(cells.mm * m + cells.mv * v)), None
        if inverse.dyad is not None:
            pushed = on_m.sum(1, keepdims=True)
            if tiles.curvature_weight is not None:
                pushed /= tiles.curvature_weight[None, None, :, None]
            move = materialise(inverse.dyad * (gradient.linear() - pushed))
            m, on_m = m + move, materialise(on_m - cells.mm * move)

        positions: Any = None, None
        if scatter is not None:
            positions = tuple(jnp.split(scatter - on_m * slope, 2))
        elif moving:

            def pulled(means: tuple, covs: tuple, slopes: tuple) -> tuple:
                shared, pull_back = jax.vjp(lambda x: latent(x, covs), means)
                return pull_back(jax.tree.map(_summed_to, slopes, shared))[0]

            slopes = (-cells.m, -cells.v), (on_m, -(cells.mv * m + cells.vv * v))
            positions = along(pulled, slopes)
        levels, pair, dyad = jax.tree.map(functools.partial(_summed_to, on_m), on_mean[1:])
        return [Local(positions, levels, pair, dyad if move is None else move)], None, None


def _summed_to(cells: Array, like: Array) -> Array:
    return materialise(summed_to(cells, like.shape))


def _at_variances(function: Any, variances: tuple, means: tuple, *more: Any) -> Any:
    return function(means, variances, *more)
