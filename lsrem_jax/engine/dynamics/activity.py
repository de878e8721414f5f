"""Activity: each node's level over time, so that a node can go quiet without moving.

A level is the sum of a persistent part, an Ornstein–Uhlenbeck process, and a passing part that is
new in each interval. Given the passing part's variance, a site on their sum is a weaker site on the
persistent part alone, so the posterior is one scalar chain for each node and role.

A node's constant effect can take the place of a slow persistent part. A posterior that kept the two
independent would pay twice for one level, and EM would drop either. So the constant's variance is
treated here, jointly with the chain, while its mean stays with its own term.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from lsrem_jax.engine.dynamics import chains
from lsrem_jax.engine.model.indexing import AnyArray, Cells, OverPairs, Table
from lsrem_jax.engine.model.parameters import ActivityEffect, Effect
from lsrem_jax.engine.model.terms import Slopes
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.model.updates import Relief, Shift, Update, trusted
from lsrem_jax.engine.numerics import small
from lsrem_jax.engine.pairs.curvature import steadied

#: The memory stays above this many typical intervals. A shorter one is the passing part's.
_LEAST_MEMORY = 1.0
#: The least correlation between neighbouring intervals, which keeps the transition invertible.
_LEAST_CORRELATION = 1e-3

Levels = Float[AnyArray, "interval role node"]


class ActivityPosterior(NamedTuple):
    """The moments of the levels, and the variance of their persistent part in the last interval."""

    mean: Levels
    variance: Levels
    last_variance: Float[AnyArray, "role node"]

    def by_role(self) -> list[list[Array]]:
        roles = range(self.mean.shape[1])
        return [[jnp.transpose(x[:, role]) for x in (self.mean, self.variance)] for role in roles]

    def at(self, cells: Cells) -> tuple[OverPairs, OverPairs]:
        """The mean and the variance of what activity adds to these cells."""
        mean, variance = (
            Table(x[:, 0].T, "sender").at(cells) + Table(x[:, -1].T, "receiver").at(cells)
            for x in (self.mean, self.variance)
        )
        return mean, variance


class Constants(NamedTuple):
    """What the data say of each node's constant effect.

    Attributes:
        information, variance: With the activity unknown.
        apart: The variance if the activity were known, which is what the effect's own term holds.
    """

    information: Float[Array, "role node"]
    variance: Float[Array, "role node"]
    apart: Float[Array, "role node"]

    def taken_from(self, posterior: ActivityPosterior) -> ActivityPosterior:
        """So that adding the variances of all terms gives that of their sum."""
        return posterior._replace(
            variance=jnp.maximum(posterior.variance - self.apart[None], 1e-30),
            last_variance=jnp.maximum(posterior.last_variance - self.apart, 1e-30),
        )


def transition(log_variance: AnyArray, log_memory: AnyArray, gaps: AnyArray) -> tuple:
    """The slope and the noise variance of the persistent part's steps. It works in NumPy too."""
    xp = gaps.__array_namespace__()
    decay = xp.minimum(gaps * xp.exp(-log_memory), -np.log(_LEAST_CORRELATION).item())
    return xp.exp(-decay), -xp.exp(log_variance) * xp.expm1(-2 * decay)


class _Chain(NamedTuple):
    """The dynamics at given variances, broadcastable to the levels."""

    slope: Array
    noise: Array
    passing: Array
    origin_mean: Array
    origin_variance: Array

    def factorise(self, information: Array) -> chains.Chains:
        steps = chains.Transitions([[self.slope]], [[jnp.sqrt(self.noise)]])
        site = information / (1 + information * self.passing)
        return chains.factorise([[site]], [[1 / self.origin_variance]], steps)

    def solve(self, factored: chains.Chains, information: Array, force: Array) -> chains.Solution:
        """For sites with this precision and natural mean."""
        origin_force = self.origin_mean / self.origin_variance
        return chains.solve(factored, [origin_force], [force / (1 + information * self.passing)])

    def means(self, factored: chains.Chains, information: Array, force: Array) -> tuple[Array, ...]:
        """Of the persistent and the passing part."""
        persistent = self.solve(factored, information, force).states[0]
        share = self.passing / (1 + information * self.passing)
        return persistent, share * (force - information * persistent)

    def step_precisions(self) -> Array:
        first = (np.arange(len(self.slope)) == 0)[:, None, None]
        return 1 / (self.noise + jnp.where(first, self.slope**2 * self.origin_variance[None], 0))

    def energy(self, persistent: Array, passing: Array) -> Array:
        """Half the squared length of these means under the prior, level by level."""
        before = jnp.concatenate([self.origin_mean[None], persistent[:-1]])
        steps = (persistent - self.slope * before) ** 2 * self.step_precisions()
        return 0.5 * (steps + passing**2 / self.passing)


