"""A lower bound on the log marginal likelihood, from a filter's smoothed positions.

The filter's own Laplace approximation takes each interval's likelihood at one point. Averaged over
the posterior, the squared distances are larger and the rates lower, so that approximation peaks at
too low an intercept. The bound does average. It is also stationary in the posterior, so the
filter's errors reach it only in second order.

It is taken after one Fisher scoring step on the expected log-likelihood. That replaces each
interval's cells by a normal site for all positions together, under which a Kalman filter is exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsrem_jax.engine.em.model import Model
from lsrem_jax.engine.filters.ekf import EKF
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.parameters import Parameters, PathEstimate
from lsrem_jax.engine.pairs.cellwise import Ends
from lsrem_jax.engine.pairs.sweep import Sums
from lsrem_jax.engine.pairs.tiles import in_rows


class JointSite(NamedTuple):
    """A quadratic log-likelihood of the stacked positions, which is `Linearisable`."""

    centre: Float[Array, "*time state"]
    score: Float[Array, "*time state"]
    information: Float[Array, "*time state state"]

    def log_likelihood(self, state: Array) -> Array:
        move = state - self.centre
        return move @ (self.score - 0.5 * self.information @ move)

    def linearise(self, state: Array) -> tuple[Array, Array]:
        return self.score - self.information @ (state - self.centre), self.information


def lower_bound(model: Model, parameters: Parameters, path: PathEstimate) -> Float[Array, ""]:
    """Without the family's normaliser."""
    predictor, intervals = model.predictor(parameters)[1], len(path.mean)

    def swept(path: PathEstimate) -> Sums:
        placed = predictor.with_positions(path.mean, path.cov, model.data.pairs)
        return model.sweep(placed, parameters.log_dispersion)

    sums = swept(path)
    score = jnp.transpose(sums.on_mean.position, (1, 2, 0)).reshape(intervals, -1)  # pyright: ignore[reportArgumentType]
    information = _information(model, path, sums)
    sites = JointSite(jnp.reshape(path.mean, score.shape), score, information)
    better, evidence, _ = EKF(guarded=False).infer(model.positions, parameters.anchor, sites)
    of_sites = jax.vmap(JointSite.log_likelihood)(
        sites, jnp.reshape(better.mean, score.shape)
    ).sum()
    of_sites -= 0.5 * jnp.vdot(information, better.cov.values)
    # The KL divergence from the prior is the mean log of the sites, less their evidence.
    return swept(better).likelihood - (of_sites - evidence)


def _information(model: Model, path: PathEstimate, sums: Sums) -> Array:
    """Σ w E[∇η ∇η'] over each interval's cells. Unlike the Hessian it is never indefinite."""
    (intervals, nodes, dim), pairs = path.mean.shape, model.data.pairs
    cells = sums.cells[0].mm
    weight = jnp.maximum(-in_rows(cells.reshape(*cells.shape[:3], -1)), 0)
    ends = Ends.of(path.mean, path.cov, Cells(pairs.sender, pairs.receiver))
    slope, spread = model.distance.gradient(ends.pair())
    blocks = weight[None, None] * (slope[:, None] * slope[None] + spread)
    blocks = blocks.reshape(2, dim, 2, dim, *weight.shape).transpose(0, 2, 4, 5, 1, 3)
    node = np.stack([pairs.sender, pairs.receiver])
    whole = jnp.zeros((nodes, nodes, intervals, dim, dim), weight.dtype)
    whole = whole.at[node[:, None], node[None]].add(blocks)
    return whole.transpose(2, 0, 3, 1, 4).reshape(intervals, nodes * dim, -1)
