"""The inverse of one positive definite matrix, with its determinant.

On a CPU, LAPACK takes three calls for it, each with its own overhead and layout. Gauss–Jordan
elimination is twice as fast while the matrix fits in the cache.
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
#: The largest matrix for elimination. XLA would share a larger one's passes between threads, which
#: it cannot do inside a kernel.
_ELIMINATED = 128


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
    size, diagonal = len(matrix), matrix.ravel()[:: len(matrix) + 1]
    scale, extra = jax.lax.rsqrt(diagonal), -size % _PIVOTS
    # Over many inversions in a row, any asymmetry from rounding would grow.
    unit = (matrix + matrix.T) * (scale / 2)[:, None] * scale[None]
    if extra:
        unit = jnp.pad(unit, (0, extra)) + np.diag(np.arange(size + extra) >= size)
    swept, pivots = as_one_kernel(_swept)(unit)
    inverse = (2 * np.eye(size, dtype=unit.dtype) - swept[:size, :size]) * scale[:, None]
    return inverse * scale[None], (jnp.log(pivots).sum() + jnp.log(diagonal).sum()) / 2


def _swept(matrix: Square) -> tuple[Square, Array]:
    """2 I minus the inverse of a matrix with a unit diagonal, and factors of its determinant.

    The sweep operator takes away u u' / d for each pivot d, where u is its row less the identity's.
    A pass carries the next one's u, so that it can work in place.
    """
    places = np.arange(len(matrix), dtype=np.int32)

    def next_rows(matrix: Square, first: Any) -> tuple[list, Array]:
        block = _run(rows := _run(matrix, first, 0), first, 1)
        entries = [list(row) for row in block]
        rows, found, product = [x - (places == first + k) for k, x in enumerate(rows)], [], 1
        for k, own in enumerate(entries):
            pivot = jnp.where(own[k] > 0, own[k], jnp.nan)
            product, inverse = product * pivot, 1 / pivot
            found.append((rows[k], rows[k] * inverse))
            for later in range(k + 1, _PIVOTS):
                share = own[later] * inverse
                rows[later] -= share * rows[k]
                for column in range(later, _PIVOTS):
                    entries[later][column] -= share * own[column]
        return found, jnp.asarray(product)

    def sweep(carry: tuple, first: Array) -> tuple[tuple, Array]:
        matrix, rows, product = carry
        for left, right in rows:
            matrix -= left[:, None] * right[None]
        return (matrix, *next_rows(matrix, first)), product

    ahead = np.roll(places[::_PIVOTS], -1)
    (matrix, _, _), products = jax.lax.scan(sweep, (matrix, *next_rows(matrix, 0)), ahead)
    return matrix, products


def _run(array: Array, first: Any, axis: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, first, _PIVOTS, axis, allow_negative_indices=False)
