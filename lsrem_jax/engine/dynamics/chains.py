"""Kalman smoothing of every node's own Markov chain at once, in d×d blocks.

A chain's precision is that of the random walk plus one site per interval. The recursion is in
information form, which allows a negative site, as for a node that met nobody, provided that the
chain as a whole is positive definite. Entries of the `small` vectors and matrices are (interval,
node), or (node,) for the origin.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.numerics import small


class Chains(NamedTuple):
    """The factored precisions, and the covariances that follow from them.

    Attributes:
        gain, conditional_cov: x_{k−1} given x_k has slope `gain` and this covariance.
        predicted: The precision of x_k given the earlier sites.
        cov, origin_cov: Of each position.
        log_determinant: Of each node's precision, less that of its random walk. NaN if the chain
            is not positive definite.
    """

    gain: small.Matrix
    conditional_cov: small.Matrix
    predicted: small.Matrix
    cov: small.Matrix
    origin_cov: small.Matrix
    log_determinant: Float[Array, " node"]


def factorise(
    sites: small.Matrix, origin_precision: small.Matrix, variances: small.Vector
) -> Chains:
    """`variances` are those of the steps. Symmetric matrices come and go as lower triangles."""
    axis = range(len(variances))

    def transition(filtered: small.Matrix, deviation: small.Vector) -> tuple[Any, ...]:
        def scaled(a: int, b: int) -> Array:
            entry = deviation[a] * deviation[b] * filtered[a][b]
            return entry + 1 if a == b else entry

        inverse, determinant = small.invert(small.symmetric(len(axis), scaled))
        gain = [
            [
                inverse[a][b] * (deviation[a] / deviation[b]) if a != b else inverse[a][a]
                for b in axis
            ]
            for a in axis
        ]
        cov = [[deviation[a] * deviation[b] * inverse[a][b] for b in range(a + 1)] for a in axis]
        rows, columns = small.mirror(filtered), small.transpose(gain)
        predicted = [[small.dot(rows[a], columns[b]) for b in range(a + 1)] for a in axis]
        return gain, cov, predicted, determinant

    def forward(filtered: small.Matrix, inputs: tuple) -> tuple:
        site, deviation = inputs
        return jax.tree.map(jnp.add, transition(filtered, deviation)[2], site), filtered

    def backward(later: small.Matrix, inputs: tuple) -> tuple:
        gain, cov = inputs
        carried = small.lower(small.sandwich(gain, small.mirror(later)))
        return jax.tree.map(jnp.add, cov, carried), later

    deviations = [jnp.sqrt(jnp.maximum(variance, 1e-30)) for variance in variances]
    last, before = jax.lax.scan(forward, origin_precision, (sites, deviations))
    gain, conditional_cov, predicted, determinants = transition(before, deviations)
    last_cov, last_determinant = small.invert(small.mirror(last))
    origin_cov, cov = jax.lax.scan(
        backward, small.lower(last_cov), (gain, conditional_cov), reverse=True
    )
    ends = last_determinant / small.invert(small.mirror(origin_precision))[1]
    log_determinant = jnp.log(determinants).sum(0) + jnp.log(ends)
    return Chains(gain, conditional_cov, predicted, cov, origin_cov, log_determinant)


def solve(
    chains: Chains, origin_force: small.Vector, forces: small.Vector
) -> tuple[small.Vector, small.Vector]:
    """The covariance times these forces: the origin's move, and each step's over its variance."""

    def forward(shift: small.Vector, inputs: tuple) -> tuple:
        gain, force = inputs
        return jax.tree.map(jnp.add, small.apply(small.transpose(gain), shift), force), shift

    def backward(later: small.Vector, inputs: tuple) -> tuple:
        gain, own = inputs
        return jax.tree.map(jnp.add, small.apply(gain, later), own), later

    last, before = jax.lax.scan(forward, origin_force, (chains.gain, forces))
    last_cov = small.mirror(jax.tree.map(lambda entry: entry[-1], chains.cov))
    own = small.apply(small.mirror(chains.conditional_cov), before)
    origin, moves = jax.lax.scan(
        backward, small.apply(last_cov, last), (chains.gain, own), reverse=True
    )
    held = small.apply(small.mirror(chains.predicted), moves)
    carried = small.apply(small.transpose(chains.gain), before)
    return origin, jax.tree.map(jnp.subtract, held, carried)


def resistance(chains: Chains) -> small.Vector:
    """The diagonal of N, where a step with prior covariance Σ has posterior Σ − Σ N Σ."""
    predicted, cov = small.mirror(chains.predicted), small.mirror(chains.cov)
    return [row[a] - small.dot(row, small.apply(cov, row)) for a, row in enumerate(predicted)]
