"""Kalman smoothing of many independent Markov chains at once, in small blocks.

A chain's precision is that of its dynamics plus one site per interval. The recursion is in
information form, which allows a negative site, as for a node that met nobody, provided that the
chain as a whole is positive definite. Entries of the `small` vectors and matrices are (interval,
*chain), or (*chain,) for the origin, which is one step before the first interval.

Each recursion has a second form, parallel in time, which the backend may choose.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine import backend
from lsrem_jax.engine.numerics import scans, small


class Transitions(NamedTuple):
    """s_k = F s_{k−1} + S z for standard normal z. F is upper and S lower triangular."""

    matrix: small.Matrix
    root: small.Matrix

    def noise_times(self, vector: small.Vector) -> small.Vector:
        return small.apply(self.root, small.apply(small.transpose(self.root), vector))

    def noise_solve(self, vector: small.Vector) -> small.Vector:
        inverse = small.invert_lower(self.root)
        return small.apply(small.transpose(inverse), small.apply(inverse, vector))


class Chains(NamedTuple):
    """The factored precisions, and the covariances that follow from them.

    Attributes:
        gain, conditional_cov: s_{k−1} given s_k has slope `gain` and this covariance.
        predicted: The precision of s_k given the earlier sites.
        cov, origin_cov: Of each state.
        last_cov: Of the last. It is all that `solve` needs, and takes no backward pass.
        log_determinant: Of each chain's precision, less that of its prior. NaN if the chain is not
            positive definite.
    """

    gain: small.Matrix
    conditional_cov: small.Matrix
    predicted: small.Matrix
    cov: small.Matrix
    origin_cov: small.Matrix
    last_cov: small.Matrix
    log_determinant: Array


def factorise(sites: small.Matrix, origin_precision: small.Matrix, steps: Transitions) -> Chains:
    """Symmetric matrices come and go as lower triangles. `sites` may cover only the first rows."""
    back = small.transpose(small.invert_lower(small.transpose(steps.matrix)))
    fixed = back, steps.root, small.invert_lower(steps.root)

    def transition(filtered: small.Matrix, fixed: tuple) -> tuple[Any, ...]:
        back, root, inverse_root = fixed
        moved = small.sandwich(small.transpose(back), small.mirror(filtered))
        scaled = small.sandwich(small.transpose(root), moved)
        inverse, determinant = small.invert(
            small.symmetric(len(root), lambda a, b: small.total((scaled[a][b], int(a == b))))
        )
        kept = small.product(small.product(root, inverse), inverse_root)
        cov = small.sandwich(small.product(back, root), inverse)
        predicted = small.lower(small.product(moved, kept))
        return small.product(back, kept), small.lower(cov), predicted, determinant

    def forward(filtered: small.Matrix, inputs: tuple) -> tuple:
        site, fixed = inputs
        return _with_site(transition(filtered, fixed)[2], site), filtered

    if backend.current().parallel_in_time:
        last, before = _filter_in_parallel(sites, origin_precision, steps)
    else:
        last, before = _scan(forward, origin_precision, (sites, fixed))
    gain, conditional_cov, predicted, determinants = transition(before, fixed)
    last_cov, last_determinant = small.invert(small.mirror(last))
    origin_cov, cov = _linear(_carried, gain, conditional_cov, small.lower(last_cov), reverse=True)
    ends = last_determinant / small.invert(small.mirror(origin_precision))[1]
    for a, row in enumerate(steps.matrix):
        determinants = small.times(determinants, small.times(row[a], row[a]))
    log_determinant = jnp.log(determinants).sum(0) + jnp.log(ends)
    return Chains(gain, conditional_cov, predicted, cov, origin_cov, last_cov, log_determinant)


class Solution(NamedTuple):
    """A chain's covariance times some forces.

    Attributes:
        origin, states: The moves.
        pulls: The move of each step's noise, times that noise's prior precision.
        predicted: The force on each state from the earlier ones alone.
    """

    origin: small.Vector
    states: small.Vector
    pulls: small.Vector
    predicted: small.Vector


def solve(chains: Chains, origin_force: small.Vector, forces: small.Vector) -> Solution:
    back = small.transpose(chains.gain)
    last, before = recurrence(back, forces, origin_force)
    own = small.apply(small.mirror(chains.conditional_cov), before)
    origin, moves = recurrence(chains.gain, own, small.apply(chains.last_cov, last), reverse=True)
    carried = small.apply(back, before)
    pulls = small.subtract(small.apply(small.mirror(chains.predicted), moves), carried)
    return Solution(origin, moves, pulls, carried)


def recurrence(
    matrix: small.Matrix, inputs: small.Vector, first: small.Vector, reverse: bool = False
) -> tuple[small.Vector, small.Vector]:
    """Run s ← matrix · s + input. Returns the last s, and the s that each step began from."""
    identity = small.diagonal([1] * len(matrix))
    constant = all(isinstance(entry, int) for row in matrix for entry in row)
    if backend.current().parallel_in_time and constant and matrix == identity:
        sums = [jax.lax.cumsum(x, reverse=reverse) for x in _preceded(first, inputs, reverse)]
        return _last_and_before(sums, reverse)
    return _linear(small.apply, matrix, inputs, first, reverse)


def step_information(chains: Chains) -> small.Matrix:
    """N, where a step's noise with prior covariance Q has the posterior covariance Q − Q N Q."""
    predicted = small.mirror(chains.predicted)
    lost = small.sandwich(predicted, small.mirror(chains.cov))
    return [small.subtract(*rows) for rows in zip(predicted, lost, strict=True)]


