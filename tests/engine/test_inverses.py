"""The inverse by elimination and the small products, against NumPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from lsrem_jax.engine.numerics.inverses import invert
from lsrem_jax.engine.numerics.opaque import with_jvp
from lsrem_jax.engine.numerics.products import times


def conditioned(size, condition):
    random = np.random.default_rng(size)
    turn = np.linalg.qr(random.normal(size=(size, size)))[0]
    return (turn * np.geomspace(1, condition, size)[None]) @ turn.T


@pytest.mark.parametrize("size", [1, 4, 7, 22, 64, 65, 130, 257])
@pytest.mark.parametrize(("dtype", "condition"), [("float64", 1e9), ("float32", 1e3)])
def test_the_error_grows_only_with_the_condition_number(size, dtype, condition):
    units = np.geomspace(1e-3, 1e3, size)
    matrix, scales = conditioned(size, condition), np.outer(units, units)
    inverse, half_log = jax.jit(invert)((matrix * scales).astype(dtype))
    wanted, allowed = np.linalg.inv(matrix), 20 * condition * float(np.finfo(dtype).eps)
    assert inverse.dtype == half_log.dtype == dtype
    np.testing.assert_allclose(inverse * scales, wanted, atol=allowed * np.abs(wanted).max())
    assert half_log == pytest.approx(np.linalg.slogdet(matrix * scales)[1] / 2, abs=allowed)


def test_an_indefinite_matrix_gives_nan_and_leaves_its_batch_alone():
    good = conditioned(7, 10)
    inverse, half_log = jax.vmap(invert)(np.stack([good, good - 2 * np.eye(7)]))
    np.testing.assert_allclose(inverse[0], np.linalg.inv(good), atol=1e-12)
    assert np.isnan(inverse[1]).all() and np.isnan(half_log[1])


def test_two_derivatives_in_both_modes_inside_a_scan():
    def chained(root):
        def step(matrix, _):
            inverse, half_log = invert(matrix)
            return times(inverse, inverse) + root @ root.T, half_log + times(root[0], inverse)

        return jax.lax.scan(step, jnp.eye(3), length=2)[1]

    check_grads(jax.jit(chained), (np.random.default_rng(0).normal(size=(3, 3)),), 2)


def test_a_rule_is_not_replaced_by_its_body_in_a_second_derivative():
    @with_jvp(lambda x, change: (cube(*x), 3 * cube(*x) / x[0] * change[0]))
    def cube(x):
        return jax.lax.stop_gradient(x) ** 3

    def ninth(x):
        return jax.lax.scan(lambda x, _: (cube(x), None), x, length=2)[0]

    assert jax.hessian(ninth)(1.1) == pytest.approx(72 * 1.1**7)
