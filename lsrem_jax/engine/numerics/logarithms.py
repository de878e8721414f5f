"""Elementary functions in the form that XLA vectorises.

In float64 on a CPU its own logarithm calls libm once for each number. And each derivative here is a
polynomial in values that are stored, so that no order of it repeats an exponential or a division.
The functions' bodies have the right derivatives as well, for the reason given in `opaque.py`.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.backend import materialise


def _log_ratio(s: Array) -> Array:
    """log((1 + s) / (1 − s)) for |s| ≤ ⅓, by its power series, to rounding error."""
    terms = math.ceil(math.log(jnp.finfo(s.dtype).eps, 1 / 9)) - 1
    square, series = s * s, 0.0
    for power in reversed(range(terms)):
        series = series * square + 2 / (2 * power + 1)
    return s * series


@jax.custom_jvp
def log(x: Array) -> Array:
    """For a positive and finite x. Other devices keep their own: a TPU has no 64-bit bitcast."""
    value = jax.lax.platform_dependent(x, cpu=_log_from_bits, default=jnp.log)
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.nan)


def _log_from_bits(x: Array) -> Array:
    info = jnp.finfo(x.dtype)
    bias, bits = info.maxexp - 1, jax.lax.bitcast_convert_type(x, f"int{info.bits}")
    exponent = (bits >> info.nmant) - bias
    # Twice the mantissa comes from a product, since a bitcast would have no derivative.
    twice = x * jax.lax.bitcast_convert_type((bias + 1 - exponent) << info.nmant, x.dtype)
    return exponent.astype(x.dtype) * math.log(2) + _log_ratio((twice - 2) / (twice + 2))


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp x)."""
    small = jnp.exp(jnp.where(x > 0, -x, x))
    return materialise(jnp.where(x > 0, x, 0) + _log_ratio(small / (2 + small)))


softplus.defjvps(lambda tangent, _, x: tangent * sigmoid(x))


@jax.custom_jvp
def sigmoid(x: Array) -> Array:
    small = jnp.exp(jnp.where(x > 0, -x, x))
    return materialise(jnp.where(x > 0, 1, small) / (1 + small))


sigmoid.defjvps(lambda tangent, value, _: tangent * (value * (1 - value)))


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    return materialise(1 / x)


reciprocal.defjvps(lambda tangent, value, _: -tangent * value**2)
