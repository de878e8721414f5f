"""The nodes' positions, as a component: one scalar chain for each node and coordinate.

The coordinates of a node share one posterior variance, unless Σ differs between them. Full d×d
covariances predict no better. With them the cost of a cell grows with d, and the ELBO favours maps
that lose a weak axis to the dyad effects.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsrem_jax.engine.chains.chain import Chain
from lsrem_jax.engine.chains.components import ChainComponent, ChainFactor, Posterior
from lsrem_jax.engine.chains.jumps import revised, with_jumps
from lsrem_jax.engine.chains.walks import Jumping, Static, Walk
from lsrem_jax.engine.model.covariance import NodeCovariance, Snapshot
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.parameters import SPREAD_PRIOR_WEIGHT, Excursions, PathEstimate, Sites
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.numerics.matrices import namespace, product
from lsrem_jax.engine.pairs.sweep import Likelihood
from lsrem_jax.engine.pairs.tiles import Pairs, PredictorParts


class PathScales(NamedTuple):
    """The walk's own parameters, log V₀, and the log variance of an excursion if there are any."""

    walk: AnyArray
    log_spread: Float[AnyArray, ""]
    log_excursion: Float[AnyArray, ""] | None = None


class Positions(ChainComponent):
    """The values are (coordinate, interval, node).

    Attributes:
        lengths: The intervals' lengths, relative to the typical one. Zero in padding.
        origin: The law of the states one step before the first interval, if it is known.
            Covariances between coordinates are not used.
        learns_walk: Whether Σ is estimated. `learns` must be true too.
        shift: (interval, node, dim): the jumps and the excursions, which a filter takes as known.
        may_jump: (interval, node): the steps that have events of the node before and after them.
            Elsewhere, a jump away from all other nodes would only explain a lack of events.
    """

    walk: Walk
    lengths: Float[AnyArray, " interval"]
    origin: Snapshot | None
    learns_walk: AnyArray
    nodes: int = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    shift: AnyArray | None = None
    may_jump: AnyArray | None = None
    signed = True  # the likelihood is convex for a node surrounded by others that it never meets

    @property
    def rows(self) -> int:
        """The number of distinct posterior variances that a node has in an interval."""
        return 1 if self.walk.isotropic else self.dim

    def constant(self, model: Likelihood) -> int | None:
        return 0 if model.distance.shift_invariant else None

    def by_chain(self, log_scales: PathScales) -> list[Any]:
        xp, (walk, *others) = namespace(log_scales.walk), log_scales
        sigma = self.walk.covariance(walk, self.nodes, self.dim).reshape(self.nodes, 1, -1)
        others = (x.reshape(1, 1, 1) for x in others if x is not None)
        return [xp.log(sigma.T[: self.rows] + 1e-30), *others]

    def chain(self, logs: Any, jumps: Any = None) -> Chain:
        xp, walk = namespace(*logs), self._walk(logs)
        if not self.walk.jumps:
            return walk
        walk = walk._replace(passing=xp.exp(logs[2])[None, None])
        return walk if jumps is None else with_jumps(walk, 2 * xp.exp(logs[1]), jumps[None])

    def jumped(
        self, sites: Sites, posterior: Posterior, curvature: Array, threshold: Array
    ) -> tuple[Array, Array]:
        """The revised jumps, and their predicted gain with all other effects held fixed."""
        logs = self.by_chain(sites.log_scales)
        seen = curvature, posterior.dual + curvature * posterior.mean
        assert self.may_jump is not None and isinstance(self.walk, Jumping)
        cost = self.cost() + jnp.where(self.may_jump & self.walk.moves | sites.jumps, 0, jnp.inf)
        return revised(self.chain(logs), 2 * jnp.exp(logs[1]), cost, sites.jumps, seen, threshold)

    def cost(self) -> Any:
        """(interval, 1): the log of the prior odds against a jump. The origin needs none."""
        assert isinstance(self.walk, Jumping)
        odds = (
            self.walk.odds * self.lengths * ((np.arange(len(self.lengths)) > 0) | bool(self.origin))
        )
        return -namespace(odds).log(odds[:, None] + 1e-30)

    def objective_term(self, sites: Sites, posterior: Posterior) -> Array:
        penalty = 0 if sites.jumps is None else jnp.sum(self.cost() * sites.jumps)
        return super().objective_term(sites, posterior) - penalty

    def _walk(self, logs: Any) -> Chain:
        xp, order, lengths = namespace(*logs), self.walk.order, self.lengths[None, :, None]
        sigma, spread = (xp.exp(x) for x in logs[:2])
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

    def predictor_parts(
        self, mean: Any, variance: Any, pairs: Pairs
    ) -> tuple[PredictorParts, PredictorParts]:
        return PredictorParts(mean + self.expected()[0]), PredictorParts(variance)

    def estimate(self, sites: Sites, posterior: Posterior) -> PathEstimate:
        assert isinstance(posterior.factor, ChainFactor)
        filtered, dim = posterior.factor.filtered, self.dim
        states = posterior.states + self.expected()
        eye = jnp.eye(dim, dtype=states.dtype)
        last = filtered.cov[..., -1, :].transpose(3, 0, 2, 1)[..., None] * eye[None, None, :, None]
        last = NodeCovariance(last.reshape(1, self.nodes, self.walk.order * dim, -1))
        mean, excursions = states[0], None
        if sites.jumps is not None:
            variance = jnp.exp(sites.log_scales.log_excursion)
            mean, away = mean + variance * posterior.dual, variance * posterior.dual
            own = sites.precision[0], sites.jumps.astype(mean.dtype), variance
            excursions = Excursions(away.transpose(1, 2, 0), *own)
        return PathEstimate(
            mean.transpose(1, 2, 0),
            posterior.variance.transpose(1, 2, 0),
            Snapshot(states[:, :, -1].reshape(-1, self.nodes).T, last),
            self.walk.covariance(sites.log_scales.walk, self.nodes, dim),
            jnp.exp(sites.log_scales.log_spread),
            excursions,
        )

    def limits(self, log_scales: PathScales) -> tuple[Any, Any]:
        steps = self.learns_walk & (self.walk.moves if isinstance(self.walk, Jumping) else True)
        learns = steps, self.origin is None, self.learns_walk
        return tuple(  # pyright: ignore[reportReturnType]
            PathScales._make(
                x if x is None else jnp.where(free, limit, x)
                for free, x in zip(learns, log_scales, strict=True)
            )
            for limit in super().limits(log_scales)
        )

    def log_hyperprior(self, log_scales: PathScales) -> Any:
        log_spread = log_scales.log_spread
        weight = SPREAD_PRIOR_WEIGHT / 2 * (self.origin is None)
        return -weight * (log_spread + jnp.expm1(-log_spread))

    def radius(self, unit: Array) -> Array:
        return TUNING.trust_radius / 2 * jnp.sqrt(unit)

    def valid_precision(self, precision: Array) -> Array:
        """On a static map only the sum of the sites over time matters, so it is spread evenly.

        Negative sites in the first intervals would make the filter divide by nearly zero.
        """
        if not isinstance(self.walk, Static):
            return precision
        return precision.sum(1, keepdims=True) * (self.lengths / self.lengths.sum())[None, :, None]

    def diagonal(self, target: Array, weight: Array, unit: Array) -> Array:
        return jnp.maximum(target, 0.5 * unit * weight + jnp.finfo(weight.dtype).tiny ** 0.5)

    def variance_curvature(self, weight: Array, variance: Array, unit: Array) -> Array:
        """The curvature of −(d / 2) log(1 + 2 variance), a term of each of the node's log-rates."""
        return 2 * weight / (1 + 2 * variance / unit) ** 2
