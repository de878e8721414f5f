"""Presence: whether a node is in the network at all, as a Markov chain with two states.

A normal activity cannot make a rate zero, so without this a node that has left is placed far from
all others. A cell is at risk only if both of its nodes are present, so a node with an event is
present for certain. The posterior is the prior times exp(h_k) for each interval k in which the node
is present. At the maximum, h_k (the `evidence`) is the expected log-likelihood of the node's empty
cells.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lsrem_jax.engine import backend
from lsrem_jax.engine.chains.components import Component, Posterior
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.parameters import Sites
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.numerics import scans
from lsrem_jax.engine.numerics.matrices import namespace, product, stacked
from lsrem_jax.engine.pairs.tiles import Pairs, PredictorParts

ByNode = Float[AnyArray, "interval node"]
#: The lower limit of h, which keeps the probabilities from underflowing.
LEAST_EVIDENCE = -30.0
_LEAST_WEIGHT = 1e-15
#: The rates per typical interval, and the first odds, lie within exp(± this).
_LOG_LIMIT = 20.0
#: The centres of the prior of `PresenceScales`, under which absence is rare and short.
_PRIOR_CENTRES = -7.0, 0.0, -7.0


class PresenceScales(NamedTuple):
    """For each mode: the log rates of leaving and of coming, and the first log-odds of absence."""

    leaving: Float[AnyArray, " mode"]
    coming: Float[AnyArray, " mode"]
    first: Float[AnyArray, " mode"]


class TwoStates(NamedTuple):
    """The chain of each node, in NumPy or JAX. States are (present, absent), on the first axes.

    Attributes:
        first: The probabilities in the first interval.
        transition: (to, from, interval, node). The first interval's is not used.
    """

    first: AnyArray
    transition: AnyArray

    @classmethod
    def of(cls, logs: Any, gaps: AnyArray, origin: Any = None) -> "TwoStates":
        """`origin` is the probability of presence before the first interval, or else negative."""
        xp, (leaving, coming, odds) = namespace(*logs), logs
        leaving, coming = xp.exp(leaving), xp.exp(coming)
        mixed = -xp.expm1(-(leaving + coming) * xp.asarray(gaps)[:, None]) / (leaving + coming)
        away, back = leaving * mixed, coming * mixed
        transition = stacked([[1 - away, back], [away, 1 - back]], 0 * away)
        first = xp.stack([1 / (1 + xp.exp(odds)), 1 / (1 + xp.exp(-odds))])[:, None]
        if origin is not None:
            before = xp.stack([origin, 1 - origin])[:, None, None]
            onward = product(transition[:, :, :1], before)
            first = xp.where(before[:1] < 0, first, onward)
        return cls(first, transition)

    def predicted(self, likelihood: AnyArray) -> Any:
        """(state, 1, interval, node): each interval's probabilities, given the earlier ones."""
        xp = namespace(self.transition, likelihood)
        steps = xp.roll(self.transition, -1, 2) * likelihood.swapaxes(0, 1)
        return _products(steps, self.first + 0 * likelihood[:, :, :1], False)

    def smoothed(self, likelihood: AnyArray) -> tuple[Any, Any]:
        """The posterior of the states, and the log marginal likelihood of each interval."""
        joint = self.predicted(likelihood) * likelihood
        steps = self.transition.swapaxes(0, 1) * likelihood.swapaxes(0, 1)
        both = (joint * _products(steps, 1 + 0 * likelihood[:, :, :1], True))[:, 0]
        return both / both.sum(0, keepdims=True), namespace(joint).log(joint.sum((0, 1)))


def likelihood_of(evidence: AnyArray, seen: AnyArray) -> Any:
    """Each state's likelihood, (state, 1, interval, node). `seen` marks nodes with an event."""
    xp = namespace(evidence, seen)
    return xp.stack([xp.exp(evidence), xp.where(seen, 0, 1 + 0 * evidence)])[:, None]


class PresenceEstimate(NamedTuple):
    probability: ByNode
    evidence: ByNode
    log_scales: PresenceScales


