"""The engine as functions from arrays to arrays, which work under `jit`, `vmap` and sharding.

They compute in the precision of their arguments: turn on `jax_enable_x64` for float64.
"""

from lsrem_jax.functional.estimator import fit
from lsrem_jax.functional.simulator import simulate
from lsrem_jax.functional.smoothing import log_joint, smooth

__all__ = ["fit", "log_joint", "simulate", "smooth"]
