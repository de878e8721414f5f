"""The factor of `chains.step_factor` on the device, for a model of positions and fixed effects."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lsrem_jax.engine.chains.step_factor import (
    EXACT_PRECISION,
    JOINT_LIMIT,
    NO_FREEDOM,
    TRIAL_FACTORS,
    best_factor,
    unseen_factor,
)
from lsrem_jax.engine.em.model import Model
from lsrem_jax.engine.filters.filtering import KALMAN
from lsrem_jax.engine.filters.joint_sites import JointSite, stacked_information
from lsrem_jax.engine.filters.precision import Belief
from lsrem_jax.engine.model.parameters import PathEstimate


class Linearised(NamedTuple):
    """Some pairs' nodes, their cells' curvature, and the slopes in both nodes' positions."""

    ends: Int[np.ndarray, "2 pair"]
    weight: Float[Array, "pair interval"]
    slopes: Float[Array, "pair interval 2 dim"]


def step_factor(model: Model, logs: list[Array], path: PathEstimate, cells: Linearised) -> Array:
    """`logs` are those of `Positions.by_chain` at the fit."""
    positions, (intervals, nodes, dim) = model.positions, path.mean.shape
    walk, one = positions.walk, jnp.ones((), path.mean.dtype)
    if not walk.estimated:
        return one
    slopes = jnp.moveaxis(cells.slopes, 2, 0)
    pushed = cells.weight[None, ..., None] * slopes
    own = jnp.zeros((nodes, intervals, dim, dim), one.dtype)
    own = own.at[cells.ends].add(pushed[..., None] * slopes[..., None, :])
    # A walk strays from its own mean by a sixth of its whole variance.
    freedom = jnp.vdot(path.step_cov, jnp.einsum("ikaa->ia", own)) * intervals / 6
    information, unseen = own, unseen_factor(walk, model.distance, nodes, dim)
    if intervals * (nodes * dim * walk.order) ** 2 <= JOINT_LIMIT:
        blocks = pushed[:, None, ..., None] * slopes[None, ..., None, :]
        information, unseen = stacked_information(blocks, cells.ends, nodes)[None], 1.0

    # At the fit, the slope of the likelihood balances that of the prior.
    mean = jnp.transpose(path.mean - path.mean[:1], (2, 0, 1))
    exact = EXACT_PRECISION / jnp.mean(path.step_cov) + 0 * mean[: positions.rows]
    seen = positions.factor(logs, exact).solve(exact * mean)

    def by_block(values: Array) -> Array:
        return values.transpose(1, 2, 0).reshape(intervals, len(information), -1).swapaxes(0, 1)

    def log_likelihood(sites: Any, sigma: Array) -> Array:
        first = jnp.concatenate([path.spread + 0 * sigma, *(x * sigma for x in walk.prior())])
        origin = Belief(0 * first, jnp.diag(first))
        return KALMAN.run(sites, origin, walk, sigma, jnp.asarray(positions.lengths))[2]

    sites = JointSite(by_block(seen), by_block(exact * (mean - seen)), information)
    sigmas = TRIAL_FACTORS.astype(one.dtype)[:, None, None] * path.step_cov.reshape(
        1, len(information), -1
    )
    found = jax.lax.map(lambda sigma: jax.vmap(log_likelihood)(sites, sigma).sum(), sigmas)
    return jnp.where(freedom < NO_FREEDOM, one, unseen * best_factor(found))
