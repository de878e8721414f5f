"""The wrapped LAPACK calls against NumPy and finite differences."""

import jax
import numpy as np
from jax.test_util import check_grads

from lsrem_jax.engine.numerics import lapack

ROOTS, ROW = np.random.default_rng(0).normal(size=(3, 4, 9)), np.arange(4.0)


def solve(matrix, row):
    factor = lapack.cholesky(matrix)
    return lapack.divided(lapack.divided(row[None], factor), factor, transpose=False)[0]


def test_a_batch_may_share_the_matrix_or_the_row():
    matrices, rows = ROOTS @ ROOTS.mT, ROOTS[:, :, 0]
    by_matrix = jax.vmap(solve, (0, None))(matrices, ROW)
    np.testing.assert_allclose(by_matrix, ROW @ np.linalg.inv(matrices), rtol=1e-10)
    by_row = jax.vmap(solve, (None, 0))(matrices[0], rows)
    np.testing.assert_allclose(by_row, rows @ np.linalg.inv(matrices[0]), rtol=1e-10)
    np.testing.assert_allclose(jax.vmap(lapack.eigh)(matrices)[0], np.linalg.eigvalsh(matrices))


def test_second_derivatives_in_both_modes():
    check_grads(jax.jit(lambda root, row: solve(root @ root.T, row)), (ROOTS[0], ROW), 2)


def test_equal_eigenvalues_leave_the_other_vectors_differentiable():
    def leading(matrix):
        return lapack.eigh(matrix + np.diag([1.0, 1.0, 3.0]))[1][:, -1] ** 2 @ ROW[:3]

    check_grads(jax.jit(lambda t: leading(0.3 * np.ones((3, 3)) * t)), (0.0,), 1)
    check_grads(jax.jit(lambda t: leading(0.3 * np.ones((3, 3)) * t)), (1.0,), 2)
