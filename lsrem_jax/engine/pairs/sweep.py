"""One pass over the pairs: the expected log-likelihood, its gradient and its second derivatives.

A family sees a cell only through two numbers: the mean of its linear predictor, and a variance
(see `Family.spread`). Derivatives are taken in those, and pulled back to the nodes by autodiff.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.backend import materialise
from lsrem_jax.engine.model.covariance import Covariance
from lsrem_jax.engine.model.distances import Distance, Pair
from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.indexing import Table
from lsrem_jax.engine.model.moments import Normal
from lsrem_jax.engine.pairs.tiles import Data, Local, Pairs, Shares, Tiles
from lsrem_jax.engine.pairs.unmet import light_effect

Scalar = Float[Array, ""]


class Predictor(NamedTuple):
    """The posterior of the linear predictor, share by share.

    Attributes:
        cross: Cov(sender, receiver) of each pair's positions, unless they are independent.
        dyad_log_variance: For the pairs whose dyad effect is not stored, but solved for.
    """

    mean: Shares
    variance: Shares
    cross: Table | None = None
    dyad_log_variance: Any = None

    def with_positions(self, mean: Any, cov: Covariance, pairs: Pairs) -> "Predictor":
        """With (interval, node, dim) positions whose covariance is a full matrix."""
        cells: Any = pairs
        cross = cov.cross(cells)
        return self._replace(
            mean=self.mean._replace(position=mean.transpose(2, 0, 1)),
            variance=self.variance._replace(position=cov.own().transpose(2, 3, 0, 1)),
            cross=None if cross is None else Table(cross.transpose(2, 3, 0, 1), "pair"),
        )


class CellDerivatives(NamedTuple):
    """Of each cell's expected log-likelihood, in its predictor's mean m and variance v."""

    m: Any
    v: Any
    mm: Any
    mv: Any
    vv: Any


class Sums(NamedTuple):
    """What a sweep finds.

    Attributes:
        likelihood: The expected log-likelihood without the family's normaliser, less the KL
            divergence of the dyad effects that were solved for.
        rounding: A bound on its rounding error.
        dispersion, dyad_variance: The score and information of these logarithms. The second comes
            from the dyad effects that were solved for.
        on_mean, on_variance: The likelihood's gradient.
        cells: For each stored group of tiles, times its weights in the curvature.
    """

    likelihood: Scalar
    rounding: Scalar
    dispersion: Float[Array, " 2"]
    dyad_variance: Float[Array, " 2"]
    on_mean: Shares
    on_variance: Shares
    cells: tuple[CellDerivatives, ...]


class Likelihood(eqx.Module):
    data: Data
    family: Family
    distance: Distance

    def sweep(self, predictor: Predictor, log_dispersion: Any, positions: bool = True) -> Sums:
        """Without `positions`, the gradient in them is left out."""
        data, shares = self.data, predictor[:2]
        wanted = shares if positions else tuple(x._replace(position=None) for x in shares)
        visit = functools.partial(self._visit, positions)
        scales, found = (log_dispersion, predictor.dyad_log_variance), []
        for tiles, first in zip(data.pairs.groups, data.pairs.firsts(), strict=True):
            response = None if first else Table(data.response, "pair")
            known = response, data.masks, data.offsets, data.trials, predictor.cross
            constants = jax.tree.map(lambda x: Table(jnp.reshape(x, (1, 1))), scales)
            found.append(tiles.scan(visit, first, shares, (known, constants), None, wanted))
        gradients, cells, sums = zip(*found, strict=True)
        totals = jax.tree.map(lambda *x: sum(x), *sums)
        slopes = map(over_groups, zip(*gradients, strict=True))
        return Sums._make([*totals, *slopes, tuple(x for x in cells if x is not None)])

    def oriented(self, tiles: Tiles, means: tuple, covs: tuple, cross: Any) -> list[Pair]:
        """The two positions of some cells, and again swapped if that changes their distance."""
        receiver = means[1]
        if self.distance.name == "custom":  # it may have no derivative where a node meets itself
            receiver += (tiles.rows[..., None] == tiles.columns[..., None, :])[None, None]
        pair = Pair(means[0], covs[0], receiver, covs[1], None if cross is None else cross[:, :, 0])
        both = len(tiles.counted) > 1 and not self.distance.symmetric
        return [pair, pair.swapped()] if both else [pair]

    def latent(self, tiles: Tiles, cross: Any, means: tuple, covs: tuple) -> tuple[Array, Array]:
        """What minus the distance adds to the predictor's mean and variance, in each direction."""
        found = [self.distance.moments(x) for x in self.oriented(tiles, means, covs, cross)]
        return jnp.stack([x.mean for x in found]), jnp.stack([*map(self.family.spread, found)])

    def _visit(self, positions: bool, tiles: Tiles, shares: list, tables: tuple, _: None) -> tuple:
        (response, masks, offsets, trials, cross), scales = tables
        (log_dispersion, dyad_log_variance), family = jax.tree.map(jnp.squeeze, scales), self.family
        shape = (len(tiles.counted), self.data.shape[0], *tiles.counted.shape[1:])

        def moments(mean: Local, variance: Local) -> tuple[Array, Array]:
            m, v = sum(offsets, mean.linear()), variance.linear()
            if mean.positions[0] is not None:
                latent = self.latent(tiles, cross, mean.positions, variance.positions)
                m, v = m + latent[0], v + latent[1]
            return materialise((jnp.broadcast_to(m, shape), jnp.broadcast_to(v, shape)))

        (m, v), pull_back = jax.vjp(moments, *shares)
        each = tiles.counted.astype(m.dtype)[:, None]
        if tiles.weight is not None:
            each *= tiles.weight[None, None, :, None]
        weight = functools.reduce(jnp.multiply, masks, each)
        y, trials = 0.0 if response is None else response, 1.0 if trials is None else trials

        def total(x: Array) -> Array:
            return x.sum((0, 1, 2, 3)).astype(float).sum()

        divergence, dyad_variance = 0.0, jnp.zeros(2)
        if dyad_log_variance is not None and not tiles.stored:
            known = Normal(m, v), trials, weight > 0, log_dispersion, dyad_log_variance
            dyad = materialise(light_effect(family, *known))
            m, v = m + dyad.mean, v + dyad.variance
            divergence, *scoring = (total(each * x) for x in dyad.penalty())
            dyad_variance = jnp.stack(scoring)

        def flat(x: Any) -> Any:
            """Long loops vectorise best."""
            return materialise(jnp.broadcast_to(x, shape)).ravel() if jnp.ndim(x) else x

        # An unobserved cell may hold any effects, and 0 × inf would be NaN.
        m, v, y, trials, weight = map(flat, (jnp.where(weight > 0, m, 0), v, y, trials, weight))
        found = _derivatives(family, y, trials, m, v, log_dispersion)
        value, dispersion, cells = jax.tree.map(
            lambda x: materialise(jnp.where(weight > 0, weight * x, 0)).reshape(shape), found
        )
        gradients = pull_back((cells.m, cells.v))
        if not positions:
            gradients = [x._replace(positions=(None, None)) for x in gradients]
        if (copies := tiles.curvature_weight) is not None:
            cells = jax.tree.map(lambda x: x * copies[None, None, :, None], cells)
        size = total(jnp.abs(value)) if response is not None else jnp.abs(total(value))
        sums = (
            total(value) - divergence,
            4 * float(jnp.finfo(m.dtype).eps) * size,
            jnp.stack([*map(total, dispersion)]) if dispersion else jnp.zeros(2),
            dyad_variance,
        )
        return gradients, cells if tiles.stored else None, sums


