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
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ls.InputError, match=message):
        ls.smooth(**GOOD | change)
