"""Kalman smoothing of many independent Markov chains at once, in small blocks.

A chain's precision is that of its dynamics plus one site per interval. The recursion is in
information form, which allows a negative site, as for a node that met nobody, provided that the
chain as a whole is positive definite. Entries of the `small` vectors and matrices are (interval,
*chain), or (*chain,) for the origin, which is one step before the first interval.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.numerics import small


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
        log_determinant: Of each chain's precision, less that of its prior. NaN if the chain is not
            positive definite.
    """

    gain: small.Matrix
    conditional_cov: small.Matrix
    predicted: small.Matrix
    cov: small.Matrix
    origin_cov: small.Matrix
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
        predicted = transition(filtered, fixed)[2]
        seen = jax.tree.map(jnp.add, predicted[: len(site)], site)
        return seen + predicted[len(site) :], filtered

    def backward(later: small.Matrix, inputs: tuple) -> tuple:
        gain, cov = inputs
        carried = small.lower(small.sandwich(gain, small.mirror(later)))
        return jax.tree.map(jnp.add, cov, carried), later

    last, before = _scan(forward, origin_precision, (sites, fixed))
    gain, conditional_cov, predicted, determinants = transition(before, fixed)
    last_cov, last_determinant = small.invert(small.mirror(last))
    origin_cov, cov = _scan(backward, small.lower(last_cov), (gain, conditional_cov), reverse=True)
    ends = last_determinant / small.invert(small.mirror(origin_precision))[1]
    for a, row in enumerate(steps.matrix):
        determinants = small.times(determinants, small.times(row[a], row[a]))
    log_determinant = jnp.log(determinants).sum(0) + jnp.log(ends)
    return Chains(gain, conditional_cov, predicted, cov, origin_cov, log_determinant)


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
    last_cov = small.mirror(jax.tree.map(lambda entry: entry[-1], chains.cov))
    own = small.apply(small.mirror(chains.conditional_cov), before)
    origin, moves = recurrence(chains.gain, own, small.apply(last_cov, last), reverse=True)
    carried = small.apply(back, before)
    pulls = small.subtract(small.apply(small.mirror(chains.predicted), moves), carried)
    return Solution(origin, moves, pulls, carried)


def recurrence(
    matrix: small.Matrix, inputs: small.Vector, first: small.Vector, reverse: bool = False
) -> tuple[small.Vector, small.Vector]:
    """Run s ← matrix · s + input. Returns the last s, and the s that each step began from."""

    def step(state: small.Vector, now: tuple) -> tuple:
        return small.add(small.apply(now[0], state), now[1]), state

    return _scan(step, first, (matrix, inputs), reverse)


def step_information(chains: Chains) -> small.Matrix:
    """N, where a step's noise with prior covariance Q has the posterior covariance Q − Q N Q."""
    predicted = small.mirror(chains.predicted)
    lost = small.sandwich(predicted, small.mirror(chains.cov))
    return [small.subtract(*rows) for rows in zip(predicted, lost, strict=True)]


def _scan(step: Callable, first: Any, inputs: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, but the entries 0 and 1 among the inputs stay Python's integers."""
    leaves, structure = jax.tree.flatten(inputs)
    arrays = [None if isinstance(leaf, int) else leaf for leaf in leaves]

    def whole(carry: Any, sliced: list) -> tuple:
        merged = [leaf if x is None else x for leaf, x in zip(leaves, sliced, strict=True)]
        return step(carry, structure.unflatten(merged))

    return jax.lax.scan(whole, first, arrays, reverse=reverse)
