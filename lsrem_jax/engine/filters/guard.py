"""The guard: an iterated update, for when a filter's single step is inaccurate.

The update is a step toward the mode of log p(y | x) + log N(x; predicted). On real counts one step
often overshoots, or falls far short. The guard then finds the mode from the same prior, by Fisher
scoring with a line search. It returns a weighted mean of the two answers, with a weight that
changes continuously, because EM cannot converge on a filter that is discontinuous.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.filters.observation import Linearisable
from lsrem_jax.engine.filters.precision import InformationForm, Updated

#: The single step has weight one if its squared Mahalanobis distance from the mode, per coordinate,
#: is below this. At twice this its weight is zero.
_TRUSTED = 0.25
_MAX_STEPS = 30


def penalised(observation: Linearisable, prior: InformationForm, state: Array) -> Float[Array, ""]:
    """The objective of the update."""
    moved = state - prior.mean
    return observation.log_likelihood(state) - 0.5 * moved @ (prior.precision @ moved)


def fisher_step(
    observation: Linearisable, prior: InformationForm, state: Array | None = None
) -> Updated:
    """One scoring step from `state`. From the prior mean, the default, it is the EKF's update."""
    start = prior.mean if state is None else state
    slope, information = observation.linearise(start)
    if state is not None:
        slope -= prior.precision @ (state - prior.mean)
    here = InformationForm(start, prior.precision + information).updated()
    return here._replace(mean=start + here.solve(slope))


def guard(
    observation: Linearisable, prior: InformationForm, proposal: Updated
) -> tuple[Updated, Array]:
    """`proposal` if it is near the mode and no worse than the prior mean, and else the mode.

    The second result is the objective there.
    """
    value, slope = jax.value_and_grad(penalised, 2)(observation, prior, proposal.mean)
    remaining = slope @ proposal.solve(slope) / len(slope)
    gain = value - observation.log_likelihood(prior.mean)
    usable = jnp.isfinite(remaining + gain + proposal.log_volume)
    trust = jnp.clip(2 - remaining / _TRUSTED, 0, 1) * jnp.clip(2 + gain, 0, 1)
    trust = jnp.where(usable, trust, 0)

    def blended() -> tuple[Updated, Array]:
        start = jax.tree.map(jnp.zeros_like, proposal)._replace(mean=prior.mean), trust < 1
        mode, _ = _repeat(_line_searched, _MAX_STEPS, start, (observation, prior))
        step = jax.tree.map(lambda part: jnp.where(usable, part, 0), proposal)
        new = jax.tree.map(lambda a, b: trust * a + (1 - trust) * b, step, mode)
        return new, penalised(observation, prior, new.mean)

    return jax.lax.cond(trust < 1, blended, lambda: (proposal, value))


def _line_searched(
    here: Updated, context: tuple[Linearisable, InformationForm]
) -> tuple[Updated, Array]:
    """One scoring step at the best of several lengths, and whether to go on."""
    ahead = fisher_step(*context, here.mean)
    step = ahead.mean - here.mean
    longest = 1 / jnp.maximum(jnp.abs(step).max(), 1)
    lengths = longest * jnp.array([0, 0.01, 0.04, 0.12, 0.3, 0.6, 1], step.dtype)
    points = here.mean[None] + lengths[:, None] * step[None]
    values = jax.vmap(penalised, (None, None, 0))(*context, points)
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

    # This rule is traced after the caller's setting has ended.
    with jax.default_matmul_precision("highest"):
        return jax.jvp(bounded, primals, tangents)
