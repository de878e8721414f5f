"""Structures for Σ, the covariance of one step. To add one, subclass `Walk`."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsrem_jax.engine.model.updates import LOG_VARIANCE_FLOOR, Update, variance_update


class Steps(NamedTuple):
    """What a smoother learned about the steps, summed over intervals.

    A step has posterior mean Σ r and covariance Σ − Σ N Σ. `push` sums r r' and `resistance` sums
    N; unlike the moments themselves they keep their precision as Σ nears zero. Both are the
    diagonal alone unless the walk is coupled. `slack` sums the negative parts of N, where steps are
    less certain than their prior; it shortens the step in Σ and leaves its fixed point alone.
    """

    push: Float[Array, " state"] | Float[Array, "state state"]
    resistance: Float[Array, " state"] | Float[Array, "state state"]
    slack: Float[Array, " state"] | None = None


class Walk(eqx.Module):
    """A parameterisation of Σ over the pd coordinates, ordered node by node."""

    name: ClassVar[str]

    @property
    def coupled(self) -> bool:
        """Whether Σ has entries off its diagonal."""
        return False

    @abc.abstractmethod
    def start(self, nodes: int, dim: int, variance: float) -> np.ndarray:
        """Parameters for Σ = variance · I."""

    @abc.abstractmethod
    def covariance(self, parameters: Array, nodes: int, dim: int) -> Array:
        """Σ if the walk is coupled, and else its diagonal."""

    @abc.abstractmethod
    def update(self, parameters: Array, steps: Steps, dim: int) -> Update: ...


class _SharedVariances(Walk):
    """A diagonal Σ whose log variances are shared along some of the axes (node, dim)."""

    shared: ClassVar[tuple[int, ...]]

    def start(self, nodes: int, dim: int, variance: float) -> np.ndarray:
        shape = [1 if axis in self.shared else size for axis, size in enumerate((nodes, dim))]
        return np.full(shape, np.log(variance))

    def covariance(self, parameters: Array, nodes: int, dim: int) -> Array:
        return jnp.broadcast_to(jnp.exp(parameters), (nodes, dim)).ravel()

    def update(self, parameters: Array, steps: Steps, dim: int) -> Update:
        slack = 0 if steps.slack is None else 2 * steps.slack
        signal, freedom = (
            jnp.exp(parameters) * (part + slack).reshape(-1, dim).sum(self.shared, keepdims=True)
            for part in (steps.push, steps.resistance)
        )
        return variance_update(parameters, signal, freedom)


class Spherical(_SharedVariances):
    """One variance for all nodes and coordinates."""

    name = "spherical"
    shared = (0, 1)


class PerNode(_SharedVariances):
    """One variance for each node."""

    name = "per_node"
    shared = (1,)


class Diagonal(_SharedVariances):
    """One variance for each coordinate of each node."""

    name = "diagonal"
    shared = ()


class Full(Walk):
    """Any covariance, held as its matrix logarithm. Nodes may move together.

    Σ has pd (pd + 1) / 2 entries and the likelihood alone drives it to a singular matrix. A ridge
    on the log eigenvalues about their mean keeps it positive definite.
    """

    name = "full"

    @property
    def coupled(self) -> bool:
        return True

    def start(self, nodes: int, dim: int, variance: float) -> np.ndarray:
        return np.log(variance) * np.eye(nodes * dim)

    def covariance(self, parameters: Array, nodes: int, dim: int) -> Array:
        return _of_eigenvalues(jnp.exp, parameters)

    def update(self, parameters: Array, steps: Steps, dim: int) -> Update:
        identity = jnp.eye(len(parameters), dtype=parameters.dtype)
        root = _of_eigenvalues(lambda values: jnp.exp(values / 2), parameters)
        signal, freedom = (root @ part @ root for part in (steps.push, steps.resistance))
        level = jnp.trace(parameters) / len(parameters)
        shape = parameters - level * identity
        gradient = 0.5 * (signal - freedom) - shape
        overall = variance_update(level, jnp.trace(signal), jnp.trace(freedom))
        # The level takes its own step; the rest is scaled by a bound on its curvature.
        rest = gradient - jnp.trace(gradient) / len(parameters) * identity
        curvature = 1 + 0.25 * jnp.linalg.eigvalsh(signal + freedom)[-1]
        target = shape + rest / curvature + overall.target * identity
        return Update(target, parameters, gradient, overall.growth)


class Fixed(Walk):
    """A Σ that is not estimated: a scalar, (p,) or (p, d) variances, or a (pd, pd) matrix."""

    name = "fixed"
    variance: Any
    matrix: bool = eqx.field(static=True, default=False)

    @property
    def coupled(self) -> bool:
        return self.matrix

    def start(self, nodes: int, dim: int, variance: float) -> np.ndarray:
        return np.zeros(0)

    def covariance(self, parameters: Array, nodes: int, dim: int) -> Array:
        variance = jnp.asarray(self.variance, parameters.dtype)
        if self.matrix:
            return variance
        per_node = variance.reshape(nodes, -1) if variance.ndim else variance
        return jnp.broadcast_to(per_node, (nodes, dim)).ravel()

    def update(self, parameters: Array, steps: Steps, dim: int) -> Update:
        return Update(parameters, parameters, parameters)


class Static(Fixed):
    """Positions that never move: Σ = 0."""

    name = "static"
    variance: Any = 0.0


WALKS: dict[str, type[Walk]] = {
    walk.name: walk for walk in (Spherical, PerNode, Diagonal, Full, Static)
}


def _of_eigenvalues(function: Any, matrix: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * function(jnp.maximum(values, 2 * LOG_VARIANCE_FLOOR))[None]) @ vectors.T
