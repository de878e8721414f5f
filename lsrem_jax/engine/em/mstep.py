"""The M-step for the effects and the dispersion.

One sweep gives the score and the curvature of the expected log-likelihood in every cell. optax's
L-BFGS then maximises that quadratic model, as in one round of penalised reweighted least squares,
without touching the cells again. The driver keeps the step only if the objective agrees.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.em.newton import collect, newton_step
from lsrem_jax.engine.model.model import Effect, Model
from lsrem_jax.engine.model.terms import Spells, Split
from lsrem_jax.engine.model.updates import Update, variance_update
from lsrem_jax.engine.pairs.sweep import Sweep

#: On a log or logit scale, curvature is raised until no level would move further than this.
_REACH = 2.0


def effects_objective(model: Model, effects: tuple[Effect, ...]) -> Float[Array, ""]:
    """The effects' own part of the objective: event timing, less the KL of each penalised term."""
    total = jnp.zeros((), model.lengths.dtype)
    for term, effect in zip(model.terms, effects, strict=True):
        if isinstance(term, Spells):
            total += term.timing(effect.mean)[0]
        if effect.information is not None and effect.log_variance is not None:
            ratio = jnp.exp(effect.log_variance) * jnp.maximum(effect.information, 0)
            signal = effect.mean**2 * jnp.exp(-effect.log_variance)
            total -= 0.5 * jnp.sum(signal - ratio / (1 + ratio) + jnp.log1p(ratio))
    return total


def update_effects(
    model: Model, effects: tuple[Effect, ...], sums: Sweep, boldness: Array
) -> Update:
    """A Newton step for all coefficients together, then a step for each term's variance."""
    if not effects:
        return Update((), (), ())
    terms = [term.linearised(e.mean) for term, e in zip(model.terms, effects, strict=True)]
    weight = Split(*(jnp.maximum(part, 0) for part in sums.weight))
    gradients, informations, ridges, timing = [], [], [], None
    for place, (term, effect) in enumerate(zip(terms, effects, strict=True)):
        gradient = collect(term, sums.score)
        information = collect(term.squared(), sums.weight)
        ridge = jnp.zeros_like(gradient)
        if effect.log_variance is not None:
            ridge += jnp.exp(-effect.log_variance)
            gradient -= ridge * effect.mean
        if isinstance(spells := model.terms[place], Spells):
            _, slope, curvature = spells.timing(effect.mean)
            gradient, timing = gradient + slope, (place, curvature)
        if model.family.link != "identity":
            ridge = jnp.maximum(ridge, jnp.abs(gradient) / _REACH - jnp.maximum(information, 0))
        gradients.append(gradient)
        informations.append(information)
        ridges.append(ridge)

    steps = newton_step(terms, weight, gradients, ridges, timing)
    parts = [
        _settle(model, boldness, *each)
        for each in zip(effects, steps, gradients, informations, strict=True)
    ]
    target, coordinates, gradient, growth = zip(*parts, strict=True)
    return Update(target, coordinates, gradient, jnp.max(jnp.array(growth)))


def update_dispersion(model: Model, log_dispersion: Array, sums: Sweep) -> Update:
    """A Fisher scoring step of at most a factor e."""
    family = model.family
    if not (family.dispersed and model.learns_variances):
        return Update(log_dispersion, None, None)
    score, information = sums.dispersion
    score += jax.grad(family.normaliser, 1)(model.cells.tally, log_dispersion)
    step = score / jnp.maximum(jnp.maximum(information, jnp.abs(score)), 1e-3)
    target = jnp.clip(log_dispersion + step, *family.log_dispersion_range)
    score = jnp.where(target == log_dispersion, 0, score)
    return Update(target, log_dispersion, score, target - log_dispersion)


def _settle(
    model: Model, boldness: Array, old: Effect, step: Array, gradient: Array, information: Array
) -> Update:
    """Finish one term: its new posterior variances and its prior variance."""
    mean = old.mean + step
    if old.information is None or old.log_variance is None:
        return Update(Effect(mean), old.mean, gradient)
    coordinates = old.mean, old.variance
    slope = gradient, -0.5 * (information - jnp.maximum(old.information, 0))
    new = Effect(mean, information, old.log_variance)
    if not model.learns_variances:
        return Update(new, coordinates, slope)

    def variance_step(effect: Effect) -> Update:
        signal = jnp.sum(effect.mean**2) * jnp.exp(-old.log_variance)  # pyright: ignore[reportOptionalOperand]
        freedom = jnp.sum(effect.variance * jnp.maximum(effect.information, 0))  # pyright: ignore[reportArgumentType]
        return variance_update(old.log_variance, signal, freedom)  # pyright: ignore[reportArgumentType]

    ahead = variance_step(new).damped(old.log_variance, boldness)
    moved = new._replace(log_variance=ahead.target)
    # Levels with little data shrink or swell with their variance; moving them now saves a sweep.
    moved = moved._replace(mean=mean * moved.variance / new.variance)
    return Update(
        moved,
        (coordinates, old.log_variance),
        (slope, variance_step(old).gradient),
        ahead.growth,
    )
