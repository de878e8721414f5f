"""Checks of array arguments, whose values are unknown while `jit` or `vmap` traces them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from lsrem_jax.engine.dense import Dense
from lsrem_jax.engine.model.custom import closure_converted
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.model.families import FAMILIES, Family
from lsrem_jax.engine.numerics.matrices import namespace
from lsrem_jax.errors import InputError
from lsrem_jax.problem.options import as_distance, choose
from lsrem_jax.runtime.mappings import MAPPINGS

#: For each kind of support: the words for an error message, and a test of (values, trials).
_SUPPORTS: dict[str, tuple[str, Callable]] = {
    "count": (", and zero or more,", lambda y, _: y >= 0),
    "nonnegative": (", and zero or more,", lambda y, _: y >= 0),
    "positive": (" and positive", lambda y, _: y > 0),
    "binary": (", and 0 or 1,", lambda y, _: (y == 0) | (y == 1)),
    "trials": (", and from zero to the trials,", lambda y, trials: (y >= 0) & (y <= trials)),
    "real": ("", lambda y, _: True),
}


def as_array(name: str, value: Any) -> Any:
    """`value` as an array. Constants stay in NumPy, so that they can be checked under `jit` too."""
    if any(isinstance(x, Tracer) for x in jax.tree.leaves(value)):
        return jnp.asarray(value)
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise InputError(f"{name} must be an array of numbers, not {type(value).__name__}.")
    return array


def concrete(array: Any) -> np.ndarray | None:
    """The array's values, or None under `jit` or `vmap`. Under `grad` alone they are known."""
    try:
        return np.asarray(jax.lax.stop_gradient(array) if isinstance(array, Tracer) else array)
    except jax.errors.TracerArrayConversionError:
        return None


def refuse_varying(*trees: Any) -> None:
    """Refuse arrays that `shard_map` marks as varying: the engine's loops cannot declare that."""
    traced = (x for x in jax.tree.leaves(trees) if isinstance(x, Tracer))
    if any(jax.typeof(x).manual_axis_type.varying for x in traced):
        raise InputError("Inside jax.shard_map, this function needs check_vma=False.")


