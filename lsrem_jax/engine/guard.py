"""The guard: what a filter does when its single step cannot be trusted.

The update is a step toward the mode of log p(y | x) + log N(x; predicted). On real counts one step
often overshoots, or falls far short. The guard then climbs to the mode from the same prior, by
Fisher scoring with a line search. It fades from one answer to the other rather than switching,
because EM cannot converge on a filter that jumps.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from lsrem_jax.engine.observation import Observation

#: A step is trusted fully if the squared distance left to the mode, in posterior standard
#: deviations per coordinate, is below this; at twice this, not at all.
_TRUSTED = 0.25
_MAX_CLIMBS = 30


class Prediction(NamedTuple):
    """The prior of one update, V_{k|k−1}, with its Cholesky factor and inverse."""

    mean: Float[Array, " state"]
    factor: Float[Array, "state state"]
    precision: Float[Array, "state state"]

    def penalised(self, observation: Observation, state: Array) -> Float[Array, ""]:
        """The objective of the update."""
        moved = state - self.mean
        return observation.log_likelihood(state) - 0.5 * moved @ (self.precision @ moved)


class Updated(NamedTuple):
    """V_{k|k} and its mean, and half the log of the factor by which the volume shrank."""

    mean: Float[Array, " state"]
    cov: Float[Array, "state state"]
    log_shrinkage: Float[Array, ""]


def factor_and_invert(matrix: Float[Array, "state state"]) -> tuple[Array, Array]:
    """The lower Cholesky factor and the inverse."""
    factor = jnp.linalg.cholesky(matrix)
    root = solve_triangular(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)
    return factor, root.T @ root


def fisher_step(observation: Observation, prior: Prediction, state: Array) -> Updated:
    """One scoring step from `state`. From the prior mean, this is the EKF's update."""
    score, information = observation.linearise(state)
    factor, cov = factor_and_invert(prior.precision + information)
    slope = score - prior.precision @ (state - prior.mean)
    shrinkage = jnp.log(jnp.diag(factor) * jnp.diag(prior.factor)).sum()
    return Updated(state + cov @ slope, cov, shrinkage)


def guard(observation: Observation, prior: Prediction, proposal: Updated) -> Updated:
    """`proposal` if it is near the mode and no worse than the prior mean; else the mode."""
    value, slope = jax.value_and_grad(prior.penalised, 1)(observation, proposal.mean)
    remaining = slope @ (proposal.cov @ slope) / len(slope)
    gain = value - observation.log_likelihood(prior.mean)
    usable = jnp.isfinite(remaining + gain + proposal.log_shrinkage)
    trust = jnp.clip(2 - remaining / _TRUSTED, 0, 1) * jnp.clip(2 + gain, 0, 1)
    trust = jnp.where(usable, trust, 0)

    proposal = jax.tree.map(lambda part: jnp.where(usable, part, 0), proposal)
    start = proposal._replace(mean=prior.mean), trust < 1
    mode, _ = _repeat(_climb, _MAX_CLIMBS, start, (observation, prior))
    return jax.tree.map(lambda step, top: trust * step + (1 - trust) * top, proposal, mode)


def _climb(here: Updated, context: tuple[Observation, Prediction]) -> tuple[Updated, Array]:
    """One scoring step at the best of several lengths, and whether to go on."""
    observation, prior = context
    ahead = fisher_step(observation, prior, here.mean)
    step = ahead.mean - here.mean
    longest = 1 / jnp.maximum(jnp.abs(step).max(), 1)
    lengths = longest * jnp.array([0, 0.01, 0.04, 0.12, 0.3, 0.6, 1], step.dtype)
    points = here.mean[None] + lengths[:, None] * step[None]
    values = jax.vmap(prior.penalised, (None, 0))(observation, points)
    best = jnp.argmax(jnp.nan_to_num(values, nan=-jnp.inf))
    return ahead._replace(mean=points[best]), values[best] - values[0] > 1e-6 * len(step)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _repeat(
    step: Callable, limit: int, carry: tuple[Any, Array], context: Any
) -> tuple[Any, Array]:
    """Apply `step` while it says to go on: a `while_loop` that reverse mode can differentiate."""

    def iterate(counted: tuple) -> tuple:
        count, (value, _) = counted
        return count + 1, step(value, context)

    return jax.lax.while_loop(lambda c: c[1][1] & (c[0] < limit), iterate, (0, carry))[1]


@_repeat.defjvp
def _repeat_jvp(step: Callable, limit: int, primals: tuple, tangents: tuple) -> tuple:
    def bounded(carry: tuple[Any, Array], context: Any) -> tuple[Any, Array]:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def iterate(carry: tuple[Any, Array], _: None) -> tuple:
            return jax.lax.cond(carry[1], lambda: step(carry[0], context), lambda: carry), None

        return jax.lax.scan(iterate, carry, length=limit)[0]

    return jax.jvp(bounded, primals, tangents)
