"""The lasting move of each node, which steps together with the effects that can make up for it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.model.distances import Pair
from lsrem_jax.engine.model.model import Model, Posterior, Sums
from lsrem_jax.engine.model.terms import Slopes, Split
from lsrem_jax.engine.model.updates import Shift
from lsrem_jax.engine.numerics import small


def position_shift(
    model: Model,
    posterior: Posterior,
    sums: Sums,
    sites: small.Matrix,
    moves: small.Vector,
    origin_precision: small.Vector,
    apply: Callable[[Array], Any],
) -> Shift | None:
    """Given the chains' `moves`, made with the curvature `sites`. None without random effects."""
    if not (model.activity or any(term.penalised for term in model.terms)):
        return None
    assert sums.forces is not None
    cells, weight = model.data.pairs.cells, jnp.maximum(sums.forces.weight, 0)
    weight += 1e-12 * (model.lengths > 0)[:, None]
    weight /= weight.sum(0, keepdims=True)

    def typical(tree: Any) -> Any:
        return jax.tree.map(lambda entry: (weight * entry).sum(0), tree)

    mean = typical(small.split_vector(posterior.mean))
    cov = small.mirror(typical(small.lower(small.split_matrix(posterior.cov.own()))))
    senders, receivers = (jax.tree.map(lambda x, end=end: x[end], (mean, cov)) for end in cells[:2])

    def log_rate(sender: small.Vector, receiver: small.Vector) -> Array:
        return (
            model.distance.moments(Pair(sender, senders[1], receiver, receivers[1]))
            .log_mgf(1)
            .sum()
        )

    slopes = jax.grad(log_rate, (0, 1))(senders[0], receivers[0])
    term = Slopes(True, *map(small.stack_vector, slopes), model.data.nodes)
    explained = term.squared().transpose(Split(*(jnp.maximum(x, 0) for x in sums.weight)), cells)
    rest = jnp.maximum(small.stack_vector([row[-1].sum(0) for row in sites]) - explained, 0)
    taken = small.stack_vector(typical(moves))
    gradient = small.stack_vector([x.sum(0) for x in small.apply(small.mirror(sites), moves)])
    ridge = rest + small.stack_vector(origin_precision)
    return Shift(term, taken, gradient - rest * taken, ridge, True, apply)
