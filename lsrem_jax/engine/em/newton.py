"""The Newton step for the coefficients: (X' W X + ridge) step = gradient, by optax's L-BFGS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from lsrem_jax.engine.model.indexing import OverPairs
from lsrem_jax.engine.model.terms import Dyads, ModelTerm, Split
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.pairs.curvature import PairCurvature


class Unknown(NamedTuple):
    """One block of the system.

    Attributes:
        ridge: Curvature beside the data's: a diagonal, to which `extra` adds a matrix.
        free: Where the step may differ from zero.
    """

    term: ModelTerm
    gradient: Array
    ridge: Array
    free: ArrayLike
    extra: Array | None = None


def newton_step(
    unknowns: list[Unknown], curvature: PairCurvature, taken: list[OverPairs], most: int
) -> list[Array]:
    """`taken` sums to a change of the predictor that has been made since the gradients were taken.

    The dyad effect has a diagonal block, so it is eliminated exactly and L-BFGS sees only the
    other coefficients.
    """
    core = [unknown for unknown in unknowns if not isinstance(unknown.term, Dyads)]
    dyad = next((unknown for unknown in unknowns if isinstance(unknown.term, Dyads)), None)
    cells, weight, borrowed = curvature
    by_pair = jnp.maximum(weight.pair.sum(1, keepdims=True) - borrowed, 0)
    # A pair's effect moves by this times its gradient, which leaves the pair a smaller weight.
    response, pair_gradient, left = 0.0, 0.0, by_pair
    if dyad is not None:
        ridge, pair_gradient = dyad.ridge[:, None], dyad.gradient[:, None]
        free = jnp.reshape(dyad.free, (-1, 1))
        response = jnp.where(free, 1 / (by_pair + ridge), 0)
        left = by_pair * jnp.where(free, ridge * response, 1)
    left += borrowed

    def change(steps: list[Array], more: list[OverPairs]) -> tuple[Array, Array]:
        shares = [x.term.at(step, cells) for x, step in zip(core, steps, strict=True)]
        return _variation(Split.of(shares + more, weight.time.size, by_pair.dtype), weight)

    def half_square(steps: list[Array], more: list[OverPairs], pull: ArrayLike) -> Array:
        level, total = change(steps, more)
        total += jnp.sum(level * (left * level + 2 * pull))
        for unknown, step in zip(core, steps, strict=True):
            total += jnp.sum(unknown.ridge * step**2)
            if unknown.extra is not None:
                total += step @ unknown.extra @ step
        return 0.5 * total

    def scale(unknown: Unknown) -> Array:
        constant = jax.eval_shape(unknown.term.at, unknown.gradient, cells).shape[1] == 1
        sums = Split(left.sum(0, keepdims=True), left) if constant else weight
        diagonal = unknown.term.squared().transpose(sums, cells) + unknown.ridge
        diagonal += 0 if unknown.extra is None else jnp.diag(unknown.extra)
        tiny = jnp.finfo(diagonal.dtype).tiny ** 0.5
        return jnp.where(unknown.free, jax.lax.rsqrt(jnp.maximum(diagonal, tiny)), 0)

    right = [unknown.gradient for unknown in core]
    if taken or dyad is not None:
        zero, pull = jax.tree.map(jnp.zeros_like, right), by_pair * response * pair_gradient
        right = jax.tree.map(jnp.subtract, right, jax.grad(half_square)(zero, taken, pull))
    found = maximise_quadratic(
        lambda steps: jax.grad(half_square)(steps, [], 0.0), right, [scale(x) for x in core], most
    )
    if dyad is not None:
        step = response * (pair_gradient - by_pair * change(found, taken)[0])
        found.insert([unknown is dyad for unknown in unknowns].index(True), step[:, 0])
    return found


def _variation(change: Split, weight: Split) -> tuple[Array, Array]:
    """A change's weighted mean in each pair, and its weighted sum of squares about those means."""
    tiny = jnp.finfo(change.time.dtype).tiny ** 0.5
    if weight.pair.shape[1] == 1:
        # A cell's weight is taken as the product of its two margins. That changes the route to
        # the maximum, not the maximum.
        mean = jnp.sum(weight.time * change.time) / jnp.maximum(weight.time.sum(), tiny)
        return mean + change.pair, jnp.sum(weight.time * (change.time - mean) ** 2)
    cells = jnp.add(change.time, change.pair)
    by_pair = jnp.maximum(weight.pair.sum(1, keepdims=True), tiny)
    level = jnp.sum(weight.pair * cells, 1, keepdims=True) / by_pair
    return level, jnp.sum(weight.pair * (cells - level) ** 2)


def maximise_quadratic(
    curvature: Callable[[Any], Any], gradient: Any, scales: Any, most: int
) -> Any:
    """The maximiser of gradient · x − ½ x · curvature(x), by at `most` so many steps of L-BFGS.

    `scales` bring the parameters to unit curvature; a zero holds one. A NaN in the input comes out
    as NaN.
    """
    flat, unravel = ravel_pytree(gradient)
    info, scale = jnp.finfo(flat.dtype), ravel_pytree(scales)[0]
    first = scale * flat
    if flat.size <= 1:
        return unravel(scale * first)
    # With exact line searches on a quadratic, any memory gives the steps of conjugate gradients.
    lbfgs = optax.scale_by_lbfgs(memory_size=1, scale_init_precond=False)
    enough = TUNING.newton_tolerance * (first @ first)

    def unfinished(carry: tuple) -> Array:
        _, slope, _, count = carry
        return (slope @ slope > enough) & (count < most)

    def step(carry: tuple) -> tuple:
        point, slope, memory, count = carry
        direction, memory = lbfgs.update(slope, memory, point)
        direction = jnp.asarray(direction)
        bend = scale * ravel_pytree(curvature(unravel(scale * direction)))[0]
        length = -(slope @ direction) / jnp.maximum(
            direction @ bend, info.eps * direction @ direction
        )
        return point + length * direction, slope + length * bend, memory, count + 1

    start = 0 * first
    point, *_ = jax.lax.while_loop(unfinished, step, (start, -first, lbfgs.init(start), 0))
    return unravel(scale * point)
