"""The wrapped LAPACK calls against NumPy and finite differences."""

import jax
import numpy as np
from jax.test_util import check_grads

from lsrem_jax.engine.numerics import lapack

ROOTS, ROW = np.random.default_rng(0).normal(size=(3, 4, 9)), np.arange(4.0)


def test_a_batch_may_share_the_matrix_or_the_row():
    matrices, rows = ROOTS @ ROOTS.mT, ROOTS[:, :, 0]
    by_matrix = jax.vmap(lapack.solve, (0, None))(matrices, ROW)
    np.testing.assert_allclose(by_matrix, ROW @ np.linalg.inv(matrices), rtol=1e-10)
    by_row = jax.vmap(lapack.solve, (None, 0))(matrices[0], rows)
    np.testing.assert_allclose(by_row, rows @ np.linalg.inv(matrices[0]), rtol=1e-10)
    np.testing.assert_allclose(jax.vmap(lapack.eigh)(matrices)[0], np.linalg.eigvalsh(matrices))


def test_second_derivatives_in_both_modes():
    check_grads(jax.jit(lambda root, row: lapack.solve(root @ root.T, row)), (ROOTS[0], ROW), 2)
