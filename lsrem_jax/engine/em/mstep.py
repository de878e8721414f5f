"""The M-step for the effects and the dispersion.

One sweep gives the score and the curvature of the expected log-likelihood in every cell. optax's
L-BFGS then maximises that quadratic model, as in one round of penalised reweighted least squares,
without touching the cells again. The loop keeps the step only if the objective agrees.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from lsrem_jax.engine.em.newton import Unknown, newton_step
from lsrem_jax.engine.likelihood.model import Model, Sums
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.parameters import Effect, Free
from lsrem_jax.engine.model.terms import Dyads, ModelTerm, SpellColumns
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.model.updates import Shift, Update, trusted, variance_update
from lsrem_jax.engine.pairs.curvature import PairCurvature, steadied

#: By their places, the terms whose variances the activity accounts for, with the information that
#: it leaves to their coefficients.
Within = Mapping[int | None, Array]


def effects_objective(
    model: Model, effects: tuple[Effect, ...], sums: Sums, within: Within
) -> Float[Array, ""]:
    """The effects' own part of the objective: event timing, less the KL of each penalised term."""
    total = jnp.zeros((), model.lengths.dtype)
    for place, (term, listed) in enumerate(zip(model.terms, effects, strict=True)):
        effect, copies = _with_unmet(model, term, listed, sums)
        if isinstance(term, SpellColumns):
            total += term.timing(effect.mean)[0]
        if effect.information is not None and effect.log_variance is not None:
            ratio = jnp.exp(effect.log_variance) * jnp.maximum(effect.information, 0)
            signal = effect.mean**2 * jnp.exp(-effect.log_variance)
            spread = 0 if place in within else jnp.log1p(ratio) - ratio / (1 + ratio)
            total -= 0.5 * jnp.sum(copies * (signal + spread))
    return total


def update_effects(
    model: Model,
    effects: tuple[Effect, ...],
    sums: Sums,
    free: Free,
    shifts: list[Shift],
    within: Within,
) -> tuple[Update, list[Any]]:
    """A Newton step for all coefficients and shifts together, then one for each term's variance.

    Returns the effects' update, and the target that each shift leads to.
    """
    if not effects:
        return Update((), (), ()), []
    cells, unknowns, known = model.data.pairs.cells, [], []
    for term, listed, movable in zip(model.terms, effects, free.coefficients, strict=True):
        effect, copies = _with_unmet(model, term, listed, sums)
        linear, extra = term.linearised(effect.mean), None
        gradient = linear.transpose(sums.score, cells)
        information = linear.squared().transpose(sums.weight, cells)
        ridge = jnp.zeros_like(gradient)
        if effect.log_variance is not None:
            ridge += copies * jnp.exp(-effect.log_variance)
            gradient -= ridge * effect.mean
        if isinstance(term, SpellColumns):
            _, slope, extra = term.timing(effect.mean)
            gradient += slope
        if model.family.link != "identity":
            diagonal = jnp.maximum(information, 0)
            ridge = jnp.maximum(ridge, trusted(diagonal, gradient) - diagonal)
        movable = jnp.pad(movable, (0, len(gradient) - len(movable)), constant_values=True)
        unknowns.append(Unknown(linear, gradient, ridge, movable, extra))
        known.append((effect, copies, information / copies))

    curvature = PairCurvature.of(model.data.pairs, sums.score, sums.weight)
    system = unknowns + [Unknown(s.term, s.gradient, s.ridge, s.free) for s in shifts]
    if model.data.pairs.drawn:
        diagonals = [copies * information for _, copies, information in known]
        diagonals += [s.information for s in shifts]
        system = [_on_listed(x, curvature, y) for x, y in zip(system, diagonals, strict=True)]
    taken = [s.term.at(s.taken, curvature.cells) for s in shifts]
    if in_time := [s.taken_in_time for s in shifts if s.taken_in_time is not None]:
        # What the chains' steps add to all pairs alike is in that already.
        taken = [*map(curvature.centred, taken), *in_time]
    most = TUNING.brief_newton_steps if model.with_momentum else TUNING.newton_steps
    most = TUNING.sampled_newton_steps if model.data.pairs.drawn else most
    steps = newton_step(system, curvature, taken, most)
    if model.data.pairs.drawn:
        # A noisy objective cannot reject a step that throws a few nodes far out.
        radius = TUNING.level_trust_radius
        steps = [
            jnp.clip(step, -radius, radius) if x.term.penalised else step
            for step, x in zip(steps, system, strict=True)
        ]

    def finished(place: int) -> Update:
        (old, copies, information), unknown = known[place], unknowns[place]
        step = jnp.pad(steps[place], (0, len(old.mean) - len(steps[place])))
        given = free.variances[place], within.get(place), bool(model.data.pairs.drawn)
        update = _finish(old, copies, information, unknown, step, *given)
        listed = len(effects[place].mean)
        return jax.tree.map(lambda x: x[:listed] if jnp.ndim(x) else x, update)

    target, coordinates, gradient, growth = zip(*map(finished, range(len(effects))), strict=True)
    shifted = [s.apply(step) for s, step in zip(shifts, steps[len(effects) :], strict=True)]
    return Update(target, coordinates, gradient, jnp.max(jnp.array(growth))), shifted


