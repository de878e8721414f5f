"""The factor of `chains.step_factor` on the device, for a model of positions and fixed effects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lsrem_jax.engine.chains.step_factor import (
    JOINT_LIMIT,
    NEGLIGIBLE_EDF,
    TRIAL_FACTORS,
    best_factor,
    exact_precision,
    unidentified_factor,
)
from lsrem_jax.engine.em.model import Model
from lsrem_jax.engine.filters.filtering import KALMAN, FilterParameters
from lsrem_jax.engine.filters.joint_sites import JointSite, sites_at, stacked_information
from lsrem_jax.engine.filters.precision import Belief
from lsrem_jax.engine.model.parameters import Parameters, PathEstimate
from lsrem_jax.engine.pairs.sweep import SweepResult


class Linearised(NamedTuple):
    """Some pairs' nodes, their cells' curvature, and the gradient in both nodes' positions."""

    ends: Int[np.ndarray, "2 pair"]
    weight: Float[Array, "pair interval"]
    slopes: Float[Array, "pair interval 2 dim"]


def step_factor(
    model: Model,
    parameters: Parameters,
    logs: list[Array],
    path: PathEstimate,
    linearise: Callable[[PathEstimate], Linearised],
) -> Array:
    """`logs` are those of `Positions.by_chain` at the fit."""
    positions, (intervals, nodes, dim) = model.positions, path.mean.shape
    walk, one = positions.walk, jnp.ones((), path.mean.dtype)
    if not walk.estimated:
        return one
    predictor = model.predictor(parameters)[1]

    def swept(path: PathEstimate) -> SweepResult:
        placed = predictor.with_positions(path.mean, path.cov, model.data.pairs)
        return model.sweep(placed, parameters.log_dispersion)

    if not model.method.factorised:
        path_prior = FilterParameters(
            0 * path.mean[0], jnp.full(nodes, path.spread), parameters.path_prior.walk
        )
        better = KALMAN.infer(positions, path_prior, sites_at(model, path, swept(path)))[0]
        path = path._replace(mean=better.mean)
    cells = linearise(path)
    slopes = jnp.moveaxis(cells.slopes, 2, 0)
    pushed = cells.weight[None, ..., None] * slopes
    own = jnp.zeros((nodes, intervals, dim, dim), one.dtype)
    own = own.at[cells.ends].add(pushed[..., None] * slopes[..., None, :])
    # A walk's mean variance about its own mean is a sixth of the variance of its end point.
    freedom = jnp.vdot(path.step_cov, jnp.einsum("ikaa->ia", own)) * intervals / 6
    information, unseen = own, unidentified_factor(walk, model.distance, nodes, dim)
    if intervals * (nodes * dim * walk.order) ** 2 <= JOINT_LIMIT:
        blocks = pushed[:, None, ..., None] * slopes[None, ..., None, :]
        information, unseen = stacked_information(blocks, cells.ends, nodes)[None], 1.0

    seen = mean = jnp.transpose(path.mean, (2, 0, 1))
    if model.method.factorised:  # at the maximum, the two gradients sum to zero
        mean -= mean[:, :1]  # for accuracy in float32
        exact = exact_precision(path.step_cov, own) + 0 * mean[: positions.rows]
        seen = positions.factor(logs, exact).solve(exact * mean)
        score: Any = exact * (mean - seen)
    else:
        score = swept(path).on_mean.position

    def by_block(values: Array) -> Array:
        return values.transpose(1, 2, 0).reshape(intervals, len(information), -1).swapaxes(0, 1)

    def log_likelihood(sites: Any, sigma: Array) -> Array:
        variances = jnp.concatenate([path.spread + 0 * sigma, *(x * sigma for x in walk.prior())])
        origin = Belief(0 * variances, jnp.diag(variances))
        return KALMAN.run(sites, origin, walk, sigma, jnp.asarray(positions.lengths))[2]

    sites = JointSite(by_block(seen), by_block(score), information)
    sigmas = TRIAL_FACTORS.astype(one.dtype)[:, None, None] * path.step_cov.reshape(
        1, len(information), -1
    )
    found = jax.lax.map(lambda sigma: jax.vmap(log_likelihood)(sites, sigma).sum(), sigmas)
    return jnp.where(freedom < NEGLIGIBLE_EDF, one, unseen * best_factor(found))
