import jax
import numpy as np
import pytest
from scipy import special

from lsrem_jax.engine.numerics.logarithms import log, softplus


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_values_and_slopes_equal_numpy(dtype):
    close = {"rtol": 4 * np.finfo(dtype).eps}
    positive = np.concatenate([np.geomspace(1, 1e30, 999), np.linspace(1, 4, 999)]).astype(dtype)
    real = np.linspace(-60, 60, 4001).astype(dtype)
    with jax.enable_x64(True):
        value, slope = jax.jvp(log, (positive,), (np.ones_like(positive),))
        np.testing.assert_allclose(value, np.log(positive), **close)
        np.testing.assert_allclose(slope, 1 / positive, **close)
        value, slope = jax.jvp(softplus, (real,), (np.ones_like(real),))
        np.testing.assert_allclose(value, np.logaddexp(0, real), **close)
        np.testing.assert_allclose(slope, special.expit(real), **close)
        bend = jax.vmap(jax.grad(jax.grad(softplus)))(real)
        expected = special.expit(real) * special.expit(-real)
        np.testing.assert_allclose(bend, expected, atol=np.finfo(dtype).eps, **close)
        assert np.isnan(log(np.array([0, -1, np.inf, np.nan], dtype))).all()
