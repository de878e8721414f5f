"""Drift: each pair's own effect over time, so that a tie can strengthen or weaken with no move.

It is an Ornstein–Uhlenbeck process. The pair's constant effect is a part of the same chain, for the
reason given in `activity.py`. In a directed network, the two directions are the sum and the
difference of two independent parts, which makes them correlated, as in the social relations model.
They also share transient noise, since a message and its answer tend to fall in the same interval.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from lsrem_jax.engine.chains.activity import transition
from lsrem_jax.engine.chains.components import Component, Posterior
from lsrem_jax.engine.chains.pair_chain import Matrix, PairChain, PairFilter, both
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.parameters import LEAST_LOG_VARIANCE, Sites
from lsrem_jax.engine.numerics.matrices import namespace
from lsrem_jax.engine.pairs.tiles import Pairs, PredictorParts, over_steps

ByCell = Float[AnyArray, "step direction interval pair"]
#: The information on the scales only sets the length of a step, so this many pairs will do.
_SCORING_PAIRS = 2000


class DriftScales(NamedTuple):
    """The log variances, and the log of the memory τ.

    With two directions, a variance has two entries: that of the part which the directions share,
    and that of the part with opposite signs.
    """

    constant: Float[AnyArray, " direction"]
    drift: Float[AnyArray, " direction"]
    passing: Float[AnyArray, " shared"]
    memory: Float[AnyArray, ""]

    def of_mean(self, span: Any) -> Any:
        """The variance of the drift's mean over the directions and over this span of time."""
        drift = jnp.exp(self.drift[0]) * averaged(span, self.memory)
        return drift + jnp.exp(self.passing).sum() / span


def averaged(span: Any, log_memory: Any) -> Any:
    """The variance of the mean of a standard Ornstein–Uhlenbeck process over this span."""
    xp = namespace(log_memory)
    x = span * xp.exp(-log_memory)
    return 2 * (x + xp.expm1(-x)) / x**2


class DriftEstimate(NamedTuple):
    """The posterior, laid out like the cells. All but the first three have one interval.

    Attributes:
        mean, variance: The moments of the whole effect.
        information: The precision of the sites.
        constant_information: The precision that the data add to the constant's prior.
        last, last_variance: The moments of the drift's persistent part in the last interval.
        last_covariance: The covariance of that part with the constant.
    """

    mean: Any
    variance: Any
    information: Any
    constant: Any
    constant_information: Any
    last: Any
    last_variance: Any
    last_covariance: Any


class KnownDrift(NamedTuple):
    """Values held fixed at an earlier fit's. Estimates are added on.

    Attributes:
        settled: A `DriftEstimate` of what is held fixed.
        constant, drift: Whether that part is estimated.
        origin: The drift's variance before the first interval, over its stationary variance.
    """

    settled: Any
    constant: AnyArray
    drift: AnyArray
    origin: AnyArray


class RoughFactor(NamedTuple):
    """An approximation of (K⁻¹ + Λ)⁻¹. `common` is the variance of a pair's mean effect."""

    variances: Array
    common: Array
    #: m' K⁻¹ m + log det(I + K Λ), for the mean m.
    penalty: Array

    def solve(self, shift: Array) -> Array:
        """(K⁻¹ + Λ)⁻¹ shift, as if all covariances within a pair were equal to `common`."""
        return self.variances * shift + self.common * (shift.sum((1, 2), keepdims=True) - shift)


