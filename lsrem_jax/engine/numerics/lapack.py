"""Factorisations and triangular solves that are safe under `vmap`, and differentiable.

On a CPU, a batched LAPACK call blocks a thread of XLA's pool until others have done its work, so
several at once can block them all. Under `vmap` these functions make one call for each member
there, which is no slower. Other devices get their batched kernels.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from lsrem_jax.engine.numerics.opaque import with_jvp

Square = Float[Array, "size size"]

#: Derivative rules are traced later, outside the caller's `default_matmul_precision`.
full_product = functools.partial(jnp.matmul, precision="highest")


def unbatched_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    single = custom_vmap(function)

    @single.def_vmap
    def over_members(members: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        stacks = [
            array if has_axis else jnp.broadcast_to(array, (members, *array.shape))
            for array, has_axis in zip(arrays, batched, strict=True)
        ]
        result = jax.lax.platform_dependent(
            stacks,
            cpu=lambda stacks: jax.lax.map(lambda member: single(*member), stacks),
            default=lambda stacks: jax.vmap(function)(*stacks),
        )
        return result, jax.tree.map(lambda _: True, result)

    return single


def eigh(matrix: Any) -> tuple[Any, Any]:
    """Ascending eigenvalues and their vectors, in NumPy or JAX."""
    return np.linalg.eigh(matrix) if isinstance(matrix, np.ndarray) else _eigh(matrix)


def _eigh_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple:
    """Eigenvectors of equal eigenvalues are not mixed. JAX's own rule would give NaN there."""
    values, vectors = _eigh(*primals)
    change = full_product(vectors.T, full_product(0.5 * (tangents[0] + tangents[0].T), vectors))
    gaps = values[None] - values[:, None]
    apart = jnp.abs(gaps) > 100 * jnp.finfo(gaps.dtype).eps * jnp.abs(values).max()
    turns = change * jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)
    return (values, vectors), (jnp.diag(change), full_product(vectors, turns))


@with_jvp(_eigh_jvp)
@unbatched_on_cpu
def _eigh(matrix: Square) -> tuple[Float[Array, " size"], Square]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


def _cholesky_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    """dL = L Φ(L⁻¹ dA L'⁻¹), where Φ keeps the lower triangle and half the diagonal."""
    factor, change = cholesky(*primals), 0.5 * (tangents[0] + tangents[0].T)
    whitened = divided(divided(change, factor).T, factor)
    return factor, full_product(factor, 0.5 * (jnp.tril(whitened) + jnp.tril(whitened, -1)))


@with_jvp(_cholesky_jvp)
@unbatched_on_cpu
def cholesky(matrix: Square) -> Square:
    """The lower factor of a symmetric matrix."""
    # LAPACK stores columns, so it reads the transpose without reordering.
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def half_log_determinant(factor: Square) -> Float[Array, ""]:
    """½ log det of the matrix that has this Cholesky factor."""
    return jnp.log(jnp.diag(factor)).sum()


def divided(rows: Array, factor: Square, transpose: bool = True) -> Array:
    """rows · L'⁻¹ for a lower factor L, or else rows · L⁻¹. BLAS is quickest from the right."""
    return jax.lax.custom_linear_solve(
        lambda found: full_product(found, factor.T if transpose else factor),
        rows,
        lambda _, rows: _solver(transpose)(factor, rows),
        lambda _, rows: _solver(not transpose)(factor, rows),
    )


@functools.cache
def _solver(transpose: bool) -> Callable[[Square, Array], Array]:
    def solve(factor: Square, rows: Array) -> Array:
        return jax.lax.linalg.triangular_solve(factor, rows, lower=True, transpose_a=transpose)

    return unbatched_on_cpu(solve)
