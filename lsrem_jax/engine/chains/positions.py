"""The nodes' positions, as a component: one scalar chain for each node and coordinate.

The coordinates of a node share one posterior variance unless the walk tells them apart. Against
d×d blocks that costs no accuracy that could be measured, it makes the cost of a cell almost
independent of d, and it gives the bound no reason to flatten an axis of the map.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsrem_jax.engine.chains.chain import Chain
from lsrem_jax.engine.chains.components import ChainComponent, ChainFactor, Posterior
from lsrem_jax.engine.chains.walks import Walk
from lsrem_jax.engine.model.covariance import NodeCovariance, Snapshot
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.parameters import SPREAD_PRIOR_WEIGHT, PathEstimate, Sites
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.numerics.matrices import namespace, product
from lsrem_jax.engine.pairs.sweep import Likelihood
from lsrem_jax.engine.pairs.tiles import Pairs, Shares


class PathScales(NamedTuple):
    """The walk's own parameters, and the log of V₀, the variance of the origin about zero."""

    walk: AnyArray
    log_spread: Float[AnyArray, ""]


class Positions(ChainComponent):
    """The values are (coordinate, interval, node).

    Attributes:
        lengths: Of the intervals, relative to the typical one. Padding has length zero.
        origin: The law of the states one step before the first interval, if it is known. Only the
            variances of each coordinate's own state are read.
        learns_walk: Whether Σ is estimated, if the scales are.
    """

    walk: Walk
    lengths: Float[AnyArray, " interval"]
    origin: Snapshot | None
    learns_walk: AnyArray
    nodes: int = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    signed = True  # negative for a node amid others that it does not meet

    @property
    def rows(self) -> int:
        """The posterior variances of a node in an interval."""
        return 1 if self.walk.isotropic else self.dim

    def constant(self, model: Likelihood) -> int | None:
        return 0 if model.distance.shift_invariant else None

    def by_chain(self, log_scales: PathScales) -> list[Any]:
        xp, (walk, spread) = namespace(log_scales.walk), log_scales
        sigma = self.walk.covariance(walk, self.nodes, self.dim).reshape(self.nodes, 1, -1)
        return [xp.log(xp.maximum(sigma.T[: self.rows], 1e-30)), spread.reshape(1, 1, 1)]

    def chain(self, logs: Any) -> Chain:
        xp, order, lengths = namespace(*logs), self.walk.order, self.lengths[None, :, None]
        sigma, spread = (xp.exp(x) for x in logs)
        transition, noise = self.walk.dynamics(xp.asarray(lengths))
        if self.origin is None:
            return Chain(self.walk.origin(spread, sigma), transition, noise * sigma[None, None])
        blocks = self.origin.cov.own()[0].reshape(self.nodes, order, self.dim, order, self.dim)
        origin = xp.einsum("iacbc->abci", blocks)[:, :, :, None]
        origin = origin.mean(2, keepdims=True) if self.rows == 1 else origin
        return Chain(origin, transition, noise * sigma[None, None])

    def expected(self) -> Any:
        """(order, coordinate, interval, node): the prior mean of the states."""
        if self.origin is None:
            return np.zeros((self.walk.order, 1, 1, 1), self.lengths.dtype)
        transition = self.walk.dynamics(self.lengths.cumsum()[None, :, None])[0]
        origin = self.origin.mean.T.reshape(self.walk.order, 1, self.dim, 1, self.nodes)
        return product(transition, origin)[:, 0]

    def shares(self, mean: Any, variance: Any, pairs: Pairs) -> tuple[Shares, Shares]:
        return Shares(mean + self.expected()[0]), Shares(variance)

    def estimate(self, sites: Sites, posterior: Posterior) -> PathEstimate:
        assert isinstance(posterior.factor, ChainFactor)
        filtered, dim = posterior.factor.filtered, self.dim
        states = posterior.states + self.expected()
        eye = jnp.eye(dim, dtype=states.dtype)
        last = filtered.cov[..., -1, :].transpose(3, 0, 2, 1)[..., None] * eye[None, None, :, None]
        last = NodeCovariance(last.reshape(1, self.nodes, self.walk.order * dim, -1))
        return PathEstimate(
            states[0].transpose(1, 2, 0),
            posterior.variance.transpose(1, 2, 0),
            Snapshot(states[:, :, -1].reshape(-1, self.nodes).T, last),
            self.walk.covariance(sites.log_scales.walk, self.nodes, dim),
            jnp.exp(sites.log_scales.log_spread),
        )

    def limits(self, log_scales: PathScales) -> tuple[Any, Any]:
        return tuple(  # pyright: ignore[reportReturnType]
            PathScales(jnp.where(self.learns_walk, limit, log_scales.walk), limit)
            for limit in super().limits(log_scales)
        )

    def log_hyperprior(self, log_scales: PathScales) -> Any:
        log_spread = log_scales.log_spread
        weight = SPREAD_PRIOR_WEIGHT / 2 * (self.origin is None)
        return -weight * (log_spread + jnp.expm1(-log_spread))

    def radius(self, unit: Array) -> Array:
        return TUNING.trust_radius / 2 * jnp.sqrt(unit)

    def diagonal(self, wanted: Array, weight: Array, unit: Array) -> Array:
        return jnp.maximum(wanted, 0.5 * unit * weight + jnp.finfo(weight.dtype).tiny ** 0.5)

    def stiffness(self, weight: Array, variance: Array, unit: Array) -> Array:
        """That of a vague node's log-rates, which hold −(d / 2) log(1 + 2 variance)."""
        return 2 * weight / (1 + 2 * variance / unit) ** 2
