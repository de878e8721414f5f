"""`smooth`: the checks in front of the engine's bare E-step."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from lsrem_jax.engine import estep as engine
from lsrem_jax.engine.em.model import Method
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.errors import InputError
from lsrem_jax.problem.options import METHODS, as_distance, choose

_compiled = jax.jit(engine.smooth, static_argnames=("method", "distance", "directed"))


def smooth(
    counts: ArrayLike,
    offset: ArrayLike,
    x0: ArrayLike,
    v0: ArrayLike,
    sigma: ArrayLike,
    method: str | Method = "ekf",
    directed: bool = False,
    *,
    distance: str | Distance | Callable = "squared",
    observed: ArrayLike | None = None,
) -> engine.Smoothing:
    """The posterior of the positions for Poisson counts. It works under `jit`, `vmap` and `grad`.

    It computes in JAX's present precision: turn on `jax_enable_x64` for float64.

    Args:
        counts: (n, p, p). If undirected, only the upper triangle is read.
        offset: The log-rate without the latent term; it broadcasts to `counts`.
        x0: (p, d), the mean one step before the first interval.
        v0, sigma: The variance there, and of each step: scalars or (pd, pd).
        method: "ekf", "ukf", "variational", or an object such as `EKF(guarded=False)`.
        observed: A mask that broadcasts to `counts`.
    """
    chosen: Method = choose("method", method, METHODS, Method)
    real = [jnp.asarray(x) for x in (offset, x0, v0, sigma)]
    dtype = jnp.result_type(float, *real)
    offset, x0, v0, sigma = (x.astype(dtype) for x in real)
    shape = jnp.shape(counts)
    if len(shape) != 3 or shape[1] != shape[2] or shape[1] < 2 or shape[0] < 1:
        raise InputError(f"counts must have shape (n, p, p) with two nodes or more, not {shape}.")
    if x0.ndim != 2 or len(x0) != shape[1] or x0.size == 0:
        raise InputError(f"x0 must have shape ({shape[1]}, d), not {x0.shape}.")
    for name, variance in (("v0", v0), ("sigma", sigma)):
        _check_variance(name, variance, x0.shape, chosen)
    mask = jnp.asarray(True if observed is None else observed, bool)
    over_cells = functools.partial(_over_cells, shape)
    counts, offset = jnp.asarray(counts, dtype), over_cells("offset", offset)
    mask = over_cells("observed", mask)
    _check_values(counts, offset, x0, mask, directed)
    return _compiled(
        counts,
        offset,
        x0,
        v0,
        sigma,
        mask,
        method=chosen,
        distance=as_distance(distance),
        directed=bool(directed),
    )


def _over_cells(shape: tuple[int, ...], name: str, array: jax.Array) -> jax.Array:
    padded = (1,) * (3 - array.ndim) + array.shape
    if len(padded) != 3 or any(a not in (1, b) for a, b in zip(padded, shape, strict=True)):
        raise InputError(f"{name} has shape {array.shape}, which does not broadcast to {shape}.")
    return array.reshape(padded)


def _concrete(array: Any) -> np.ndarray | None:
    """The values, unless they are being traced and so cannot be checked."""
    try:
        return np.asarray(array)
    except jax.errors.TracerArrayConversionError:
        return None


def _check_values(counts: Any, offset: Any, x0: Any, observed: Any, directed: bool) -> None:
    dyads = ~np.eye(len(x0), dtype=bool)
    counts, offset, x0, observed = map(_concrete, (counts, offset, x0, observed))
    if x0 is not None and not np.isfinite(x0).all():
        raise InputError("x0 must be finite.")
    if observed is None:
        return
    read = observed & (dyads if directed else np.triu(dyads))
    if counts is not None and (read & ~(np.isfinite(counts) & (counts >= 0))).any():
        raise InputError("counts must be finite, and zero or more, in every observed cell.")
    if offset is not None and (read & ~np.isfinite(offset)).any():
        raise InputError("offset must be finite in every observed cell.")


def _check_variance(name: str, variance: Any, shape: tuple[int, ...], method: Method) -> None:
    size = shape[0] * shape[1]
    if variance.shape not in ((), (size, size)):
        raise InputError(f"{name} must be a scalar or ({size}, {size}), not {variance.shape}.")
    if (values := _concrete(variance)) is None:
        return
    diagonal = np.diag(values) if values.ndim else values
    if not (np.isfinite(values).all() and np.all(diagonal > 0 if name == "v0" else diagonal >= 0)):
        raise InputError(f"{name} holds variances, which must be finite and positive.")
    if values.ndim and np.linalg.eigvalsh(values + values.T)[0] < -1e-5 * diagonal.max():
        raise InputError(f"{name} must be positive semi-definite.")
    group = np.arange(size) // (shape[1] if name == "v0" else 1)
    if values.ndim and method.factorised and values[group[:, None] != group].any():
        raise InputError(
            f"This {name} couples coordinates that the variational method keeps independent. "
            "Use method='ekf' or 'ukf'."
        )
    if values.ndim and method.factorised and (values - np.diag(diagonal)).any():
        warnings.warn(
            f"The variational method keeps a node's coordinates independent, so it reads only the "
            f"diagonal of {name}.",
            stacklevel=3,
        )