class Arguments:
    """Checks and converts the arguments of one call.

    An invalid value raises an `InputError` if it is known. If it is traced, it makes `valid` false.

    Attributes:
        dtype: The float type of the computation: the common type of the arrays in `floats`.
        valid: A boolean, possibly traced: whether all traced values have passed their checks.
        read: A mask of the cells that enter the likelihood.
    """

    def __init__(self, counts: Any, family: Any, directed: bool, floats: Any) -> None:
        MAPPINGS.make_room()
        self.family: Family = choose("family", family, FAMILIES, Family)
        self.counts, self.directed = as_array("counts", counts), bool(directed)
        self.shape = shape = self.counts.shape
        if len(shape) != 3 or shape[1] != shape[2] or shape[1] < 2 or shape[0] < 1:
            raise InputError(
                f"counts must have shape (n, p, p) with two nodes or more, not {shape}."
            )
        self.dtype = jnp.result_type(float, *filter(eqx.is_array, jax.tree.leaves(floats)))
        self.valid: Any = True
        dyads = ~np.eye(shape[1], dtype=bool)
        self.read: Any = (dyads if directed else np.triu(dyads))[None]

    def require(self, message: str, test: Callable, *arrays: Any) -> None:
        """Require `test(*arrays)` to be true everywhere. It must accept NumPy and JAX arrays."""
        known = [concrete(x) for x in arrays]
        if any(x is None for x in known):
            self.valid &= jnp.all(test(*map(jnp.asarray, jax.lax.stop_gradient(arrays))))
        elif not np.all(test(*known)):
            raise InputError(message)

    def cast(self, tree: Any) -> Any:
        """`tree` with its floating-point arrays converted to `dtype`."""
        inexact = eqx.is_inexact_array
        return jax.tree.map(lambda x: jnp.asarray(x, self.dtype) if inexact(x) else x, tree)

    def over_cells(self, name: str, value: Any) -> Any:
        """`value` with three axes, checked to broadcast to the shape of the counts."""
        array = as_array(name, value)
        padded = (1,) * (3 - array.ndim) + array.shape
        sizes = zip(padded, self.shape, strict=False)
        if len(padded) != 3 or any(a not in (1, b) for a, b in sizes):
            raise InputError(
                f"{name} has shape {array.shape}, which does not broadcast to {self.shape}."
            )
        return array.reshape(padded)

    def finite(self, name: str, value: Any) -> Any:
        """`over_cells`, checked to be finite where `read`. Call `network` first, to set that."""
        array = self.over_cells(name, value)
        message = f"{name} must be finite in every observed cell."
        self.require(message, lambda x, read: ~read | _is_finite(x), array, self.read)
        return jnp.asarray(array, self.dtype)

    def network(self, offset: Any, observed: Any, trials: Any) -> Dense:
        family = self.family
        observed = None if observed is None else self.over_cells("observed", observed) != 0
        self.read = self.read if observed is None else self.read & observed
        if (trials is None) == (family.support == "trials"):
            raise InputError("trials must be given for the binomial family, and for no other.")
        sizes = np.ones(()) if trials is None else self.over_cells("trials", trials)
        words, admits = _SUPPORTS[family.support]
        self.require(
            f"counts must be finite{words} in every observed cell.",
            lambda y, trials, read: ~read | (_is_finite(y) & admits(y, trials)),
            *(self.counts, sizes, self.read),
        )
        if trials is not None:
            trials = self.finite("trials", sizes)
            observed = sizes > 0 if observed is None else observed & (sizes > 0)
            self.read = self.read & observed
        counts, offset = jnp.asarray(self.counts, self.dtype), self.finite("offset", offset)
        return Dense(counts, offset, jax.tree.map(jnp.asarray, observed), trials)

    def require_events(self, purpose: str) -> None:
        message = f"counts has no event in an observed cell, so {purpose}."
        self.require(message, lambda y, read: (read & (y != 0)).any(), self.counts, self.read)

    def log_dispersion(self, dispersion: Any) -> Any:
        name = self.family.name
        if dispersion is None and self.family.dispersed:
            raise InputError(f"The {name} family needs a dispersion.")
        if dispersion is not None and not self.family.dispersed:
            raise InputError(f"The {name} family has no dispersion. Choose a family that has.")
        value = as_array("dispersion", 1.0 if dispersion is None else dispersion)
        message = "dispersion must be one positive number."
        if value.ndim:
            raise InputError(message)
        self.require(message, lambda x: (x > 0) & (x < np.inf), value)
        return jnp.log(jnp.asarray(value, self.dtype))

    def distance(self, value: Any, dim: int) -> Distance:
        return closure_converted(self.cast(as_distance(value)), dim, self.dtype)

    def points(self, name: str, value: Any, leading: tuple[int, ...]) -> Any:
        """An array of positions, checked to be finite and of shape (*leading, d)."""
        array = as_array(name, value)
        if array.shape[:-1] != leading or array.size == 0:
            wanted = ", ".join(map(str, leading))
            raise InputError(f"{name} must have shape ({wanted}, d), not {array.shape}.")
        self.require(f"{name} must be finite.", _is_finite, array)
        return array

    def variance(self, name: str, value: Any, dim: int, positive: bool) -> Any:
        """A checked covariance of all pd coordinates: a scalar, a diagonal (pd,) or a matrix."""
        array, nodes = as_array(name, value), self.shape[1]
        size = nodes * dim
        if array.shape in ((nodes,), (nodes, dim)):
            array = namespace(array).broadcast_to(array.reshape(nodes, -1), (nodes, dim)).ravel()
        elif array.shape not in ((), (size, size)):
            raise InputError(
                f"{name} must be a scalar or have shape ({nodes},), ({nodes}, {dim}) or "
                f"({size}, {size}), not {array.shape}."
            )

        def allowed(x: Any) -> Any:
            diagonal = x.diagonal() if x.ndim == 2 else x
            return _is_finite(x).all() & (diagonal > 0 if positive else diagonal >= 0)

        self.require(f"{name} holds variances, which must be finite and positive.", allowed, array)
        known = concrete(array) if array.ndim == 2 else None
        if known is not None and np.linalg.eigvalsh(known + known.T)[0] < -1e-5 * known.max():
            raise InputError(f"{name} must be positive semi-definite.")
        return array


def _is_finite(array: Any) -> Any:
    return namespace(array).isfinite(array)
