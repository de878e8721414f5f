"""Posterior covariances of the nodes' states: block diagonal, or joint over all nodes.

Both kinds have the same methods. They hold NumPy or JAX arrays, whose first axis is the interval.
"""

import abc
from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from lsrem_jax.engine.model.indexing import AnyArray, Cells


class Covariance(eqx.Module):
    values: Float[AnyArray, "interval ..."]

    @abc.abstractmethod
    def own(self) -> Float[AnyArray, "interval node dim dim"]:
        """The covariance matrix of each node's state."""

    @abc.abstractmethod
    def cross(self, cells: Cells) -> Float[AnyArray, "pair _ dim dim"] | None:
        """Cov(sender, receiver) in these cells, or None if nodes are independent."""

    @abc.abstractmethod
    def times(self, vectors: Float[AnyArray, "interval node dim column"]) -> AnyArray:
        """Each interval's matrix times these columns."""

    @abc.abstractmethod
    def mapped(self, matrix: Float[AnyArray, "new dim"]) -> Self:
        """The covariance after each node's state has been multiplied by `matrix`."""

    @abc.abstractmethod
    def plus(self, unit: Float[AnyArray, "order order"], sigma: AnyArray) -> Self:
        """The covariance after noise with covariance `unit` ⊗ Σ is added. Σ may be a diagonal."""

    def draw(self, rng: np.random.Generator) -> Float[np.ndarray, "interval node dim"]:
        """One normal vector with this covariance in each interval, in NumPy."""
        values, axes = np.linalg.eigh(self.values)
        scaled = np.sqrt(np.maximum(values, 0)) * rng.normal(size=values.shape)
        return (axes @ scaled[..., None]).reshape(self.own().shape[:3])

    def __getitem__(self, intervals: slice) -> Self:
        return replace(self, values=self.values[intervals])


class NodeCovariance(Covariance):
    """The covariance of independent nodes: (interval, node, dim, dim)."""

    def own(self) -> AnyArray:
        return self.values

    def cross(self, cells: Cells) -> None:
        return None

    def times(self, vectors: AnyArray) -> AnyArray:
        return self.values @ vectors

    def mapped(self, matrix: AnyArray) -> Self:
        return replace(self, values=matrix @ self.values @ matrix.T)

    def plus(self, unit: AnyArray, sigma: AnyArray) -> Self:
        per_node = sigma.reshape(self.values.shape[1], -1)
        blocks = per_node[:, None, :, None, None] * np.eye(per_node.shape[1])[None, None, :, None]
        noise = blocks * unit[None, :, None, :, None]
        return replace(self, values=self.values + noise.reshape(1, *self.values.shape[1:]))


class JointCovariance(Covariance):
    """The joint covariance of all nodes: (interval, node · dim, node · dim), node by node."""

    dim: int = eqx.field(static=True)

    def blocks(self) -> Float[AnyArray, "interval node dim node dim"]:
        side = (self.values.shape[1] // self.dim, self.dim)
        return self.values.reshape(len(self.values), *side, *side)

    def own(self) -> AnyArray:
        node = np.arange(self.values.shape[1] // self.dim)
        return self.blocks()[:, node, :, node].swapaxes(0, 1)

    def cross(self, cells: Cells) -> AnyArray:
        if cells.interval is None:
            return self.blocks()[:, cells.sender, :, cells.receiver]
        return self.blocks()[cells.interval, cells.sender, :, cells.receiver][:, None]

    def times(self, vectors: AnyArray) -> AnyArray:
        return (self.values @ vectors.reshape(*self.values.shape[:2], -1)).reshape(vectors.shape)

    def mapped(self, matrix: AnyArray) -> Self:
        right = self.blocks() @ matrix.T
        both = (right.swapaxes(2, 4) @ matrix.T).swapaxes(2, 4)
        size = both.shape[1] * both.shape[2]
        return replace(self, values=both.reshape(-1, size, size), dim=len(matrix))

    def plus(self, unit: AnyArray, sigma: AnyArray) -> Self:
        nodes, dim = self.values.shape[1] // self.dim, self.dim // len(unit)
        matrix = sigma if sigma.ndim == 2 else sigma[:, None] * np.eye(len(sigma))
        noise = matrix.reshape(nodes, 1, dim, nodes, 1, dim) * unit[None, :, None, None, :, None]
        return replace(self, values=self.values + noise.reshape(1, *self.values.shape[1:]))


class Snapshot(NamedTuple):
    """The normal law of the nodes' whole states at one time: positions first, then any velocities.

    `cov` has one interval.
    """

    mean: Float[AnyArray, "node state"]
    cov: Covariance