def _with_site(precision: small.Matrix, site: small.Matrix) -> small.Matrix:
    return jax.tree.map(jnp.add, precision[: len(site)], site) + precision[len(site) :]


def _carried(matrix: small.Matrix, cov: small.Matrix) -> small.Matrix:
    return small.lower(small.sandwich(matrix, small.mirror(cov)))


def _linear(
    act: Callable, matrix: small.Matrix, inputs: Any, first: Any, reverse: bool
) -> tuple[Any, Any]:
    """`recurrence` for any way in which a matrix acts: on a vector, or on a covariance."""

    def step(state: Any, now: tuple) -> tuple:
        return jax.tree.map(lambda *x: small.total(x), act(now[0], state), now[1]), state

    def then(earlier: tuple, later: tuple) -> tuple:
        return small.product(later[0], earlier[0]), step(earlier[1], later)[0]

    if not backend.current().parallel_in_time:
        return _scan(step, first, (matrix, inputs), reverse)
    constant = jax.tree.map(lambda _: 0, matrix), first
    maps = _preceded(constant, (matrix, inputs), reverse)
    return _last_and_before(scans.composed(then, maps, reverse)[1], reverse)


def _filter_in_parallel(
    sites: small.Matrix, origin_precision: small.Matrix, steps: Transitions
) -> tuple[small.Matrix, small.Matrix]:
    """The filtered precisions, by composing stretches of the chain.

    A stretch is the slope and covariance of its end given its start, and the
    information that its sites hold on its start. One step has the site at its start.
    """

    def then(earlier: tuple, later: tuple) -> tuple:
        (slope, cov, information), (next_slope, next_cov, next_information) = earlier, later
        precision = small.invert(small.mirror(cov))[0]
        middle = small.invert(small.mirror(_with_site(small.lower(precision), next_information)))[0]
        kept = small.product(small.product(middle, precision), slope)
        seen = small.product(small.mirror(next_information), kept)
        return (
            small.product(next_slope, kept),
            _with_site(next_cov, _carried(next_slope, small.lower(middle))),
            _with_site(information, small.lower(small.product(small.transpose(slope), seen))),
        )

    def inverse(triangle: small.Matrix) -> small.Matrix:
        return small.lower(small.invert(small.mirror(triangle))[0])

    nothing = jax.tree.map(lambda _: 0, origin_precision)
    # The noise is inverted, so it may not underflow.
    least = float(jnp.finfo(sites[0][0].dtype).tiny) ** 0.6
    noise = small.lower(small.product(steps.root, small.transpose(steps.root)))
    noise = [[*row[:-1], row[-1] + least] for row in noise]
    seen = _preceded(nothing, sites + nothing[len(sites) :])
    origin = jax.tree.map(lambda _: 0, steps.matrix), inverse(origin_precision), nothing
    stretches = _preceded(origin, (steps.matrix, noise, jax.tree.map(lambda x: x[:-1], seen)))
    return _last_and_before(_with_site(inverse(scans.composed(then, stretches)[1]), seen))


def _preceded(first: Any, rest: Any, reverse: bool = False) -> Any:
    """`first` as one more interval before `rest`, with all entries made arrays of one shape."""
    leaves = jax.tree.leaves(rest)
    shape, dtype = jnp.broadcast_shapes(*map(jnp.shape, leaves)), jnp.result_type(*leaves)

    def join(one: Any, others: Any) -> Array:
        parts = [jnp.full((1, *shape[1:]), one, dtype), jnp.full(shape, others, dtype)]
        return jnp.concatenate(parts[::-1] if reverse else parts)

    return jax.tree.map(join, first, rest)


def _last_and_before(states: Any, reverse: bool = False) -> tuple[Any, Any]:
    last, before = (0, slice(1, None)) if reverse else (-1, slice(-1))
    return jax.tree.map(lambda x: x[last], states), jax.tree.map(lambda x: x[before], states)


def _scan(step: Callable, first: Any, inputs: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, but the entries 0 and 1 among the inputs stay Python's integers."""
    leaves, structure = jax.tree.flatten(inputs)
    arrays = [None if isinstance(leaf, int) else leaf for leaf in leaves]

    def whole(carry: Any, sliced: list) -> tuple:
        merged = [leaf if x is None else x for leaf, x in zip(leaves, sliced, strict=True)]
        return step(carry, structure.unflatten(merged))

    return jax.lax.scan(whole, first, arrays, reverse=reverse)
