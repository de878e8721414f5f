"""Extrapolation of EM from its last few steps.

EM crawls along ridges: a map that swells as the intercept rises, a variance that trades against
the roughness of the paths. Past steps and the changes of gradient along them give the objective's
curvature in the span of those steps. One Newton step in that span, followed by the EM step from
there, is Anderson's method; for a quadratic objective it equals conjugate gradients. Negative
curvature is flipped, so that a saddle repels instead of attracting.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.numerics import lapack


class Secants(NamedTuple):
    """Differences between successive accepted states, in a ring. Single precision is plenty."""

    moves: Float[Array, "slot coordinate"]
    turns: Float[Array, "slot coordinate"]
    targets: Float[Array, "slot parameter"]
    curvature: Float[Array, "slot slot"]
    filled: Bool[Array, " slot"]
    written: Int[Array, ""]


def _slots(size: int) -> int:
    return 10 if size < 1_000_000 else 5


def bytes_needed(size: int) -> int:
    """For the ring and the driver's own vectors, given the number of parameters."""
    return size * (12 * _slots(size) + 8 * 16)


def empty(coordinates: int, parameters: int, xp: ModuleType = jnp) -> Secants:
    slots = _slots(parameters)
    moves, turns, targets, curvature = (
        xp.zeros((slots, size), xp.float32)
        for size in (coordinates, coordinates, parameters, slots)
    )
    return Secants(moves, turns, targets, curvature, xp.zeros(slots, bool), xp.zeros((), xp.int32))


def remember(
    memory: Secants, move: AnyArray, turn: AnyArray, target: AnyArray, keep: Array
) -> Secants:
    """Add a step: the changes in the coordinates, in minus the gradient, and in EM's target.

    Unless `keep` is true the slot is left empty, which spares a conditional copy of the ring.
    """
    slot = memory.written % len(memory.filled)
    move, turn, target = (jnp.where(keep, x, 0).astype(jnp.float32) for x in (move, turn, target))
    moves, turns = memory.moves.at[slot].set(move), memory.turns.at[slot].set(turn)
    row = 0.5 * (moves @ turn + turns @ move)
    return Secants(
        moves,
        turns,
        memory.targets.at[slot].set(target),
        memory.curvature.at[slot].set(row).at[:, slot].set(row),
        memory.filled.at[slot].set(keep & jnp.isfinite(row[slot])),
        memory.written + keep,
    )


def forget(memory: Secants, when: Array) -> Secants:
    return memory._replace(filled=memory.filled & ~when)


def extrapolate(memory: Secants, gradient: AnyArray, damping: Array) -> tuple[Array, Array]:
    """What to add to the plain EM step, and the gain in the objective that it promises."""
    filled = memory.filled
    scale = jnp.where(filled, 1 / jnp.sqrt(jnp.abs(jnp.diag(memory.curvature)) + 1e-30), 0)
    both = filled[:, None] & filled[None]
    curvature = jnp.where(both, scale[:, None] * memory.curvature * scale[None], 0)
    slope = jnp.where(filled, scale * (memory.moves @ gradient.astype(jnp.float32)), 0)
    values, vectors = lapack.eigh(curvature)
    weights = vectors @ (vectors.T @ slope / (jnp.abs(values) + damping.astype(jnp.float32)))
    correction, promise = (scale * weights) @ memory.targets, 0.5 * weights @ slope
    return correction.astype(gradient.dtype), promise.astype(gradient.dtype)
