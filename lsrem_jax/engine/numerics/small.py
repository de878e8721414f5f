"""d×d linear algebra, written out entry by entry.

A vector is a list of d arrays and a matrix a list of such rows. Each entry holds that coordinate
for many nodes and intervals at once, so XLA sees only elementwise work, which it fuses and
vectorises. A batched LAPACK call on 2×2 matrices costs tens of times more. An entry may be the
integer 0 or 1, which costs nothing, so a structured matrix needs no code of its own.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsrem_jax.engine import backend

Vector = list[Any]
Matrix = list[list[Any]]


def total(terms: Iterable[Any]) -> Any:
    """Like `sum`, without tracing an addition of zero."""
    present = [term for term in terms if not _is(term, 0)]
    return functools.reduce(operator.add, present) if present else 0


def times(left: Any, right: Any) -> Any:
    if _is(left, 0) or _is(right, 1):
        return left
    return right if _is(left, 1) or _is(right, 0) else left * right


def _is(entry: Any, number: int) -> bool:
    return isinstance(entry, int) and entry == number


def add(left: Vector, right: Vector) -> Vector:
    return [total(pair) for pair in zip(left, right, strict=True)]


def subtract(left: Vector, right: Vector) -> Vector:
    return add(left, [-entry for entry in right])


def diagonal(entries: Vector) -> Matrix:
    return [[x if a == b else 0 for b in range(len(entries))] for a, x in enumerate(entries)]


def kronecker(outer: Matrix, entries: Vector) -> Matrix:
    """outer ⊗ diag(entries)."""
    inner = diagonal(entries)
    return [[times(x, y) for x in row for y in own] for row in outer for own in inner]


def product(left: Matrix, right: Matrix) -> Matrix:
    return [apply(transpose(right), row) for row in left]


def invert_lower(matrix: Matrix) -> Matrix:
    """The inverse of a lower triangular matrix."""
    rows: Matrix = []
    for a, row in enumerate(matrix):
        pivot = row[a] if _is(row[a], 1) else 1 / row[a]
        left = [-times(pivot, dot(row[:a], column)) for column in transpose(rows)[:a]]
        rows.append([*left, pivot] + [0] * (len(matrix) - a - 1))
    return rows


def kept(tree: Any) -> Any:
    """Have these arrays, and their derivatives, computed once and stored.

    On a CPU every output gets its own loop, and XLA would repeat all cheap work in each.
    """
    return jax.tree.map(jax.lax.optimization_barrier, tree) if backend.current().barriers else tree


def symmetric(size: int, entry: Callable[[int, int], Any]) -> Matrix:
    """The symmetric matrix whose lower triangle `entry(row, column)` gives."""
    return mirror([[entry(a, b) for b in range(a + 1)] for a in range(size)])


def mirror(triangle: Matrix) -> Matrix:
    axis = range(len(triangle))
    return [[triangle[max(a, b)][min(a, b)] for b in axis] for a in axis]


def lower(matrix: Matrix) -> Matrix:
    """The distinct entries of a symmetric matrix: the form to carry through loops."""
    return [row[: a + 1] for a, row in enumerate(matrix)]


def split_vector(array: Float[Array | np.ndarray, "*batch dim"]) -> Vector:
    return [array[..., a] for a in range(array.shape[-1])]


def split_matrix(array: Float[Array | np.ndarray, "*batch dim dim"]) -> Matrix:
    return symmetric(array.shape[-1], lambda a, b: array[..., a, b])


def stack_vector(vector: Vector) -> Float[Array, "*batch dim"]:
    return jnp.stack(vector, axis=-1)


def stack_matrix(matrix: Matrix) -> Float[Array, "*batch dim dim"]:
    return jnp.stack([stack_vector(row) for row in matrix], axis=-2)


def transpose(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def dot(left: Vector, right: Vector) -> Any:
    return total(times(a, b) for a, b in zip(left, right, strict=True))


def apply(matrix: Matrix, vector: Vector) -> Vector:
    return [dot(row, vector) for row in matrix]


def trace_of_product(left: Matrix, right: Matrix) -> Any:
    """tr(left · right) for symmetric matrices."""
    return total(dot(a, b) for a, b in zip(left, right, strict=True))


def sandwich(outer: Matrix, inner: Matrix) -> Matrix:
    """outer · inner · outer' for a symmetric `inner`."""
    rows = [apply(inner, row) for row in outer]
    return symmetric(len(outer), lambda a, b: dot(rows[a], outer[b]))


def invert(matrix: Matrix) -> tuple[Matrix, Any]:
    """Inverse and determinant of a symmetric matrix, by bordering.

    The determinant is negative unless the matrix is positive definite.
    """
    if len(matrix) == 1:
        return [[1 / matrix[0][0]]], matrix[0][0]
    *border, corner = matrix[-1]
    inverse, determinant = invert([row[:-1] for row in matrix[:-1]])
    solved = apply(inverse, border)
    pivot = corner - dot(border, solved)
    last = 1 / pivot
    edge = [-last * entry for entry in solved]
    block = symmetric(len(border), lambda a, b: inverse[a][b] - edge[a] * solved[b])
    determinant = jnp.where(determinant > 0, determinant * pivot, -1)
    return mirror([*lower(block), [*edge, last]]), determinant


def eliminate(matrix: Matrix, vector: Vector) -> tuple[Any, Any]:
    """v' M⁻¹ v and det M for a positive definite M, with less work than inverting it."""
    if len(vector) == 1:
        return vector[0] * vector[0] / matrix[0][0], matrix[0][0]
    *border, pivot = matrix[-1]
    reciprocal = 1 / pivot
    ratio = [entry * reciprocal for entry in border]
    form, determinant = eliminate(
        symmetric(len(border), lambda a, b: matrix[a][b] - ratio[a] * border[b]),
        [vector[a] - ratio[a] * vector[-1] for a in range(len(border))],
    )
    return form + vector[-1] * vector[-1] * reciprocal, determinant * pivot


def cholesky(matrix: Matrix, least: float = 1e-16) -> Matrix:
    """Rows of the lower Cholesky factor, up to the diagonal. A singular matrix is allowed."""
    rows: Matrix = []
    for a in range(len(matrix)):
        row: Vector = []
        for b in range(a):
            known = dot(row, rows[b][:b]) if b else 0
            row.append((matrix[a][b] - known) / rows[b][b])
        pivot = matrix[a][a] - (dot(row, row) if a else 0)
        rows.append([*row, jnp.sqrt(jnp.maximum(pivot, least))])
    return rows


def at_least(triangle: Matrix, least: Any) -> Matrix:
    """Add enough of the identity to leave no eigenvalue below `least`; for 2×2, just enough."""
    size = len(triangle)
    centre = total(row[-1] for row in triangle) / size
    scatter = total(
        (entry - centre) ** 2 if a == b else 2 * entry**2
        for a, row in enumerate(triangle)
        for b, entry in enumerate(row)
    )
    lift = jnp.maximum(jnp.sqrt(scatter * (1 - 1 / size)) - centre + least, 0)
    return [[*row[:-1], row[-1] + lift] for row in triangle]
