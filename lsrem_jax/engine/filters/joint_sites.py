"""Each interval's expected log-likelihood, as a quadratic in all positions together.

Under such sites a Kalman filter is exact, and its pass is a Fisher scoring step on the evidence
lower bound.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.em.model import Model
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.parameters import PathEstimate
from lsrem_jax.engine.pairs.cellwise import PairMoments
from lsrem_jax.engine.pairs.sweep import SweepResult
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


def sites_at(model: Model, path: PathEstimate, sums: SweepResult) -> JointSite:
    """The sites at this posterior, from the results of a sweep there."""
    shift, intervals = model.positions.shift, len(path.mean)
    score = jnp.transpose(sums.on_mean.position, (1, 2, 0)).reshape(intervals, -1)  # pyright: ignore[reportArgumentType]
    centre = jnp.reshape(path.mean - (0 if shift is None else shift), score.shape)
    return JointSite(centre, score, _information(model, path, sums))


def _information(model: Model, path: PathEstimate, sums: SweepResult) -> Array:
    """Σ w E[∇η ∇η'] over each interval's cells. Unlike the Hessian it is never indefinite."""
    dim, pairs, cells = path.mean.shape[2], model.data.pairs, sums.cells[0].mm
    weight = jnp.maximum(-in_rows(cells.reshape(*cells.shape[:3], -1)), 0)
    ends = PairMoments.of(path.mean, path.cov, Cells(pairs.sender, pairs.receiver))
    slope, spread = model.distance.gradient(ends.pair())
    blocks = weight[None, None] * (slope[:, None] * slope[None] + spread)
    blocks = blocks.reshape(2, dim, 2, dim, *weight.shape).transpose(0, 2, 4, 5, 1, 3)
    return stacked_information(blocks, jnp.stack([pairs.sender, pairs.receiver]), model.data.nodes)


def stacked_information(
    blocks: Float[Array, "2 2 pair interval dim dim"], ends: Any, nodes: int
) -> Float[Array, "interval state state"]:
    """The sum of the pairs' blocks, for their (2, pair) senders and receivers."""
    whole = jnp.zeros((nodes, nodes, *blocks.shape[3:]), blocks.dtype)
    whole = whole.at[ends[:, None], ends[None]].add(blocks).transpose(2, 0, 3, 1, 4)
    return whole.reshape(len(whole), nodes * blocks.shape[-1], -1)