class Presence(Component):
    """The values are the probabilities of presence. A site's `shift` is h. It has no precision.

    Attributes:
        gaps: The time between the middles of the previous interval and this one. Zero in padding.
        seen: Where a node has an event.
        known: The probabilities that are held fixed at an earlier fit's, and −1 elsewhere.
        origin: See `TwoStates.of`.
    """

    gaps: Float[AnyArray, " interval"]
    modes: Int[AnyArray, " node"]
    seen: Bool[AnyArray, "interval node"]
    known: ByNode | None = None
    origin: Float[AnyArray, " node"] | None = None

    def by_chain(self, log_scales: PresenceScales) -> list[Any]:
        return [x[self.modes][None] for x in log_scales]

    def limits(self, log_scales: Any) -> tuple[Any, Any]:
        return -_LOG_LIMIT, _LOG_LIMIT

    def log_hyperprior(self, log_scales: PresenceScales) -> Any:
        """Each logistic(log scale − centre) is Beta(½, ½). That keeps all rates above zero."""
        gaps = jnp.stack([x - centre for x, centre in zip(log_scales, _PRIOR_CENTRES, strict=True)])
        return jnp.sum(gaps / 2 - jax.nn.softplus(gaps))

    def predictor_parts(
        self, mean: Any, variance: Any, pairs: Pairs
    ) -> tuple[PredictorParts, PredictorParts]:
        return PredictorParts(presence=mean), PredictorParts()

    def free(self, step: Array) -> Array:
        settled = self.seen if self.known is None else self.seen | (self.known >= 0)
        return jnp.where(settled, 0, step)

    def posterior(self, sites: Sites) -> Posterior:
        chain = TwoStates.of(self.by_chain(sites.log_scales), self.gaps, self.origin)
        (present, absent), marginal = chain.smoothed(likelihood_of(sites.shift, self.seen))
        mean = present if self.known is None else jnp.where(self.known < 0, present, self.known)
        weight = jnp.maximum(jnp.where(self.seen, 1, mean), _LEAST_WEIGHT)
        own = marginal.sum() - jnp.vdot(present, sites.shift)
        return Posterior(weight, present * absent, jnp.asarray(sites.shift), None, own)

    def objective_term(self, sites: Sites, posterior: Posterior) -> Array:
        return posterior.states + self.log_hyperprior(sites.log_scales)

    def estimate(self, sites: Sites, posterior: Posterior) -> PresenceEstimate:
        return PresenceEstimate(posterior.mean, sites.shift, sites.log_scales)

    def scoring(self, logs: list, sites: Sites) -> tuple[list, list]:
        """The information is the outer product of the intervals' scores."""
        likelihood = likelihood_of(sites.shift, self.seen)

        def marginal(by: Array) -> Array:
            chain = TwoStates.of([*map(jnp.add, logs, by)], self.gaps, self.origin)
            return jnp.log((chain.predicted(likelihood) * likelihood).sum((0, 1)))

        scores = jnp.moveaxis(jax.jacfwd(marginal)(jnp.zeros(3, likelihood.dtype)), -1, 0)
        fisher = (scores[None] * scores[:, None]).sum(2, keepdims=True)
        return list(scores.sum(1, keepdims=True)), [*map(list, fisher)]

    def step(self, sites: Sites, posterior: Posterior, gradient: Array) -> tuple[Array, Array]:
        """The change of h, and its predicted gain.

        If a node's partners become absent, its own lack of events is less surprising. A full step
        for all nodes at once would therefore oscillate, so the step shrinks with the fraction of
        the interval's nodes whose state is uncertain. An increase of the log-odds is limited by the
        trust radius, except for its part below −2 radii, where the node has next to no weight.
        """
        present, variance = posterior.mean, posterior.variance
        target = jnp.maximum(gradient + sites.shift, LEAST_EVIDENCE)
        change = self.free(target - sites.shift)
        uncertain, whole = (jnp.sum(-target * x, 1, keepdims=True) for x in (variance, present))
        coupling = -target * (1 - present) * uncertain / (whole + _LEAST_WEIGHT)
        odds = jnp.log(present) - jnp.log(jnp.maximum(variance / present, _LEAST_WEIGHT))
        gain = 0.5 * jnp.sum((jax.nn.sigmoid(odds + change) - present) * change / (1 + coupling))
        radius = TUNING.trust_radius + jnp.maximum(-odds - 2 * TUNING.trust_radius, 0)
        return jnp.minimum(change / (1 + coupling), radius), gain


def _products(steps: Any, first: Any, reverse: bool) -> Any:
    """Apply the matrices in turn to `first`: the vector before each, scaled to a sum of one."""
    xp = namespace(steps, first)

    def applied(vector: Any, matrix: Any) -> Any:
        found = product(matrix, vector)
        return found / (found[:1] + found[1:]).sum(1, keepdims=True)

    if xp is np or not backend.current().parallel_in_time:
        return scans.stepped(applied, first, (steps,), -2, reverse)
    after = applied(first, scans.composed(applied, steps, -2, reverse))
    return xp.concatenate([after[:, :, 1:], first] if reverse else [first, after[:, :, :-1]], -2)
