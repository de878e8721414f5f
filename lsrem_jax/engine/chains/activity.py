"""Activity: each node's level over time, so that a node can go quiet without moving.

A level is the sum of a persistent part, an Ornstein–Uhlenbeck process, and a passing part that is
new in each interval. A node's constant effect can take the place of a slow persistent part. A
posterior that kept the two independent would pay twice for one level, so the constant is a part of
the same chain.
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
from lsrem_jax.engine.pairs.tiles import Pairs, Shares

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
    """The slope and the noise variance of the persistent part's steps. It works in NumPy too."""
    xp = namespace(gaps)
    decay = xp.minimum(gaps * xp.exp(-log_memory), -np.log(_LEAST_CORRELATION).item())
    return xp.exp(-decay), -xp.exp(log_variance) * xp.expm1(-2 * decay)


class ActivityScales(NamedTuple):
    """The logarithms of each role's variances (constant, persistent, passing) and of the memory."""

    variances: Float[AnyArray, "3 role"]
    memory: Float[AnyArray, ""]


class KnownActivity(NamedTuple):
    """What an earlier fit settles, as (role, interval, node). The rest is estimated on top of it.

    Attributes:
        estimated: Where the level is not settled.
        origin_variance: Of the persistent part before the first interval, if the fit continues.
    """

    persistent: AnyArray
    passing: AnyArray
    information: AnyArray
    variance: AnyArray
    estimated: AnyArray
    origin_variance: AnyArray | None = None


class Activity(ChainComponent):
    """The values are (role, interval, node): as a sender and a receiver, or one if undirected.

    A state is the constant plus the persistent part, and then the constant alone.

    Attributes:
        gaps: The time from the middle of the interval before to that of each. Padding has zero.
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

    def shares(self, mean: Any, variance: Any, pairs: Pairs) -> tuple[Shares, Shares]:
        if (known := self.known) is not None:
            mean, variance = mean + known.persistent + known.passing, variance + known.variance
        return Shares(None, mean[0], mean[-1]), Shares(None, variance[0], variance[-1])

    def estimate(
        self, sites: Sites, posterior: Posterior
    ) -> tuple[ActivityEffect, ActivityPosterior, Effect]:
        """With the constants as (role, node). The two variances add up to that of the sum."""
        assert isinstance(posterior.factor, ChainFactor)
        filtered, (variances, memory) = posterior.factor.filtered, sites.log_scales
        lasting, constant = posterior.states
        parts = [lasting - constant, posterior.mean - lasting, sites.precision]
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
