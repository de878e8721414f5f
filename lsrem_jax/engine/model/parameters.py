"""What a fit estimates."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from lsrem_jax.engine.model.covariance import Snapshot
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.numerics.matrices import namespace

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
        xp = namespace(self.information)
        return 1 / (xp.maximum(self.information, 0) + xp.exp(-self.log_variance))

    def penalty(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Each one's KL divergence from the prior, and its score and information on log σ²."""
        assert self.information is not None and self.log_variance is not None
        xp = namespace(self.information)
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


class DriftEffect(NamedTuple):
    """The posterior of what each pair's effect has beside its constant, and the prior.

    Attributes:
        variance: What it adds to that of the constant. Their covariance can make it negative.
        information: The precision that the data add to the effect.
        last, last_variance: Of the drift without the passing part, in the last interval.
        last_covariance: Between that and the constant.
        correlations: Between a pair's two directions: of the constant, and of the drift.
        passing: The variance of the part that they share for one interval.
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
    """What a walk with jumps adds to the estimates.

    Attributes:
        mean: Of each node's passing departure from its path.
        precision: That of the site of its position.
        jumps: One where the step into an interval is a jump, and else zero.
        variance: The prior's, of a coordinate of a departure.
    """

    mean: Float[AnyArray, "interval node dim"]
    precision: Float[AnyArray, "interval node"]
    jumps: Float[AnyArray, "interval node"]
    variance: Float[AnyArray, ""]

    @property
    def pull(self) -> Float[AnyArray, "interval node dim"]:
        """The slope of the sites at the posterior mean."""
        return self.mean / self.variance


class PathEstimate(NamedTuple):
    """The posterior of the positions, and their prior.

    Attributes:
        mean: Of the positions that set the rates, any `excursions` included.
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
    excursions: Excursions | None = None


class Sites(NamedTuple):
    """A component's parameters. Its posterior is its prior times exp(shift · θ − ½ precision · θ²).

    The prior's precision K⁻¹ is never formed, so a variance may vanish.

    Attributes:
        log_scales: The logarithms of the prior's variances, and of any memory.
        jumps: (interval, node): which steps are jumps, if the walk has any.
    """

    precision: AnyArray
    shift: AnyArray
    log_scales: Any
    jumps: Any = None


class Parameters(NamedTuple):
    """All that the bound depends on. `anchor` is what a filter keeps in place of the positions."""

    sites: dict[str, Sites]
    log_dispersion: Float[AnyArray, ""]
    anchor: Any = None

    def toward(self, other: "Parameters", share: Any) -> "Parameters":
        """This share of the way to the other, but with the same jumps."""
        return jax.tree.map(lambda a, b: a if a.dtype == bool else a + share * (b - a), self, other)