class Drift(Component):
    """The pairs' effects, laid out like the cells of the stored tiles.

    The first axis is the step of the scan over the tiles, and the last holds that step's pairs.

    Attributes:
        gaps: The time between the middles of the previous interval and this one. Zero in padding.
        learns_parts: Whether the scales of the constant, and those of the drift, are estimated.
        constants: Whether the model has a constant effect.
        single: Whether the tiles, and so their chains, are computed in single precision.
    """

    gaps: Float[AnyArray, " interval"]
    learns_parts: Bool[AnyArray, " 2"]
    constants: bool = eqx.field(static=True)
    single: bool = eqx.field(static=True)
    known: KnownDrift | None = None

    def by_chain(self, log_scales: DriftScales) -> list[Any]:
        return list(ravel_pytree(log_scales)[0][:, None])

    def limits(self, log_scales: DriftScales) -> tuple[Any, Any]:
        """The memory lies between one typical interval and the whole span."""
        span, learns = jnp.maximum(self.gaps.sum(), 1), [self.learns_parts[k] for k in (0, 1, 1, 1)]
        least, most = [LEAST_LOG_VARIANCE] * 3 + [0], [np.inf] * 3 + [jnp.log(span)]
        return tuple(  # pyright: ignore[reportReturnType]
            DriftScales._make(map(jnp.where, learns, limit, log_scales)) for limit in (least, most)
        )

    def predictor_parts(
        self, mean: Any, variance: Any, pairs: Pairs
    ) -> tuple[PredictorParts, PredictorParts]:
        if self.known is not None:
            mean, variance = mean + self.known.settled.mean, variance + self.known.settled.variance
        return PredictorParts(drift=mean), PredictorParts(drift=variance)

    def of_unmet(self, log_scales: DriftScales) -> tuple[Any, Any]:
        constant = jax.nn.logsumexp(log_scales.constant) if self.constants else None
        return constant, jnp.exp(log_scales.drift).sum() + jnp.exp(log_scales.passing).sum()

    def posterior(self, sites: Sites) -> Posterior:
        def smoothed(prior: Callable, scales: DriftScales, precision: Array, shift: Array) -> tuple:
            chain = prior(scales)
            found = chain.filtered(precision)
            means, later = found.means(shift), found.later(chain)
            drift_response = found.response._replace(own=found.response.own - 1)
            last = found.cov.own + drift_response.around(found.constant).own
            last = (x[-1:] for x in (means.drift, last, drift_response.after(found.constant).own))
            variance = found.variance(found.persistent_cov(later))
            constant = means.constant, found.constant_information(chain)
            estimate = DriftEstimate(means.value, variance, None, *constant, *last)
            # In this form of m' K⁻¹ m, the rounding errors of both factors cancel to first order.
            square = (means.dual * (2 * means.value - chain.times(means.dual))).sum(
                0, keepdims=True
            )
            return _by_direction(estimate), both(square) + found.log_determinant(chain, precision)

        if self.held:
            assert self.known is not None
            estimate, penalty = jax.tree.map(jnp.zeros_like, self.known.settled), jnp.zeros(1)
        else:
            estimate, penalty = self.mapped(
                smoothed, sites.log_scales, sites.precision, sites.shift
            )
        estimate = jax.tree.map(lambda x: x.astype(sites.shift.dtype), estimate)
        mean_variance = self.mean_variance(sites.log_scales)
        common = mean_variance / (1 + mean_variance * sites.precision.sum((1, 2), keepdims=True))
        mean, variance = estimate[:2]
        factor = RoughFactor(variance, common, penalty.astype(common.dtype).sum())
        return Posterior(mean, variance, sites.shift - sites.precision * mean, factor, estimate)

    def objective_term(self, sites: Sites, posterior: Posterior) -> Array:
        return (jnp.vdot(sites.precision, posterior.variance) - posterior.factor.penalty) / 2

    def mean_variance(self, log_scales: DriftScales) -> Array:
        """The prior variance of a pair's mean effect."""
        span = jnp.maximum(self.gaps.sum(), 1)
        return self.constants * jnp.exp(log_scales.constant[0]) + log_scales.of_mean(span)

    def estimate(self, sites: Sites, posterior: Posterior) -> tuple[DriftEstimate, DriftScales]:
        found = posterior.states._replace(information=sites.precision)
        if self.known is not None:
            found = jax.tree.map(jnp.add, found, self.known.settled)
        return found, sites.log_scales

    def sites(self, mean: np.ndarray, precision: np.ndarray, log_scales: DriftScales) -> Sites:
        """The sites whose posterior mean is as near to `mean` as the prior allows, in NumPy."""
        if not mean.any():
            return Sites(precision, mean, log_scales)

        def as_one_step(cells: np.ndarray) -> np.ndarray:
            return cells.transpose(2, 1, 0, 3).reshape(cells.shape[2], cells.shape[1], -1)

        known = self.known and jax.tree.map(as_one_step, self.known._replace(settled=None))
        chain = pair_prior(log_scales, self.gaps, self.constants, known)
        large = 1e3 * (
            as_one_step(precision) + precision.sum() / max(np.count_nonzero(precision), 1) + 1e-9
        )
        found = chain.filtered(large).means(large * as_one_step(mean))
        value, dual = (
            x.reshape(*x.shape[:2], len(mean), -1).transpose(2, 1, 0, 3) for x in found[:2]
        )
        return Sites(precision, dual + precision * value, log_scales)

    def scoring(self, logs: list, sites: Sites) -> tuple[list, list]:
        """The information is the average information of Gilmour, Thompson and Cullis (1995)."""
        steps, _, _, width = sites.shift.shape
        stride = min(steps * width // _SCORING_PAIRS, width // 8) | 1

        def scored(prior: Callable, scales: DriftScales, precision: Array, shift: Array) -> tuple:
            flat, unravel = ravel_pytree(scales)
            chain = prior(scales)
            found = chain.filtered(precision)
            means = found.means(shift)
            linear = found.score(chain, means)
            score = jax.grad(lambda x: linear(prior(unravel(x))))(flat)

            def some(tree: Any) -> Any:
                return jax.tree.map(lambda x: x[..., ::stride], tree)

            found, precision, dual = some((found, precision, means.dual))
            columns = jax.jacfwd(lambda x: some(prior(unravel(x))).times(dual))(flat)
            columns = jnp.moveaxis(columns, -1, 0)
            duals = jax.vmap(lambda x: found.means(precision * x).dual)(columns)
            information = jnp.tensordot(columns, duals, ((1, 2, 3), (1, 2, 3)))
            return score, information * width / dual.shape[-1] / 2

        found = self.mapped(scored, sites.log_scales, sites.precision, sites.shift)
        score, fisher = (x.astype(sites.shift.dtype).sum(0)[..., None] for x in found)
        # A slow drift is much like a constant, and rounding must not make the matrix indefinite.
        fisher = (fisher + fisher.swapaxes(0, 1)) / 2 * (1 + 1e-3 * jnp.eye(len(fisher))[..., None])
        return list(score), [*map(list, fisher)]

    def variance(self, sites: Sites) -> Array:
        def smoothed(prior: Callable, scales: DriftScales, precision: Array) -> Array:
            chain = prior(scales)
            found = chain.filtered(precision)
            return _by_direction(found.variance(found.persistent_cov(found.later(chain))))

        return self.mapped(smoothed, sites.log_scales, sites.precision).astype(sites.shift.dtype)

    def filtered(self, log_scales: DriftScales, precision: Array) -> PairFilter:
        """The forward pass for the pairs of each step of the scan."""

        def forward(prior: Callable, scales: DriftScales, precision: Array) -> PairFilter:
            return prior(scales).filtered(precision)._replace(information=None)

        return self.mapped(forward, log_scales, precision)

    def mapped(self, function: Callable, scales: DriftScales, *cells: Any) -> Any:
        """`function(prior, scales, *cells)` for each step, with the intervals first."""
        dtype = jnp.float32 if self.single else scales.memory.dtype
        shared = jax.tree.map(lambda x: jnp.asarray(x, dtype), (scales, self.gaps))

        def step(shared: tuple, now: tuple) -> Any:
            known, *cells = _by_direction(jax.tree.map(lambda x: x.astype(dtype), now))
            return function(
                lambda x: pair_prior(x, shared[1], self.constants, known), shared[0], *cells
            )

        masks = self.known and self.known._replace(settled=None)
        return over_steps(step, shared, (masks, *cells))


def solved(found: PairFilter, shift: Array) -> tuple[Array, Array]:
    """For one step's cells: (K⁻¹ + Λ)⁻¹ times `shift`, and K⁻¹ times that."""
    flat = shift.reshape(*shift.shape[:2], -1).astype(found.slope.dtype)
    means = found.means(_by_direction(flat))
    value, dual = (x.reshape(shift.shape).astype(shift.dtype) for x in _by_direction(means[:2]))
    return value, dual


def pair_prior(scales: DriftScales, gaps: Any, constants: bool, known: Any = None) -> PairChain:
    xp, first = namespace(scales.drift), (np.arange(len(gaps)) == 0)[:, None, None]
    slope, new = (x[:, None, None] for x in transition(0 * scales.memory, scales.memory, gaps))
    constant, passing = _covariance(scales.constant).scaled(float(constants)), None
    if len(scales.passing):
        passing = xp.exp(scales.passing)[None, None] + 0 * slope
    if known is None:
        noise = _covariance(scales.drift).scaled(xp.where(first, 1, new))
        return PairChain(constant, slope, noise, passing)
    own, other = known.drift[:, :1], known.drift[:, -1:]
    deviation = known.drift * xp.sqrt(new + first * slope**2 * known.origin + 1e-30)
    return PairChain(
        _rescaled(constant, known.constant),
        slope * xp.maximum(own, other),
        _rescaled(_covariance(scales.drift), deviation),
        None if passing is None else passing * own * other,
    )


def _covariance(logs: Any) -> Matrix:
    parts = namespace(logs).exp(logs)[None, :, None]
    if len(logs) == 1:
        return Matrix(parts)
    return Matrix(both(parts).repeat(2, 1), parts[:, :1] - parts[:, 1:])


def _rescaled(matrix: Matrix, by: Array) -> Matrix:
    cross = None if matrix.cross is None else matrix.cross * by[:, :1] * by[:, 1:]
    return Matrix(matrix.own * by**2, cross)


def _by_direction(tree: Any) -> Any:
    """Between (direction, interval, pair), as cells are, and (interval, direction, pair)."""
    return jax.tree.map(lambda x: x.swapaxes(0, 1), tree)
