"""Logarithms that XLA can vectorise. In float64 on a CPU its own call libm once for each number."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array


def _log_ratio(s: Array) -> Array:
    """log((1 + s) / (1 − s)) for |s| ≤ ⅓, by its power series, to rounding error."""
    terms = math.ceil(math.log(jnp.finfo(s.dtype).eps, 1 / 9)) - 1
    square, series = s * s, 0.0
    for power in reversed(range(terms)):
        series = series * square + 2 / (2 * power + 1)
    return s * series


@jax.custom_jvp
def log(x: Array) -> Array:
    """For a positive and finite x."""
    info = jnp.finfo(x.dtype)
    bits = jax.lax.bitcast_convert_type(x, f"int{info.bits}")
    exponent = (bits >> info.nmant) - (info.maxexp - 1)
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype)
    value = exponent.astype(x.dtype) * math.log(2) + _log_ratio((mantissa - 1) / (mantissa + 1))
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.nan)


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp x). The derivative reuses the value's one exponential."""
    small = jnp.exp(-jnp.abs(x))
    return jnp.maximum(x, 0) + _log_ratio(small / (2 + small))


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (tangent,) = primals, tangents
    small = jnp.exp(-jnp.abs(x))
    return softplus(x), tangent * (jnp.where(x > 0, 1, small) / (1 + small))
