"""Conjugate gradients for (K⁻¹ + H) x = b, where the prior's precision K⁻¹ cannot be applied.

The preconditioner is (K⁻¹ + Λ)⁻¹ for some Λ. If that gives z for r, then K⁻¹ z = r − Λ z, and this
is carried beside every direction. So a prior variance may be zero. The solvers of JAX and optax
cannot take such a preconditioner.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array
from optax import tree_utils as trees

from lsrem_jax.engine.backend import materialise
from lsrem_jax.engine.numerics.replicas import synchronised


class Solution(NamedTuple):
    """The unknowns are any pytree.

    Attributes:
        dual: K⁻¹ x.
        response: The second result of `product`, at x.
        gain: b · x − ½ x · (K⁻¹ + H) x.
        size: r · (K⁻¹ + Λ)⁻¹ r for the residual r.
    """

    value: Any
    dual: Any
    response: Any
    residual: Any
    gain: Array
    size: Any = 0.0
    steps: Any = 0


def conjugate_gradients(
    product: Callable[[Any], tuple[Any, Any]],
    precondition: Callable[[Any], tuple[Any, Any]],
    right: Any,
    tolerance: Any,
    most: Any,
    radius: Any = None,
    response: Any = None,
    small: Any = 0.0,
) -> Solution:
    """Solve, until the residual is `tolerance` times the first, or for `most` steps.

    `product(x)` gives H x, and anything else that is linear in x and shaped like `response`.
    `precondition(r)` gives z and K⁻¹ z. Given a trust `radius` for each leaf, the solve ends where
    an entry reaches it, as in Steihaug's method, so H may be indefinite. While the gain is below
    `small`, the tolerance is squared: a rough solve can miss a direction of little curvature that
    holds most of the gain.
    """
    zero = trees.tree_zeros_like(right)
    nothing = jnp.zeros((), jax.tree.leaves(right)[0].dtype)
    # XLA makes one kernel of a loop over a few numbers, and cannot place a barrier in that.
    stored = materialise if trees.tree_size(right) > 256 else lambda tree: tree

    def step(carry: tuple) -> tuple:
        found, directions, first, _ = carry
        better = stored(precondition(found.residual))
        size = inner(found.residual, better[0])
        first = jnp.where(found.steps == 0, size, first)
        ratio = jnp.where(found.size > 0, size / found.size, 0)
        direction, dual = directions = stored(trees.tree_add_scale(better, ratio, directions))
        pushed, answer = product(direction)
        pushed = stored(trees.tree_add(pushed, dual))
        curvature = inner(direction, pushed)
        length = size / jnp.maximum(jnp.abs(curvature), jnp.finfo(size.dtype).tiny)
        room = jnp.inf if radius is None else _longest_step(found.value, direction, radius)
        share = jnp.where(found.gain < small, tolerance**4, tolerance**2)
        done = (curvature <= 0) | (length >= room) | (size <= share * first)
        length = jnp.minimum(length, room)
        moves = direction, dual, answer, trees.tree_scale(-1, pushed)
        moved = trees.tree_add_scale(tuple(found[:4]), length, moves)
        gain = found.gain + length * (size - 0.5 * length * curvature)
        found = Solution._make([*moved, gain, size, found.steps + 1])
        return shared(found, directions, first, done)

    def shared(found: Solution, directions: tuple, first: Array, done: Any) -> tuple:
        """Synchronise all but the response, which controls no loop and may be sharded."""
        carry = found._replace(response=None), directions, first, done | (found.steps >= most)
        common, *rest = synchronised(carry)
        return common._replace(response=found.response), *rest

    start = Solution(zero, zero, response, right, nothing, nothing, jnp.int32(0))
    return jax.lax.while_loop(lambda x: ~x[3], step, shared(start, (zero, zero), nothing, False))[0]


def inner(left: Any, right: Any) -> Array:
    return jnp.asarray(sum(jax.tree.leaves(jax.tree.map(jnp.vdot, left, right))))


def _longest_step(value: Any, direction: Any, radius: Any) -> Array:
    """The longest step that keeps every entry within its radius."""

    def inverse_length(x: Array, way: Array, reach: Array) -> Array:
        left = jnp.maximum(reach - jnp.sign(way) * x, 1e-6 * reach)
        return jnp.max(jnp.abs(way) / left, initial=0)

    return (
        1 / jnp.stack(jax.tree.leaves(jax.tree.map(inverse_length, value, direction, radius))).max()
    )
