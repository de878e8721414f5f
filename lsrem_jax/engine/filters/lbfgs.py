"""The solver of the filters' β step: optax's L-BFGS on the quadratic model of one sweep."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.numerics.conjugate import Solution


def lbfgs(
    product: Callable,
    precondition: Callable,
    right: Any,
    tolerance: float = TUNING.solver_tolerance,
    most: int = TUNING.solver_steps,
    **_: Any,
) -> Solution:
    """As `conjugate_gradients`, for a diagonal preconditioner. A NaN in the input comes out as NaN.

    Extrapolation needs a step that is smooth in its input, so the tolerance is cubed.
    """
    flat, unravel = ravel_pytree(right)
    variance, dual = (ravel_pytree(x)[0] for x in precondition(unravel(jnp.ones_like(flat))))
    scale, prior = jnp.sqrt(variance), dual / jnp.where(variance > 0, variance, 1)
    first = scale * flat
    # With exact line searches on a quadratic, any memory gives the steps of conjugate gradients.
    optimiser = optax.scale_by_lbfgs(memory_size=1, scale_init_precond=False)

    def unfinished(carry: tuple) -> Array:
        _, slope, _, count = carry
        return (slope @ slope > tolerance**6 * (first @ first)) & (count < most)

    def step(carry: tuple) -> tuple:
        point, slope, memory, count = carry
        update, memory = optimiser.update(slope, memory, point)
        direction = jnp.asarray(update)
        move = scale * direction
        hvp = scale * (ravel_pytree(product(unravel(move))[0])[0] + prior * move)
        least = jnp.finfo(flat.dtype).eps * direction @ direction
        length = -(slope @ direction) / jnp.maximum(direction @ hvp, least)
        return point + length * direction, slope + length * hvp, memory, count + 1

    start: tuple = 0 * first, -first, optimiser.init(0 * first), jnp.int32(0)
    point, slope, _, steps = jax.lax.while_loop(unfinished, step, start)
    value, gain = scale * point, 0.5 * point @ (first - slope)
    found = unravel(value), unravel(prior * value), product(unravel(value))[1]
    return Solution(*found, None, gain, slope @ slope, steps)
