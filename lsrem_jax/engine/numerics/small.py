"""Linear algebra on a walk's 1×1 or 2×2 matrices, written out entry by entry.

A vector is a list and a matrix a list of rows. An entry is an array, or the integer 0 or 1, which
costs nothing. So a random walk's transition, [[1]], needs no code of its own.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp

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


def diagonal(entries: Vector) -> Matrix:
    return [[x if a == b else 0 for b in range(len(entries))] for a, x in enumerate(entries)]


def invert_lower(matrix: Matrix) -> Matrix:
    """The inverse of a lower triangular matrix."""
    rows: Matrix = []
    for a, row in enumerate(matrix):
        pivot = row[a] if _is(row[a], 1) else 1 / row[a]
        left = [-times(pivot, dot(row[:a], column)) for column in transpose(rows)[:a]]
        rows.append([*left, pivot] + [0] * (len(matrix) - a - 1))
    return rows


def symmetric(size: int, entry: Callable[[int, int], Any]) -> Matrix:
    """The symmetric matrix whose lower triangle `entry(row, column)` gives."""
    return mirror([[entry(a, b) for b in range(a + 1)] for a in range(size)])


def mirror(triangle: Matrix) -> Matrix:
    axis = range(len(triangle))
    return [[triangle[max(a, b)][min(a, b)] for b in axis] for a in axis]


def transpose(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def dot(left: Vector, right: Vector) -> Any:
    return total(times(a, b) for a, b in zip(left, right, strict=True))


def apply(matrix: Matrix, vector: Vector) -> Vector:
    return [dot(row, vector) for row in matrix]


def sandwich(outer: Matrix, inner: Matrix) -> Matrix:
    """outer · inner · outer' for a symmetric `inner`."""
    rows = [apply(inner, row) for row in outer]
    return symmetric(len(outer), lambda a, b: dot(rows[a], outer[b]))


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
