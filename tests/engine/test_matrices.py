"""The stacked and the entry-by-entry matrix algebra against NumPy's dense routines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lsrem_jax.engine.numerics import matrices


def leading(stack):
    return np.moveaxis(stack, 0, -1)


@pytest.mark.parametrize(("size", "xp"), [(1, np), (2, np), (2, jnp), (5, np), (11, np)])
def test_stacks_of_matrices(size, xp):
    random = np.random.default_rng(size)
    root, other = random.normal(size=(7, size, size + 2)), random.normal(size=(7, size, size))
    matrix, vector = root @ root.mT, random.normal(size=(7, size))
    ours, outer = xp.asarray(leading(matrix)), xp.asarray(leading(other))
    assert_allclose(matrices.inverse(outer), leading(np.linalg.inv(other)))
    assert_allclose(matrices.product(outer, ours, ours), leading(other @ matrix @ matrix))
    assert_allclose(matrices.sandwich(outer, ours), leading(other @ matrix @ other.mT))
    assert_allclose(matrices.cholesky(ours), leading(np.linalg.cholesky(matrix)), atol=1e-12)
    form, determinant = matrices.inverse_form(ours, xp.asarray(vector.T))
    assert_allclose(form, np.einsum("ka,kab,kb->k", vector, np.linalg.inv(matrix), vector))
    assert_allclose(determinant, np.linalg.det(matrix))


@pytest.mark.parametrize("axes", [(0,), (1,), (2,), (0, 1, 2)])
def test_sums_over_short_long_and_last_axes(axes):
    values = np.random.default_rng(0).normal(size=(2, 12, 20))
    expected = values.sum(axes, keepdims=True)
    assert_allclose(matrices.summed_to(values, expected.shape), expected, strict=True)


def test_the_gradient_of_a_total_takes_operations_in_proportion_to_its_terms():
    gradient = jax.jit(jax.grad(lambda x: (matrices.total(x**2) ** 2).sum()))
    few, many = (gradient.lower(np.ones((k, 100))).cost_analysis()["flops"] / k for k in (2, 8))
    assert many < 1.2 * few
