"""What a fit estimates."""

from typing import Any, NamedTuple

from jaxtyping import Float

from lsrem_jax.engine.model.covariance import Snapshot
from lsrem_jax.engine.model.indexing import AnyArray

#: The spread of the first positions is estimated as if this many more coordinates had variance
#: one. It keeps a map without structure from shrinking to a point, from which none can return.
SPREAD_PRIOR_WEIGHT = 2.0
#: Variances stay above exp(this), since none could return from zero.
LEAST_LOG_VARIANCE = -35.0


class Effect(NamedTuple):
    """The coefficients of one term. If it is penalised, their posterior is independent normal."""

    mean: AnyArray
    information: AnyArray | None = None
    log_variance: Float[AnyArray, ""] | None = None

    @property
    def variance(self) -> AnyArray:
        """Of each coefficient: one over the precisions of data and prior. Zero if fixed."""
        if self.information is None or self.log_variance is None:
            return 0 * self.mean
        xp = self.information.__array_namespace__()
        return 1 / (xp.maximum(self.information, 0) + xp.exp(-self.log_variance))

    def penalty(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Each one's KL divergence from the prior, and its score and information on log σ²."""
        assert self.information is not None and self.log_variance is not None
        xp = self.information.__array_namespace__()
        ratio = self.information * xp.exp(self.log_variance)
        signal, freedom = self.mean**2 * xp.exp(-self.log_variance), ratio / (1 + ratio)
        divergence = signal + xp.log1p(ratio) - freedom
        return divergence / 2, (signal - freedom) / 2, freedom * (freedom + signal) / 4


class ActivityEffect(NamedTuple):
    """The variational posterior of the activity, and its prior.

    Attributes:
        persistent, passing: The means of its two parts.
        information: The precision that the data add to their sum.
        log_variances: The prior's, of the persistent and of the passing part.
        log_memory: Of the time, in typical intervals, over which the persistent part's correlation
            falls by a factor e.
    """

    persistent: Float[AnyArray, "interval role node"]
    passing: Float[AnyArray, "interval role node"]
    information: Float[AnyArray, "interval role node"]
    log_variances: Float[AnyArray, "2 role"]
    log_memory: Float[AnyArray, ""]

    @property
    def mean(self) -> Float[AnyArray, "interval role node"]:
        return self.persistent + self.passing


class PathEstimate(NamedTuple):
    """The posterior of the positions, and their prior.

    Attributes:
        cov: A `Covariance`, or the (interval, node, 1 or dim) variances of independent coordinates.
        last: The whole state in the last interval, velocities included.
        step_cov: Σ, or its diagonal unless the walk is coupled.
        spread: The prior variance of a coordinate before the first interval.
    """

    mean: Float[AnyArray, "interval node dim"]
    cov: Any
    last: Snapshot
    step_cov: AnyArray
    spread: Float[AnyArray, ""]


class Sites(NamedTuple):
    """A component's parameters. Its posterior is its prior times exp(shift · θ − ½ precision · θ²).

    The prior's precision K⁻¹ is never formed, so a variance may vanish.

    Attributes:
        log_scales: The logarithms of the prior's variances, and of any memory.
    """

    precision: AnyArray
    shift: AnyArray
    log_scales: Any


class Parameters(NamedTuple):
    """All that the bound depends on. `anchor` is what a filter keeps in place of the positions."""

    sites: dict[str, Sites]
    log_dispersion: Float[AnyArray, ""]
    anchor: Any = None
