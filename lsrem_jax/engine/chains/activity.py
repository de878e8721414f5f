"""Activity: each node's effect over time, so that its rates can fall without a move on the map.

It is the sum of a persistent part, an Ornstein–Uhlenbeck process, and a transient ("passing") part
that is independent between intervals. A node's constant effect is strongly correlated with the
persistent part in the posterior. Treating them as independent would lower the ELBO and bias their
variances toward zero, so the constant is a part of the same chain.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from lsrem_jax.engine.chains.chain import Chain
from lsrem_jax.engine.chains.components import ChainComponent, ChainFactor, Posterior
from lsrem_jax.engine.model.indexing import AnyArray, Cells, OverPairs, Table
from lsrem_jax.engine.model.parameters import ActivityEffect, Effect, Sites
from lsrem_jax.engine.numerics.matrices import namespace, stacked
from lsrem_jax.engine.pairs.sweep import Likelihood
from lsrem_jax.engine.pairs.tiles import Pairs, PredictorParts

#: The least correlation between neighbouring intervals.
_LEAST_CORRELATION = 1e-3

Levels = Float[AnyArray, "interval role node"]


class ActivityPosterior(NamedTuple):
    """The moments of the levels, and the variance of their persistent part in the last interval."""

    mean: Levels
    variance: Levels
    last_variance: Float[AnyArray, "role node"]

    def at(self, cells: Cells) -> tuple[OverPairs, OverPairs]:
        """The mean and the variance of what activity adds to these cells."""
        mean, variance = (
            Table(x[:, 0].T, "sender").at(cells) + Table(x[:, -1].T, "receiver").at(cells)
            for x in (self.mean, self.variance)
        )
        return mean, variance


def transition(log_variance: AnyArray, log_memory: AnyArray, gaps: AnyArray) -> tuple:
    """The persistent part's autoregressive coefficient and innovation variance. NumPy or JAX."""
    xp = namespace(gaps)
    decay = xp.minimum(gaps * xp.exp(-log_memory), -np.log(_LEAST_CORRELATION).item())
    return xp.exp(-decay), -xp.exp(log_variance) * xp.expm1(-2 * decay)


class ActivityScales(NamedTuple):
    """The logs of each role's variances (constant, persistent, transient) and of the memory τ."""

    variances: Float[AnyArray, "3 role"]
    memory: Float[AnyArray, ""]


class KnownActivity(NamedTuple):
    """Values held fixed at an earlier fit's, as (role, interval, node). Estimates are added on.

    Attributes:
        estimated: Where the activity is not held fixed.
        origin_variance: The variance of the persistent part before the first interval, if these
            intervals continue the earlier fit.
    """

    persistent: AnyArray
    passing: AnyArray
    information: AnyArray
    variance: AnyArray
    estimated: AnyArray
    origin_variance: AnyArray | None = None


class Activity(ChainComponent):
    """The values are (role, interval, node). Roles are sender and receiver, or one if undirected.

    The chain's state has two entries: the constant plus the persistent part, and the constant.

    Attributes:
        gaps: The time between the middles of the previous interval and this one. Zero in padding.
        constants: The roles whose constant effect is part of the chain.
    """

    gaps: Float[AnyArray, " interval"]
    constants: Bool[AnyArray, " role"]
    known: KnownActivity | None = None

    def constant(self, model: Likelihood) -> int | None:
        return 1 if model.data.directed else 2

    def by_chain(self, log_scales: ActivityScales) -> list[Any]:
        return [*log_scales.variances[:, :, None, None], log_scales.memory.reshape(1, 1, 1)]

    def chain(self, logs: Any, jumps: Any = None) -> Chain:
        xp = namespace(*logs)
        constant = xp.exp(logs[0]) * self.constants[:, None, None]
        first, passing = xp.exp(logs[1]), xp.exp(logs[2])
        slope, noise = transition(logs[1], logs[3], xp.asarray(self.gaps)[None, :, None])
        if self.known is not None:
            slope, noise, passing = (x * self.known.estimated for x in (slope, noise, passing))
            first = first if self.known.origin_variance is None else self.known.origin_variance
        return Chain(
            stacked([[first + constant, constant], [constant, constant]], 0 * first),
            stacked([[slope, 1 - slope], [0, 1]], 0 * slope),
            stacked([[noise, 0], [0, 0]], 0 * noise),
            passing[None, None],
        )

    def predictor_parts(
        self, mean: Any, variance: Any, pairs: Pairs
    ) -> tuple[PredictorParts, PredictorParts]:
        if (known := self.known) is not None:
            mean, variance = mean + known.persistent + known.passing, variance + known.variance
        return PredictorParts(None, mean[0], mean[-1]), PredictorParts(
            None, variance[0], variance[-1]
        )

    def estimate(
        self, sites: Sites, posterior: Posterior
    ) -> tuple[ActivityEffect, ActivityPosterior, Effect]:
        """The activity, its moments, and the (role, node) constant effects.

        The variance reported for the activity is that of the sum, less that of the constant.
        """
        assert isinstance(posterior.factor, ChainFactor)
        filtered, (variances, memory) = posterior.factor.filtered, sites.log_scales
        both, constant = posterior.states
        parts = [both - constant, posterior.mean - both, sites.precision]
        constants = Effect(constant[:, -1], sites.precision.sum(1), variances[0][:, None])
        apart = constants.variance * self.constants[:, None]
        variance, last = posterior.variance - apart[:, None], filtered.cov[0, 0, :, -1] - apart
        if (known := self.known) is not None:
            information = jnp.where(known.estimated, parts[2], known.information)
            parts = [parts[0] + known.persistent, parts[1] + known.passing, information]
            variance, last = variance + known.variance, last + known.variance[:, -1]
        effect = ActivityEffect._make([*(x.swapaxes(0, 1) for x in parts), variances[1:], memory])
        variances = (jnp.maximum(x, 1e-30) for x in (variance.swapaxes(0, 1), last))
        return effect, ActivityPosterior(effect.mean, *variances), constants

    def limits(self, log_scales: ActivityScales) -> tuple[Any, Any]:
        """The memory lies between one typical interval and the whole span."""
        (least, most), span = super().limits(log_scales), jnp.maximum(self.gaps.sum(), 1)
        return ActivityScales(least, 0 * span), ActivityScales(most, jnp.log(span))