def _derivatives(family: Family, y: Any, trials: Any, m: Array, v: Array, scale: Array) -> tuple:
    """Each cell's value, the score and information of the dispersion, and `CellDerivatives`."""
    ones, y = jnp.ones_like(m), jnp.zeros_like(m) + y

    def gradient(m: Array, v: Array) -> tuple[tuple[Array, Array], Array]:
        value, pull_back = jax.vjp(lambda *x: family.expected(y, trials, Normal(*x), scale), m, v)
        return pull_back(ones), value

    first, by_mean, value = jax.jvp(lambda m: gradient(m, v), (m,), (ones,), has_aux=True)
    by_variance = jax.jvp(lambda v: gradient(m, v)[0][1], (v,), (ones,))[1]
    dispersion = ()
    if family.dispersed:
        score = family.dispersion_score(y, trials, Normal(m, v), scale)
        dispersion = score, family.dispersion_information(y, Normal(m, v), scale)
    return value, dispersion, CellDerivatives._make([*first, *by_mean, by_variance])


def over_groups(gradients: tuple[Shares, ...]) -> Shares:
    """One gradient from those of consecutive groups of tiles."""
    by_node = functools.reduce(Shares.plus, (Shares(*x[:3]) for x in gradients))
    by_pair = (jax.tree.leaves([x[k] for x in gradients]) for k in (3, 4))
    return Shares(*by_node[:3], *(jnp.concatenate(x) if x else None for x in by_pair))