class Activity(eqx.Module):
    """The term's dynamics. There are two roles, sender and receiver, or one if undirected.

    Attributes:
        gaps: The time from the middle of the interval before to that of each. Padding has zero.
        members: The nodes that can have each role.
        origin: The mean and variance of the persistent part in the interval before the first, if
            the model continues from known ones.
        constants: For each role, the place among the model's terms of its constant effect, if any.
    """

    gaps: Float[AnyArray, " interval"]
    members: Bool[AnyArray, "role node"]
    origin: tuple[AnyArray, AnyArray] | None = None
    constants: tuple[int | None, ...] = eqx.field(static=True, default=())

    def infer(
        self, effect: ActivityEffect, effects: tuple[Effect, ...] = ()
    ) -> tuple[ActivityPosterior, Array, Constants]:
        """The posterior, with the constants' variance in it, and minus its KL divergence."""
        information = jnp.maximum(effect.information, 0)
        prior = self._prior(effect, jnp.zeros(3, information.dtype))
        factored = prior.factorise(information)
        # By how much the two parts give way to a unit rise of the constant.
        persistent, passing = prior.means(factored, information, information)
        left = 1 - persistent - passing
        own = jnp.zeros((len(self.members), 1), information.dtype)
        for role, place in enumerate(self.constants):
            if place is not None and (log_variance := effects[place].log_variance) is not None:
                own = own.at[role].set(jnp.exp(log_variance))
        net = jnp.maximum((information * left).sum(0), 0)
        constants = Constants(net, own / (1 + own * net), own / (1 + own * information.sum(0)))

        share, chain = 1 / (1 + information * prior.passing), factored.cov[0][0]
        variance = share * (share * chain + prior.passing) + left**2 * constants.variance[None]
        lasting = chain + (1 - persistent) ** 2 * constants.variance[None]
        last = lasting[jnp.count_nonzero(self.gaps) - 1]
        energy = prior.energy(jnp.asarray(effect.persistent), jnp.asarray(effect.passing))
        twice = jnp.log1p(information * prior.passing) - information * variance
        twice = twice.sum() + factored.log_determinant.sum() + jnp.log1p(own * net).sum()
        value = -jnp.sum(energy * self._counted) - twice / 2
        return ActivityPosterior(effect.mean, variance, last), value, constants

    def advance(
        self,
        effect: ActivityEffect,
        posterior: ActivityPosterior,
        constants: Constants,
        sums: tuple[Array, ...],
        free: tuple[AnyArray, AnyArray],
        link: str,
        sampled: bool,
    ) -> tuple[Update, Relief, Callable[[ArrayLike], Shift]]:
        """A natural-gradient step for the levels, under a prior that has taken a scoring step.

        `free` says which levels are estimated, and whether the prior is. The step is finished by
        the function that is returned, once it is known what the positions' step does to the levels.
        """
        (score, wanted), (free_levels, free_prior) = sums, free
        mean, variance = jnp.asarray(effect.mean), jnp.asarray(posterior.variance)
        here, old = jnp.zeros(3, mean.dtype), jnp.maximum(effect.information, 0)
        wanted = jnp.maximum(wanted, 0)
        weight = wanted
        if sampled:
            # The information lags behind as the rates change, and it starts from zero.
            lagged = old * wanted.sum() / jnp.maximum(old.sum(), 1e-30)
            weight = jnp.where(old.any(), steadied(lagged, wanted), wanted)
        curvature, information = weight, wanted
        if link != "identity":
            curvature = trusted(weight + 1 / variance - old, score) - (1 / variance - old)
            # A wide posterior raises the expected rates, which the natural gradient ignores.
            information = old + (wanted - old) / (1 + 0.5 * weight * variance**2)
        force = score + curvature * mean

        now = self._prior(effect, here)
        pulls = jax.grad(lambda *x: jnp.sum(now.energy(*x) * self._counted), (0, 1))(*effect[:2])
        sites = curvature, force
        if sampled:
            # A draw's noise would count as variance. The score that the means imply has none, but
            # it lags. Halfway between the two, a quarter of that variance is left.
            implied = (now.noise * pulls[0] + now.passing * pulls[1]) / (now.noise + now.passing)
            sites = old, (implied + score) / 2 + old * mean
        step, on_prior = self._scoring_step(effect, *sites, constants.variance)
        step = jnp.where(free_prior, step, 0)
        moved = effect._replace(
            log_variances=step[:2] + effect.log_variances, log_memory=step[2, 0] + effect.log_memory
        )
        prior = self._prior(moved, here)
        factored = prior.factorise(curvature)

        def target_given(change: ArrayLike) -> ActivityEffect:
            found = *prior.means(factored, curvature, force - weight * change), information
            held = (jnp.where(free_levels, new, x) for new, x in zip(found, effect, strict=False))
            return ActivityEffect._make([*held, moved.log_variances, moved.log_memory])

        def finish(change: ArrayLike) -> Shift:
            change = jnp.where(free_levels, change, 0)
            # Both ends of a pair answer for a shortfall of the whole interval, so each takes half.
            others = change + _over_nodes(alone.mean - mean, weight).mean(1, keepdims=True) / 2
            target = target_given(others)
            step = jnp.asarray(target.mean - mean)
            in_time = 2 * _over_nodes(step + change, weight).mean(1).T
            pushed = curvature * step + weight * others
            shift = self._shift(prior, target, step, weight, pushed, free_levels)
            return shift._replace(information=weight.sum(0).T, taken_in_time=in_time)

        on_means = [score - pull for pull in pulls]
        coordinates = effect[:2], variance, effect.log_variances, effect.log_memory
        gradient = on_means, 0.5 * (old - wanted), on_prior[:2], on_prior[2].sum()
        alone = target_given(0.0)
        update = Update(alone, coordinates, gradient, step[:2].max())
        return update, weight * (alone.mean - mean), finish

    def recentred(
        self, effect: ActivityEffect, levels: Effect, free: ArrayLike
    ) -> tuple[ActivityEffect, Effect]:
        """Share each interval's level with the nodes' mean activity as their priors would have it.

        The data see only the sum, so steps that hold one part while moving the other would crawl.
        """
        assert levels.log_variance is not None
        members, roles = jnp.asarray(self.members)[None], len(self.members)
        count, ends = jnp.maximum(members.sum(2, keepdims=True), 1), 2 / roles
        parts = [jnp.sum(x * members, 2, keepdims=True) / count for x in effect[:2]]
        total = ends * (parts[0] + parts[1]).sum(1, keepdims=True) + levels.mean[:, None, None]
        variances = ends**2 * jnp.exp(effect.log_variances)[:, None, :, None] / count[None]
        persistent, passing = variances.sum(2, keepdims=True)
        slope, noise = transition(jnp.log(persistent), effect.log_memory, self._gaps)
        pooled = _Chain(slope, noise, passing, 0 * persistent[0], persistent[0])
        precision = jnp.exp(-levels.log_variance) * self._counted
        found = pooled.means(pooled.factorise(precision), precision, precision * total)

        allowed = jnp.logical_and(self._counted, free) & (self.origin is None)
        moves = [
            jnp.where(allowed, whole * own / own.sum(1, keepdims=True) / ends - part, 0)
            for whole, own, part in zip(found, variances, parts, strict=True)
        ]
        effect = effect._replace(
            persistent=effect.persistent + moves[0] * members,
            passing=effect.passing + moves[1] * members,
        )
        return effect, levels._replace(mean=levels.mean - ends * (moves[0] + moves[1]).sum((1, 2)))

    @property
    def _gaps(self) -> Array:
        return jnp.where(self.gaps > 0, self.gaps, 1)[:, None, None]

    @property
    def _counted(self) -> AnyArray:
        return (self.gaps > 0)[:, None, None]

    def _prior(self, effect: ActivityEffect, by: Array) -> _Chain:
        """With `by` added to the two log variances and the log memory."""
        logs = (by[:2, None] + effect.log_variances)[:, None, :, None]
        zero = jnp.zeros(self.members.shape, by.dtype)
        origin = self.origin or (zero, jnp.exp(logs[0, 0]))
        slope, noise = transition(logs[0], by[2] + effect.log_memory, self._gaps)
        return _Chain(slope, noise, jnp.exp(logs[1]), zero + origin[0], zero + origin[1])

    def _scoring_step(
        self, effect: ActivityEffect, information: Array, force: Array, constant_variance: Array
    ) -> tuple[Float[Array, "3 role"], Float[Array, "3 role"]]:
        """Fisher scoring on the marginal likelihood of the sites, from their prediction errors.

        The two variances and the memory trade against each other, so they must step together.
        An uncertain constant adds the errors of a series that is its standard deviation throughout.
        Returns the step and the gradient.
        """
        forces = jnp.stack([force, information * jnp.sqrt(constant_variance)[None]])

        def predictions(by: Array) -> tuple[Array, Array]:
            prior = self._prior(effect, by)
            factored = prior.factorise(information)
            variance = 1 / factored.predicted[0][0]
            found = jax.vmap(lambda x: prior.solve(factored, information, x).predicted[0])(forces)
            return variance[None] * found, variance + prior.passing

        axes = jnp.eye(3, dtype=force.dtype)
        (mean, variance), (by_mean, by_variance) = jax.vmap(
            lambda axis: jax.jvp(predictions, (0 * axes[0],), (axis,)), out_axes=(None, 0)
        )(axes)
        share = 1 / (1 + information * variance)
        precision, errors = information * share, (forces - information[None] * mean) * share[None]
        squares = (errors**2).sum(0)
        slope = [
            jnp.sum((errors * m).sum(0) + 0.5 * (squares - precision) * v, (0, 2))
            for m, v in zip(by_mean, by_variance, strict=True)
        ]
        # The mean of the expected and the observed information: the former alone is far too
        # small where a few rare events carry the evidence.
        fourth = 0.25 * precision * (precision + squares)

        def fisher(a: int, b: int) -> Array:
            entry = precision * (by_mean[a] * by_mean[b]).sum(0)
            return jnp.sum(entry + fourth * by_variance[a] * by_variance[b], (0, 2))

        step = _bounded_step(effect, small.symmetric(3, fisher), slope, self.gaps.sum())
        return step, jnp.stack(slope)

    def _shift(
        self,
        prior: _Chain,
        target: ActivityEffect,
        step: Array,
        weight: Array,
        pushed: Array,
        free: AnyArray,
    ) -> Shift:
        roles, tiny = len(self.members), jnp.finfo(step.dtype).tiny ** 0.5
        taken = (weight * (step - _over_nodes(step, weight))).sum(0) / (weight.sum(0) + tiny)

        # The prior's variance of a constant in each part. The shift is split between them so.
        first = (np.arange(len(step)) == 0)[:, None, None]
        stiffness = jnp.where(first, 1, 1 - prior.slope) ** 2 * prior.step_precisions()
        persistent = 1 / jnp.sum(stiffness * self._counted, 0)
        both = persistent + prior.passing[0] / self._counted.sum()

        def apply(shift: Array) -> ActivityEffect:
            return target._replace(
                persistent=target.persistent + (shift.T * persistent / both)[None],
                passing=target.passing + (shift.T * (1 - persistent / both))[None],
            )

        ends = jnp.eye(roles, dtype=step.dtype)
        return Shift(
            Slopes(True, ends[:1], ends[-1:], self.members.shape[1]),
            taken.T,
            pushed.sum(0).T,
            (1 / both).T,
            jnp.all(free | ~self._counted, 0).T,
            apply,
        )


