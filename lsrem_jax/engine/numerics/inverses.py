"""The inverse of one positive definite matrix, with its determinant.

On a CPU, LAPACK takes three calls for it, each with its own overhead and layout. Gauss–Jordan
elimination is nearly twice as fast.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsrem_jax.engine.numerics import lapack
from lsrem_jax.engine.numerics.lapack import Square, full_product, unbatched_on_cpu
from lsrem_jax.engine.numerics.opaque import with_jvp
from lsrem_jax.engine.numerics.scans import as_one_kernel

Inverse = tuple[Square, Float[Array, ""]]
#: The pivots that are eliminated in one pass over the matrix.
_PIVOTS = 4
#: A matrix of over `_WHOLE` rows is eliminated `_BLOCK` rows at a time. XLA would share the passes
#: over a much larger part between threads, which it cannot do inside a kernel.
_WHOLE, _BLOCK = 64, 48
#: The largest matrix for elimination. Each block adds to the time for compiling.
_ELIMINATED = 256


def _invert_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Inverse, Inverse]:
    found, change = invert(*primals), 0.5 * (tangents[0] + tangents[0].T)
    inverse = found[0]
    return found, (
        -full_product(inverse, full_product(change, inverse)),
        jnp.sum(inverse * change) / 2,
    )


@with_jvp(_invert_jvp)
@unbatched_on_cpu
def invert(matrix: Square) -> Inverse:
    """The inverse, and half the log determinant of `matrix`. NaN unless it is positive definite."""
    on_cpu = _by_elimination if len(matrix) <= _ELIMINATED else _by_factor
    return jax.lax.platform_dependent(matrix, cpu=on_cpu, default=_by_factor)


def _by_factor(matrix: Square) -> Inverse:
    factor = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    root = jax.lax.linalg.triangular_solve(factor, eye, lower=True, transpose_a=True)
    return full_product(root, root.T), lapack.half_log_determinant(factor)


def _by_elimination(matrix: Square) -> Inverse:
    diagonal = matrix.ravel()[:: len(matrix) + 1]
    scale = jax.lax.rsqrt(diagonal)
    # Over many inversions in a row, any asymmetry from rounding would grow.
    unit = (matrix + matrix.T) * (scale / 2)[:, None] * scale[None]
    inverse, pivots = _by_blocks(unit)
    log_determinant = sum(jnp.log(x).sum() for x in (diagonal, *pivots))
    return inverse * scale[:, None] * scale[None], jnp.asarray(log_determinant / 2)


def _by_blocks(matrix: Square) -> tuple[Square, tuple[Array, ...]]:
    """The inverse of [A B; B' D], and factors of its determinant, by way of D − B' A⁻¹ B.

    A⁻¹ B comes out of the elimination. As a product with A⁻¹ it would lose many more digits.
    """
    if len(matrix) <= _WHOLE:
        return as_one_kernel(_swept)(matrix)
    top, pivots = as_one_kernel(_swept)(matrix[:_BLOCK])
    first, solved = jnp.split(top, [_BLOCK], 1)
    across, own = jnp.split(matrix[_BLOCK:], [_BLOCK], 1)
    rest, more = _by_blocks(own + full_product(across, solved))
    side = full_product(solved, rest)
    return jnp.block([[first + full_product(side, solved.T), side], [side.T, rest]]), pivots + more


def _swept(matrix: Array) -> tuple[Array, tuple[Array, Array]]:
    """From [A B] to [A⁻¹ −A⁻¹B], with factors of det A. The diagonal of A is about one.

    The sweep operator takes away u u' / d for each pivot d, where u is its row less the identity's.
    In the end that leaves 2 I minus the inverse. A pass also finds the next one's u, so that it can
    work in place.
    """
    places: Any = np.arange(matrix.shape[1], dtype=np.int32)

    def pivot_rows(matrix: Square, first: Any, count: int) -> tuple[list, Array]:
        """u and u / d for so many pivots, and the product of the d."""
        block = _run(rows := _run(matrix, first, count, 0), first, count, 1)
        entries = [list(row) for row in block]
        rows, found, product = [x - (places == first + k) for k, x in enumerate(rows)], [], 1
        for k, own in enumerate(entries):
            pivot = jnp.where(own[k] > 0, own[k], jnp.nan)
            product, inverse = product * pivot, 1 / pivot
            found.append((rows[k], rows[k] * inverse))
            for later in range(k + 1, count):
                share = own[later] * inverse
                rows[later] -= share * rows[k]
                for column in range(later, count):
                    entries[later][column] -= share * own[column]
        return found, jnp.asarray(product)

    def less(matrix: Square, rows: list) -> Square:
        for left, right in rows:
            matrix -= left[: len(matrix), None] * right[None]
        return matrix

    def sweep(carry: tuple, first: Array) -> tuple[tuple, Array]:
        rows, product = pivot_rows(matrix := less(*carry), first, _PIVOTS)
        return (matrix, rows), product

    odd = len(matrix) % _PIVOTS or _PIVOTS
    rows, product = pivot_rows(matrix, 0, odd)
    products = product[None][:0]
    if odd < len(matrix):
        rows += [(jnp.zeros_like(matrix[0]),) * 2] * (_PIVOTS - odd)
        (matrix, rows), products = jax.lax.scan(
            sweep, (matrix, rows), places[odd : len(matrix) : _PIVOTS]
        )
    return -less(matrix, rows) + 2 * np.eye(*matrix.shape, dtype=matrix.dtype), (product, products)


def _run(array: Array, first: Any, count: int, axis: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, first, count, axis, allow_negative_indices=False)
