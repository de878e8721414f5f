"""Matrix products for a filter's steps, where a call to a library can cost more than the work."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine import backend
from lsrem_jax.engine.numerics import matrices
from lsrem_jax.engine.numerics.lapack import full_product


@jax.custom_jvp
def times(left: Float[Array, "*row inner"], right: Float[Array, "inner column"]) -> Array:
    """left @ right. A small one is written out, and then joins the loops around it."""
    if len(right) > backend.current().small_matrix:
        return left @ right
    rows = jnp.split(right, len(right)) if left.ndim > 1 else jnp.unstack(right)
    return matrices.dot(jnp.split(left, len(right), -1), rows)


# Written out, the derivatives would take long to compile.
times.defjvps(
    lambda by, _, left, right: full_product(by, right),
    lambda by, _, left, right: full_product(left, by),
)