def update_dispersion(model: Model, log_dispersion: AnyArray, sums: Sums) -> Update:
    """A Fisher scoring step of at most a factor e."""
    family = model.family
    if sums.dispersion is None:
        return Update(log_dispersion, None, None)
    score, information = sums.dispersion
    score += jax.grad(family.normaliser, 1)(model.data.tally, log_dispersion)
    step = score / jnp.maximum(jnp.maximum(information, jnp.abs(score)), 1e-3)
    target = jnp.clip(step + log_dispersion, *family.log_dispersion_range)
    score = jnp.where(target == log_dispersion, 0, score)
    return Update(target, log_dispersion, score, target - log_dispersion)


def _with_unmet(
    model: Model, term: ModelTerm, effect: Effect, sums: Sums
) -> tuple[Effect, ArrayLike]:
    """A term's effect with those of any drawn pairs, and how many coefficients each stands for."""
    if not isinstance(term, Dyads) or sums.unmet is None:
        return effect, 1.0
    mean, information = jax.tree.map(lambda *x: jnp.concatenate(x), effect[:2], sums.unmet[:2])
    weight = model.data.pairs.weight
    information = jnp.where(weight > 0, information, 0)
    return Effect(mean, information, effect.log_variance), jnp.where(weight > 0, weight, 1)


def _on_listed(unknown: Unknown, curvature: PairCurvature, diagonal: ArrayLike) -> Unknown:
    """A block of the system without the drawn pairs. `diagonal` is its curvature with them."""
    if isinstance(unknown.term, Dyads):
        rows = slice(len(curvature.cells.sender))
        parts = (jnp.asarray(x)[rows] for x in (unknown.gradient, unknown.ridge, unknown.free))
        return Unknown._make([unknown.term, *parts, None])
    term = curvature.restricted(unknown.term)
    steady = term.squared().transpose(curvature.weight, curvature.cells)
    missing = trusted(steadied(steady, jnp.asarray(diagonal)), unknown.gradient) - steady
    return unknown._replace(term=term, ridge=unknown.ridge + missing)


def _finish(
    old: Effect,
    copies: ArrayLike,
    information: Array,
    unknown: Unknown,
    step: Array,
    free_variance: ArrayLike,
    net_information: Array | None,
    sampled: bool,
) -> Update:
    """One term's update: its new means, their posterior variances and its prior variance."""
    mean, log_variance = step + old.mean, old.log_variance
    if old.information is None or log_variance is None:
        return Update(Effect(mean), old.mean, unknown.gradient)

    def variance_step(effect: Effect) -> Update:
        precision = jnp.exp(-log_variance)
        signal = jnp.sum(copies * effect.mean**2) * precision
        assert effect.information is not None
        data = jnp.maximum(effect.information, 0) if net_information is None else net_information
        freedom = jnp.sum(copies * data / (data + precision))
        return variance_update(log_variance, signal, freedom)

    new = Effect(mean, jnp.where(unknown.free, information, old.information), log_variance)
    # A whole step holds all the noise of its sample, which would count as variance.
    ahead = variance_step(old if sampled else new).only_if(free_variance, log_variance)
    moved = new._replace(log_variance=ahead.target)
    # Levels with little data shrink or swell with their variance; moving them now saves a sweep.
    moved = moved._replace(mean=mean * moved.variance / new.variance)
    on_variance = -0.5 * (information - jnp.maximum(old.information, 0))
    return Update(
        moved,
        (old.mean, old.variance, log_variance),
        (unknown.gradient, on_variance, variance_step(old).gradient),
        ahead.growth,
    )
