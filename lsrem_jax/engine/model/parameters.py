"""What EM estimates, and which of it is held."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Bool, Float

from lsrem_jax.engine.model.indexing import AnyArray

#: The spread of the first positions is estimated as if this many more coordinates had variance
#: one. It keeps a map without structure from shrinking to a point, from which none can return.
SPREAD_PRIOR_WEIGHT = 2.0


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


class Parameters(NamedTuple):
    """All that one EM iteration hands to the next. `latent` belongs to the method."""

    latent: Any
    effects: tuple[Effect, ...]
    activity: ActivityEffect | None
    walk: AnyArray
    log_dispersion: Float[AnyArray, ""]

    def log_scales(self) -> list[AnyArray]:
        """The logarithms of the variances, the memory and the dispersion."""
        effects = [effect.log_variance for effect in self.effects]
        activity = self.activity and (self.activity.log_variances, self.activity.log_memory)
        return jax.tree.leaves((effects, activity, self.walk, self.log_dispersion))


class Free(NamedTuple):
    """Which parameters are estimated; the others keep their first values.

    This is the one way to hold anything. The masks are data, so changing them compiles nothing.

    Attributes:
        coefficients: A mask for each term.
        activity: Likewise; None without that term.
        variances: A flag for each term, then one for the activity's prior.
        spread: Of the first positions.
    """

    coefficients: tuple[Bool[AnyArray, "..."], ...]
    activity: Bool[AnyArray, "interval role node"] | None
    variances: Bool[AnyArray, " term"]
    walk: Bool[AnyArray, ""]
    spread: Bool[AnyArray, ""]
    dispersion: Bool[AnyArray, ""]

    def variances_only_if(self, flag: Bool[AnyArray, ""]) -> "Free":
        return self._replace(
            variances=flag & self.variances, walk=flag & self.walk, spread=flag & self.spread
        )
