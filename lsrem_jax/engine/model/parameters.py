"""What a fit estimates."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from lsrem_jax.engine.model.covariance import Snapshot
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.numerics.matrices import namespace

#: The prior on V₀, the variance of the first positions, is worth this many coordinates of variance
#: one. Without it a map with no structure shrinks to a point, where its gradient is zero.
SPREAD_PRIOR_WEIGHT = 2.0
#: Variances stay above exp(this), since the score of a log variance is zero at a variance of zero.
LEAST_LOG_VARIANCE = -35.0


class Effect(NamedTuple):
    """The coefficients of one term. If it is penalised, their posterior is independent normal."""

    mean: AnyArray
    information: AnyArray | None = None
    log_variance: Float[AnyArray, ""] | None = None

    @property
    def variance(self) -> AnyArray:
        """Each coefficient's posterior variance, 1 / (information + 1 / σ²), or zero if fixed."""
        if self.information is None or self.log_variance is None:
            return 0 * self.mean
        xp = namespace(self.information)
        return 1 / (xp.maximum(self.information, 0) + xp.exp(-self.log_variance))

    def penalty(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Each coefficient's KL divergence from the prior, and score and information on log σ²."""
        assert self.information is not None and self.log_variance is not None
        xp = namespace(self.information)
        ratio = self.information * xp.exp(self.log_variance)
        signal, freedom = self.mean**2 * xp.exp(-self.log_variance), ratio / (1 + ratio)
        divergence = signal + xp.log1p(ratio) - freedom
        return divergence / 2, (signal - freedom) / 2, freedom * (freedom + signal) / 4


class ActivityEffect(NamedTuple):
    """The variational posterior of the activity, and its prior.

    Attributes:
        persistent, passing: The means of its autoregressive part and of its transient part.
        information: The precision that the data add to their sum.
        log_variances: The prior's log variances of those two parts.
        log_memory: The log of the persistent part's correlation time, in typical intervals.
    """

    persistent: Float[AnyArray, "interval role node"]
    passing: Float[AnyArray, "interval role node"]
    information: Float[AnyArray, "interval role node"]
    log_variances: Float[AnyArray, "2 role"]
    log_memory: Float[AnyArray, ""]

    @property
    def mean(self) -> Float[AnyArray, "interval role node"]:
        return self.persistent + self.passing


class DriftEffect(NamedTuple):
    """The posterior and the prior of the drift: each pair's effect, less its constant part.

    Attributes:
        variance: The variance of the whole effect, less that of the constant. It can be negative,
            since the two parts are correlated.
        information: The precision that the data add to the effect.
        last, last_variance: The moments of the drift's persistent part in the last interval.
        last_covariance: The covariance of that part with the constant.
        correlations: The prior correlations between a pair's two directions: of the constant, and
            of the drift.
        passing: The prior variance of the transient part, which both directions share.
    """

    mean: Float[AnyArray, "pair interval"]
    variance: Float[AnyArray, "pair interval"]
    information: Float[AnyArray, "pair interval"]
    last: Float[AnyArray, " pair"]
    last_variance: Float[AnyArray, " pair"]
    last_covariance: Float[AnyArray, " pair"]
    log_variance: Any
    log_memory: Any
    correlations: Any
    passing: Any

    def of_pairs(self, places: Any) -> "DriftEffect":
        """In NumPy. A pair whose place is −1 gets the prior."""
        variance = np.exp(self.log_variance)
        priors = 0.0, variance + self.passing, 0.0, 0.0, variance, 0.0
        rows = (np.where(places < 0, y, x[places].T).T for x, y in zip(self, priors, strict=False))
        return DriftEffect._make([*rows, *self[6:]])


class Excursions(NamedTuple):
    """What a walk with jumps and excursions adds to the estimates.

    Attributes:
        mean: The posterior mean of each node's excursion from its path.
        precision: The precision of the site of its position.
        jumps: One where the step into an interval is a jump, and else zero.
        variance: The prior variance of a coordinate of an excursion.
    """

    mean: Float[AnyArray, "interval node dim"]
    precision: Float[AnyArray, "interval node"]
    jumps: Float[AnyArray, "interval node"]
    variance: Float[AnyArray, ""]

    @property
    def dual(self) -> Float[AnyArray, "interval node dim"]:
        """The gradient of the log sites at the posterior mean, which equals K⁻¹ times that mean."""
        return self.mean / self.variance


class PathEstimate(NamedTuple):
    """The posterior of the positions, and their prior.

    Attributes:
        mean: The mean of the positions that set the rates, any `excursions` included.
        cov: A `Covariance`, or the (interval, node, 1 or dim) variances of independent coordinates.
        last: The whole state in the last interval, velocities included.
        step_cov: Σ, or its diagonal unless the walk is coupled.
        spread: V₀, the prior variance of a coordinate before the first interval.
    """

    mean: Float[AnyArray, "interval node dim"]
    cov: Any
    last: Snapshot
    step_cov: AnyArray
    spread: Float[AnyArray, ""]
    excursions: Excursions | None = None


class Sites(NamedTuple):
    """A component's parameters. Its posterior is its prior times exp(shift · θ − ½ precision · θ²).

    Each factor of that product is called a site, as in expectation propagation. It acts like a
    normal observation of one value θ. The prior's precision K⁻¹ is never formed, so a variance may
    be zero.

    Attributes:
        log_scales: The logarithms of the prior's variances, and of any correlation time.
        jumps: (interval, node): which steps are jumps, if the walk has any.
    """

    precision: AnyArray
    shift: AnyArray
    log_scales: Any
    jumps: Any = None


class Parameters(NamedTuple):
    """All that the objective depends on. A filter's positions have `path_prior`, and no sites."""

    sites: dict[str, Sites]
    log_dispersion: Float[AnyArray, ""]
    path_prior: Any = None

    def toward(self, other: "Parameters", share: Any) -> "Parameters":
        """The point self + share · (other − self). The jumps are not interpolated."""
        return jax.tree.map(lambda a, b: a if a.dtype == bool else a + share * (b - a), self, other)
