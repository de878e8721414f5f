"""The unrolled d×d algebra against NumPy's dense routines."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lsrem_jax.engine.numerics import small


def positive_definite(random, *shape):
    root = random.normal(size=(*shape, shape[-1] + 2))
    return root @ root.swapaxes(-1, -2)


def entries(matrix):
    return [[matrix[..., a, b] for b in range(matrix.shape[-1])] for a in range(matrix.shape[-1])]


def coordinates(vector):
    return list(np.moveaxis(vector, -1, 0))


def dense(rows):
    """A matrix, or a lower triangle with zeros above it, with the batch axes first."""
    padded = [[*row, *[0 * row[0]] * (len(rows) - len(row))] for row in rows]
    return np.moveaxis(np.array(padded), (0, 1), (-2, -1))


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_small_algebra(dim):
    random = np.random.default_rng(dim)
    matrix, other = positive_definite(random, 7, dim), random.normal(size=(7, dim, dim))
    vector = random.normal(size=(7, dim))
    inverse, determinant = small.invert(entries(matrix))
    assert_allclose(dense(inverse), np.linalg.inv(matrix))
    assert_allclose(determinant, np.linalg.det(matrix))
    form, determinant = small.eliminate(entries(matrix), coordinates(vector))
    assert_allclose(form, np.einsum("ka,kab,kb->k", vector, np.linalg.inv(matrix), vector))
    assert_allclose(determinant, np.linalg.det(matrix))
    assert_allclose(dense(small.cholesky(entries(matrix))), np.linalg.cholesky(matrix))
    lower = np.linalg.cholesky(matrix)
    inverse = [row[: a + 1] for a, row in enumerate(small.invert_lower(entries(lower)))]
    assert_allclose(dense(inverse), np.linalg.inv(lower), atol=1e-12)
    assert_allclose(dense(small.product(entries(other), entries(matrix))), other @ matrix)
    assert_allclose(
        dense(small.sandwich(entries(other), entries(matrix))), other @ matrix @ other.mT
    )


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_indefinite_matrices_are_noticed_and_lifted(dim):
    matrix = positive_definite(np.random.default_rng(dim), 7, dim)
    matrix -= (np.linalg.eigvalsh(matrix)[:, min(1, dim - 1), None, None] + 0.1) * np.eye(dim)
    assert (small.invert(entries(matrix))[1] < 0).all()
    lifted = small.at_least(small.lower(entries(matrix)), 0.2)
    least = np.linalg.eigvalsh(dense(lifted))[:, 0]
    assert (least > 0.2 - 1e-12).all()
    if dim <= 2:
        assert_allclose(least, 0.2)
