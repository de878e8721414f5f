"""The Newton step for the coefficients: (X' W X + ridge) step = gradient, by optax's L-BFGS."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from lsrem_jax.engine.model.terms import Columns, Dyads, Split, Term, only_in_time

#: From steps to the change that they make in the predictor: its weighted mean in each dyad, and
#: the weighted sum of squares about those means.
Variation = Callable[[list[Array]], tuple[Array, Array]]


def collect(term: Term, sums: Split) -> Array:
    """X' applied to sums over cells."""
    coefficients = jnp.zeros(term.shape, sums.time.dtype)
    share, transposed = jax.vjp(term.predict, coefficients)
    source = sums.time if only_in_time(share.shape) else sums.pair
    return transposed(_sum_to(source, share.shape))[0]


def _sum_to(array: Array, shape: tuple[int, ...]) -> Array:
    return array.sum([axis for axis, size in enumerate(shape) if size == 1], keepdims=True)


def newton_step(
    terms: list[Term],
    weight: Split,
    gradients: list[Array],
    ridges: list[Array],
    timing: tuple[int, Array] | None,
) -> list[Array]:
    """`timing` is a term's place and more curvature for it.

    The dyad effect has a diagonal block, so it is eliminated exactly and L-BFGS sees only the
    other coefficients.
    """
    core = [place for place, term in enumerate(terms) if not isinstance(term, Dyads)]
    dyad = next((place for place in range(len(terms)) if place not in core), None)
    by_dyad = weight.pair.sum(0, keepdims=True)
    dyad_variance = 0.0 if dyad is None else 1 / (by_dyad + ridges[dyad][None])
    # What is left of a dyad's weight once its own effect has given way.
    yielding = 1.0 if dyad is None else ridges[dyad][None] * dyad_variance
    variation = _variation([terms[place] for place in core], weight)

    def half_square(steps: list[Array]) -> Array:
        level, total = variation(steps)
        total += jnp.sum(yielding * by_dyad * level**2)
        for place, step in zip(core, steps, strict=True):
            total += jnp.sum(ridges[place] * step**2)
            if timing is not None and timing[0] == place:
                total += step @ timing[1] @ step
        return 0.5 * total

    def diagonal(place: int) -> Array:
        constant = _reach(terms[place])[0] == 1
        felt = weight._replace(pair=yielding * by_dyad) if constant else weight
        extra = jnp.diag(timing[1]) if timing is not None and timing[0] == place else 0
        return collect(terms[place].squared(), felt) + ridges[place] + extra

    right = [gradients[place] for place in core]
    if dyad is not None:
        alone = gradients[dyad][None] * dyad_variance
        taken = jax.grad(lambda steps: jnp.sum(alone * by_dyad * variation(steps)[0]))(right)
        right = jax.tree.map(jnp.subtract, right, taken)
    found = maximise_quadratic(jax.grad(half_square), right, [diagonal(place) for place in core])
    steps = dict(zip(core, found, strict=True))
    if dyad is not None:
        steps[dyad] = ((gradients[dyad][None] - by_dyad * variation(found)[0]) * dyad_variance)[0]
    return [steps[place] for place in range(len(terms))]


def _reach(term: Term) -> tuple[int, ...]:
    """The shape of a term's share of the predictor."""
    return jax.eval_shape(term.predict, jax.ShapeDtypeStruct(term.shape, jnp.float32)).shape


def _variation(terms: list[Term], weight: Split) -> Variation:
    """The cheapest form that suits these terms."""
    intervals, dtype = len(weight.time), weight.time.dtype
    by_dyad = weight.pair.sum(0, keepdims=True)
    reciprocal = 1 / jnp.where(by_dyad > 0, by_dyad, 1)
    shapes = enumerate(map(_reach, terms))
    dense = [place for place, shape in shapes if shape[0] > 1 and not only_in_time(shape)]

    def predict(steps: list[Array], skip: list[int]) -> Split:
        pairs = enumerate(zip(terms, steps, strict=True))
        shares = (term.predict(step) for place, (term, step) in pairs if place not in skip)
        return Split.of(shares, intervals, dtype)

    def from_margins(steps: list[Array]) -> tuple[Array, Array]:
        """A cell's weight is taken as the product of its two margins. That changes the route to
        the maximum, not the maximum."""
        time, pair = predict(steps, [])
        mean = jnp.sum(weight.time * time) / jnp.maximum(weight.time.sum(), jnp.finfo(dtype).tiny)
        return pair + mean, jnp.sum(weight.time * (time - mean) ** 2)

    def cell_by_cell(steps: list[Array]) -> tuple[Array, Array]:
        change = sum(predict(steps, []))
        level = jnp.sum(weight.pair * change, 0, keepdims=True) * reciprocal
        return level, jnp.sum(weight.pair * (change - level) ** 2)

    if len(weight.pair) == 1:
        return from_margins
    columns = [term.scaled() for place in dense if isinstance(term := terms[place], Columns)]
    if not columns or len(columns) < len(dense):
        return cell_by_cell

    # Columns that change from cell to cell enter only through sums that are taken once.
    cells, by_time = weight.pair.reshape(intervals, -1), weight.pair.sum((1, 2))
    sums = jnp.concatenate([(weight.pair[None] * x).sum(1) for x in columns])
    means = (sums * reciprocal).reshape(len(sums), -1)
    in_time = jnp.concatenate([(weight.pair[None] * x).sum((2, 3)) for x in columns])
    in_time -= means @ cells.T
    gram = jnp.block(
        [[jnp.einsum("akij,kij,bkij->ab", x, weight.pair, y) for y in columns] for x in columns]
    )
    gram -= means @ sums.reshape(means.shape).T

    def from_sums(steps: list[Array]) -> tuple[Array, Array]:
        (time, pair), own = predict(steps, dense), jnp.concatenate([steps[i] for i in dense])
        time = time.ravel()
        mean = (time @ cells).reshape(by_dyad.shape) * reciprocal
        within = by_time @ time**2 - jnp.sum(by_dyad * mean**2)
        within += own @ (2 * in_time @ time + gram @ own)
        return pair + mean + (own @ means).reshape(by_dyad.shape), within

    return from_sums


def maximise_quadratic(
    curvature: Callable[[Any], Any], gradient: Any, diagonal: Any, max_steps: int = 40
) -> Any:
    """The maximiser of gradient · x − ½ x · curvature(x), by L-BFGS with exact line searches.

    Parameters are scaled to unit curvature first. A NaN in the input comes out as NaN.
    """
    flat, unravel = ravel_pytree(gradient)
    info = jnp.finfo(flat.dtype)
    scale = jax.lax.rsqrt(jnp.maximum(ravel_pytree(diagonal)[0], info.tiny**0.5))
    first = scale * flat
    if flat.size == 1:
        return unravel(scale * first)
    lbfgs = optax.scale_by_lbfgs(memory_size=4, scale_init_precond=False)
    enough = max(1e-10, 100 * info.eps**2) * (first @ first)

    def unfinished(carry: tuple) -> Array:
        _, slope, _, count = carry
        return (slope @ slope > enough) & (count < max_steps)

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
