"""A sweep: one pass over the pairs, for the expected log-likelihood and two of its derivatives.

A cell's expected log-likelihood depends on the posterior through two numbers: the mean of its
linear predictor, and a variance (see `Family.spread`). Derivatives are taken in those, and pulled
back to the nodes by autodiff.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.backend import materialise
from lsrem_jax.engine.model.covariance import Covariance
from lsrem_jax.engine.model.distances import Distance, Pair
from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.indexing import Cells, Table
from lsrem_jax.engine.model.moments import Normal
from lsrem_jax.engine.numerics.matrices import summed_to
from lsrem_jax.engine.pairs.tiles import Data, Pairs, PredictorParts, TileParts, Tiles, summed_like
from lsrem_jax.engine.pairs.unmet import unmet_effect

Scalar = Float[Array, ""]


class Predictor(NamedTuple):
    """The posterior means and variances of the parts of the linear predictor.

    Attributes:
        cross: Cov(sender, receiver) of each pair's positions, unless they are independent.
        dyad_log_variance: The prior's, for the pairs whose dyad effect is solved for and not
            stored.
        drift_variance: The prior variance of those pairs' drift, which is not updated.
    """

    mean: PredictorParts
    variance: PredictorParts
    cross: Table | None = None
    dyad_log_variance: Any = None
    drift_variance: Any = None

    def with_positions(self, mean: Any, cov: Covariance, pairs: Pairs) -> "Predictor":
        """With (interval, node, dim) positions whose covariance is a full matrix."""
        cross = cov.cross(Cells(pairs.sender, pairs.receiver))
        return self._replace(
            mean=self.mean._replace(position=mean.transpose(2, 0, 1)),
            variance=self.variance._replace(position=cov.own().transpose(2, 3, 0, 1)),
            cross=None if cross is None else Table(cross.transpose(2, 3, 0, 1), "pair"),
        )


class CellDerivatives(NamedTuple):
    """The derivatives of each cell's expected log-likelihood in its predictor's mean and variance.

    These are m and v. `md` is the mixed derivative in m and log φ, if the family has a dispersion.
    """

    m: Any
    v: Any
    mm: Any
    mv: Any
    vv: Any
    md: Any = None


class SweepResult(NamedTuple):
    """The results of a sweep.

    Attributes:
        likelihood: The expected log-likelihood without the family's normaliser, less the KL
            divergence of the dyad effects that were solved for.
        rounding: A bound on its error from rounding, and from solving for dyad effects.
        dispersion: The score and the information of log φ.
        dyad_variance: The same for the log variance of the dyad effects, from those solved for.
        drift_variance: The derivative of `likelihood` in `Predictor.drift_variance`.
        on_mean, on_variance: The likelihood's gradient in the predictor's means and variances.
        cells: The `CellDerivatives` of each group of tiles, times its sampling weights. For a group
            that is not stored, only the leverage of each pair.
    """

    likelihood: Scalar
    rounding: Scalar
    dispersion: Float[Array, " 2"]
    dyad_variance: Float[Array, " 2"]
    drift_variance: Scalar
    on_mean: PredictorParts
    on_variance: PredictorParts
    cells: tuple[Any, ...]


class Likelihood(eqx.Module):
    data: Data
    family: Family
    distance: Distance

    def sweep(
        self, predictor: Predictor, log_dispersion: Any, positions: bool = True
    ) -> SweepResult:
        """Without `positions`, the gradient in them is left out."""
        data, shares = self.data, predictor[:2]
        wanted = shares if positions else tuple(x._replace(position=None) for x in shares)
        visit = functools.partial(self._visit, positions)
        scales, found = (log_dispersion, *predictor[3:]), []
        for tiles, first in zip(data.pairs.groups, data.pairs.firsts(), strict=True):
            response = None if first else Table(data.response, "pair")
            known = response, data.masks, data.offsets, data.trials, predictor.cross
            constants = jax.tree.map(lambda x: Table(jnp.reshape(x, (1, 1))), scales)
            found.append(tiles.scan(visit, first, shares, (known, constants), None, wanted))
        gradients, cells, sums = zip(*found, strict=True)
        totals = jax.tree.map(lambda *x: sum(x), *sums)
        slopes = [*map(over_groups, zip(*gradients, strict=True))]
        if (drift := predictor.mean.drift) is not None:
            by_cell = (x.reshape(drift.shape).astype(drift.dtype) for x in cells[0][:2])
            slopes = [x._replace(drift=y) for x, y in zip(slopes, by_cell, strict=True)]
        if (presence := predictor.mean.presence) is not None:
            slopes[0] = slopes[0]._replace(
                presence=jax.tree.map(jnp.divide, slopes[0].presence, presence)
            )
        return SweepResult._make([*totals, *slopes, cells])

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
        log_dispersion, dyad_log_variance, drift_variance = jax.tree.map(jnp.squeeze, scales)
        family = self.family
        shape = (len(tiles.counted), self.data.shape[0], *tiles.counted.shape[1:])

        mean, variance = shares
        m, v, latent, pull_back = sum(offsets, mean.linear()), variance.linear(), None, None
        if mean.positions[0] is not None:
            of_positions = functools.partial(self.latent, tiles, cross)
            latent, pull_back = jax.vjp(of_positions, mean.positions, variance.positions)
            m, v = m + latent[0], v + latent[1]
        unmet = mean.dyad is None and mean.drift is None
        if drifting := unmet and drift_variance is not None:
            v += drift_variance
        m, v = materialise((jnp.broadcast_to(m, shape), jnp.broadcast_to(v, shape)))
        weight = True if tiles.weight is None else tiles.weight[None, None, :, None]
        seen = functools.reduce(jnp.logical_and, masks, tiles.counted[:, None])
        if mean.presence[0] is not None:
            seen = seen * mean.presence[0] * mean.presence[1]
        y, trials = 0.0 if response is None else response, 1.0 if trials is None else trials

        def total(x: Any) -> Array:
            rows = materialise(x).reshape(-1, math.prod(shape[2:]))
            return summed_to(rows, (len(rows), 1)).astype(float).sum()

        def flat(x: Any) -> Any:
            """Long loops vectorise best, provided that they are not fused with the reshaping."""
            if jnp.ndim(x) == 0:
                return x
            return materialise(materialise(jnp.broadcast_to(x, shape)).ravel())

        values, sizes, counts = map(flat, (y, trials, seen * weight))

        def evaluate(eta: Normal) -> tuple:
            found = _derivatives(
                family, values, sizes, flat(eta.mean), flat(eta.variance), log_dispersion
            )
            found = jax.tree.map(lambda x: materialise(jnp.where(counts, counts * x, 0)), found)
            value, dispersion, cells = jax.tree.map(lambda x: materialise(x.reshape(shape)), found)
            size = total(jnp.abs(value)) if response is not None else jnp.abs(total(value))
            scoring = jnp.stack([*map(total, dispersion)]) if dispersion else jnp.zeros(2)
            return cells.m, cells.v, (value, size, scoring, cells)

        divergence, left, dyad_variance, eta = 0.0, 0.0, jnp.zeros(2), Normal(m, v)
        if dyad_log_variance is not None and unmet:
            given = eta, trials * seen, log_dispersion, dyad_log_variance
            dyad, found, left = unmet_effect(family, *given, evaluate, weight)
            each = tiles.counted[:, None] * weight
            divergence, *scoring = (total(each * x) for x in dyad.penalty())
            dyad_variance = jnp.stack(scoring)
        else:
            found = evaluate(eta)[2]
        value, size, dispersion, cells = found
        on_positions = [(None, None)] * 2
        if pull_back is not None and positions:
            on_positions = pull_back(jax.tree.map(summed_like, (cells.m, cells.v), latent))
        gradients = [*map(TileParts.gradient, shares, on_positions, cells[:2], (value, None))]
        on_drift = total(cells.v) if drifting else 0.0
        if not tiles.stored:
            # The constant stands for the uncertainty of the fixed effects.
            leverage = materialise(jnp.abs(cells.m) * (v + 0.05))
            cells = summed_to(leverage, (1, 1, *shape[2:]))[0, 0]
        rounding = 4 * float(jnp.finfo(m.dtype).eps) * size + left
        sums = total(value) - divergence, rounding, dispersion, dyad_variance, on_drift
        return gradients, cells, sums


def _derivatives(family: Family, y: Any, trials: Any, m: Array, v: Array, scale: Array) -> tuple:
    """Each cell's value, the score and information of the dispersion, and `CellDerivatives`."""
    ones, y = jnp.ones_like(m), jnp.zeros_like(m) + y

    def gradient(m: Array, v: Array, scale: Array = scale) -> tuple[tuple[Array, Array], Array]:
        value, pull_back = jax.vjp(lambda *x: family.expected(y, trials, Normal(*x), scale), m, v)
        return pull_back(ones), value

    first, by_mean, value = jax.jvp(lambda m: gradient(m, v), (m,), (ones,), has_aux=True)
    by_variance = jax.jvp(lambda v: gradient(m, v)[0][1], (v,), (ones,))[1]
    dispersion, by_scale = (), None
    if family.dispersed:
        by_scale = jax.jvp(lambda x: gradient(m, v, x)[0][0], (scale,), (jnp.ones_like(scale),))[1]
        score = family.dispersion_score(y, trials, Normal(m, v), scale)
        dispersion = score, family.dispersion_information(y, Normal(m, v), scale)
    return value, dispersion, CellDerivatives._make([*first, *by_mean, by_variance, by_scale])


def over_groups(gradients: tuple[PredictorParts, ...]) -> PredictorParts:
    """One gradient from those of consecutive groups of tiles."""
    summed = functools.reduce(
        PredictorParts.plus, (x._replace(pair=None, dyad=None) for x in gradients)
    )
    by_pair = (jax.tree.leaves([x[k] for x in gradients]) for k in (3, 4))
    pair, dyad = (jnp.concatenate(x) if x else None for x in by_pair)
    return summed._replace(pair=pair, dyad=dyad)
