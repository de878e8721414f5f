"""Stacks of matrices, in NumPy or JAX, with the rows and columns along the first two axes.

The stack's own axes come last, so the work on small matrices is elementwise and vectorises. A
batched LAPACK call on 2×2 matrices costs tens of times more. The number of operations to compile
is linear in the size.
"""

import functools
import operator
from typing import Any

import numpy as np

#: Products over more terms than this are left to BLAS.
_UNROLLED = 8


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these arrays is JAX's, and else `numpy`."""
    others = (x for x in arrays if not isinstance(x, np.ndarray | np.generic))
    return next((x.__array_namespace__() for x in others), np)


def identity(like: Any) -> np.ndarray:
    size = len(like)
    return np.eye(size, dtype=like.dtype).reshape(size, size, *[1] * (like.ndim - 2))


def product(*factors: Any) -> Any:
    """The matrix product, evaluated from the right so that a vector there keeps it cheap."""
    return functools.reduce(lambda right, left: _product(left, right), reversed(factors))


def _product(left: Any, right: Any) -> Any:
    if len(right) <= _UNROLLED:
        terms = (left[:, k : k + 1] * right[k : k + 1] for k in range(len(right)))
        return functools.reduce(operator.add, terms)
    xp = namespace(left, right)
    left, right = _matrices_last(left), _matrices_last(right)
    if xp is np:  # NumPy calls BLAS only on contiguous matrices
        left, right = map(np.ascontiguousarray, (left, right))
    return _matrices_first(left @ right)


def _matrices_last(stack: Any) -> Any:
    """On a small stack, NumPy's `moveaxis` takes longer than the product."""
    return stack.transpose(*range(2, stack.ndim), 0, 1)


def _matrices_first(stack: Any) -> Any:
    return stack.transpose(stack.ndim - 2, stack.ndim - 1, *range(stack.ndim - 2))


def dot(left: Any, right: Any) -> Any:
    """Over the first axis, term by term, so that it stays elementwise under `vmap` too."""
    return functools.reduce(operator.add, map(operator.mul, left, right))


def total(values: Any) -> Any:
    """The sum over a short first axis. For `sum`, XLA would call a library that is slower.

    Adding up slices would be as quick, but their gradient costs the square of the axis's length.
    """
    return summed_to(values, (1, *values.shape[1:]))[0] if len(values) else values.sum(0)


def trace(matrix: Any) -> Any:
    return functools.reduce(operator.add, (matrix[k, k] for k in range(len(matrix))))


def sandwich(outer: Any, inner: Any) -> Any:
    """outer · inner · outer'."""
    return product(outer, inner, outer.swapaxes(0, 1))


def inverse(matrix: Any) -> Any:
    xp = namespace(matrix)
    if len(matrix) == 1:
        return 1 / matrix
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return xp.stack([xp.stack([d, -b]), xp.stack([-c, a])]) / (a * d - b * c)[None, None]
    return _matrices_first(xp.linalg.inv(_matrices_last(matrix)))


def inverse_form(matrix: Any, vector: Any) -> tuple[Any, Any]:
    """v' M⁻¹ v and det M for a positive definite M, by Gaussian elimination."""
    form, determinant = 0, 1
    for _ in range(len(vector)):
        pivot = matrix[0, 0]
        ratio = matrix[1:, 0] / pivot[None]
        form, determinant = form + vector[0] ** 2 / pivot, determinant * pivot
        matrix = matrix[1:, 1:] - ratio[:, None] * matrix[:1, 1:]
        vector = vector[1:] - ratio * vector[:1]
    return form, determinant


def cholesky(matrix: Any) -> Any:
    """The lower factor. A singular matrix is allowed."""
    xp, columns = namespace(matrix), []
    rows = np.arange(len(matrix)).reshape(-1, *[1] * (matrix.ndim - 2))
    for k in range(len(matrix)):
        root = xp.sqrt(xp.maximum(matrix[k : k + 1, k], 1e-16))
        columns.append(xp.where(rows > k, matrix[:, k] / root, xp.where(rows == k, root, 0)))
        matrix = matrix - columns[-1][:, None] * columns[-1][None]
    return xp.stack(columns, 1)


def root(matrix: np.ndarray) -> np.ndarray:
    """R with R R' equal to this positive semi-definite matrix, in NumPy."""
    values, axes = np.linalg.eigh(_matrices_last(matrix))
    return _matrices_first(axes * np.sqrt(np.maximum(values, 0))[..., None, :])


def summed_to(values: Any, shape: tuple[int, ...]) -> Any:
    """The sum over the axes on which `shape` has length one, in the form that XLA vectorises.

    A short axis is added up term by term, and a long last one by a matrix product.
    """
    xp = namespace(values)
    for axis, (size, wanted) in enumerate(zip(values.shape, shape, strict=True)):
        if size <= wanted:
            continue
        if size <= _UNROLLED:
            values = functools.reduce(operator.add, xp.split(values, size, axis))
        elif axis == len(shape) - 1:
            values = (values.reshape(-1, size) @ xp.ones(size, values.dtype)).reshape(shape)
        else:
            values = values.sum(axis, keepdims=True)
    return values


def stacked(entries: list[list[Any]], zero: Any) -> Any:
    """A matrix of numbers and arrays as one array, whose entries have the shape of `zero`."""
    xp = namespace(zero)
    return xp.stack([xp.stack([entry + zero for entry in row]) for row in entries])
