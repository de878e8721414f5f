import jax
import numpy as np
import pytest

import lsrem_jax as ls

GOOD = {"counts": np.ones((4, 3, 3)), "offset": 0.0, "x0": np.eye(3, 2), "v0": 0.1, "sigma": 0.01}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": np.ones((3, 3))}, "counts must have shape"),
        ({"counts": np.ones((4, 3, 2))}, "counts must have shape"),
        ({"counts": -np.ones((4, 3, 3))}, "counts must be finite"),
        ({"counts": np.full((4, 3, 3), np.nan)}, "counts must be finite"),
        ({"x0": np.ones((2, 2))}, "x0 must have shape"),
        ({"x0": np.full((3, 2), np.inf)}, "x0 must be finite"),
        ({"offset": np.ones(4)}, "offset has shape"),
        ({"offset": np.nan}, "offset must be finite"),
        ({"observed": np.ones((2, 3, 3), bool)}, "observed has shape"),
        ({"v0": 0.0}, "v0 holds variances"),
        ({"v0": np.inf}, "v0 holds variances"),
        ({"sigma": -1.0}, "sigma holds variances"),
        ({"sigma": np.ones(6)}, "sigma must be a scalar"),
        ({"sigma": 2 * np.eye(6) - 1}, "positive semi-definite"),
        ({"sigma": np.eye(6) + 0.1, "method": "variational"}, "couples"),
        ({"method": "kalman"}, "Unknown method"),
        ({"distance": "manhattan"}, "Unknown distance"),
        ({"x0": np.zeros((3, 2))}, "all nodes at one point"),
        ({"x0": None, "counts": np.zeros((4, 3, 3))}, "nothing to find x0 from"),
        ({"dim": 3}, "x0 has 2 coordinates"),
        ({"family": "negbin"}, "needs a dispersion"),
        ({"family": "negbin", "dispersion": -1.0}, "one positive number"),
        ({"dispersion": 0.3}, "has no dispersion"),
        ({"family": "binomial"}, "trials must be given"),
        ({"family": "bernoulli", "counts": np.full((4, 3, 3), 2)}, "0 or 1"),
        ({"walk": "jumps"}, "discrete choice"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ls.InputError, match=message):
        ls.smooth(**GOOD | change)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_map_of_zeros_is_refused_while_another_argument_is_traced(transform):
    def log_marginal(offset):
        return ls.smooth(**GOOD | {"offset": offset, "x0": np.zeros((3, 2))}).log_marginal

    with pytest.raises(ls.InputError, match="all nodes at one point"):
        transform(log_marginal)(0.0)


def test_a_traced_map_of_zeros_is_flagged():
    method = ls.EKF(guarded=False)
    ok = jax.jit(lambda x0: ls.smooth(**GOOD | {"x0": x0}, method=method).ok)
    assert ok(GOOD["x0"]) and not ok(np.zeros((3, 2)))