def _over_nodes(levels: AnyArray, weight: Array) -> Float[Array, "interval role 1"]:
    total = weight.sum(2, keepdims=True) + jnp.finfo(weight.dtype).tiny ** 0.5
    return (weight * levels).sum(2, keepdims=True) / total


def _bounded_step(
    effect: ActivityEffect, fisher: small.Matrix, slope: small.Vector, span: AnyArray
) -> Float[Array, "3 role"]:
    """Solve for each role's two log variances and the shared log memory, within their limits."""
    limit, floor = TUNING.log_variance_step, TUNING.log_variance_floor
    present = [*effect.log_variances, effect.log_memory]
    lower = [floor, floor, np.log(_LEAST_MEMORY).item()]
    upper = [np.inf, np.inf, jnp.log(jnp.maximum(span, _LEAST_MEMORY))]
    slope, corner = [*slope[:2], slope[2].sum()], fisher[2][2].sum()
    diagonal = [fisher[0][0], fisher[1][1], corner]
    # A ridge keeps a parameter that the data cannot see, or that a limit stops, where it is.
    for a, (x, low, high) in enumerate(zip(present, lower, upper, strict=True)):
        room = jnp.clip(jnp.where(slope[a] > 0, high - x, x - low), 1e-6, limit)
        diagonal[a] = 1.01 * diagonal[a] + jnp.abs(slope[a]) / room + 1e-12
    inverse, _ = small.invert(small.mirror([[diagonal[0]], [fisher[1][0], diagonal[1]]]))
    alone, follows = small.apply(inverse, slope[:2]), small.apply(inverse, fisher[2][:2])
    memory = slope[2] - small.dot(fisher[2][:2], alone).sum()
    memory /= diagonal[2] - small.dot(fisher[2][:2], follows).sum()
    steps = [x - memory * y for x, y in zip(alone, follows, strict=True)] + [memory + 0 * alone[0]]
    # Momentum can carry a parameter a little past its limit. Forcing it back would lose, and stall.
    return jnp.stack(
        [
            jnp.clip(step, jnp.clip(low - x, -limit, 0), jnp.clip(high - x, 0, limit))
            for x, step, low, high in zip(present, steps, lower, upper, strict=True)
        ]
    )
