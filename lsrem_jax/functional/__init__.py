"""The model as pure functions from arrays to arrays, for use under `jit`, `vmap` and sharding.

`simulate` draws a network, `fit` estimates the model, `smooth` gives the posterior of the positions
at known parameters, and `log_joint` is the exact joint log density. The last two can be
differentiated. docs/functional.md has examples.

They compute in the precision of their arguments: turn on `jax_enable_x64` for float64.
"""

from lsrem_jax.functional.estimator import fit
from lsrem_jax.functional.simulator import simulate
from lsrem_jax.functional.smoothing import log_joint, smooth

__all__ = ["fit", "log_joint", "simulate", "smooth"]
