"""The M-step for the effects and the dispersion.

One sweep gives the score and the curvature of the expected log-likelihood in every cell. optax's
L-BFGS then maximises that quadratic model, as in one round of penalised reweighted least squares,
without touching the cells again. The driver keeps the step only if the objective agrees.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from lsrem_jax.engine.model import Effect, Model
from lsrem_jax.engine.sweep import Sweep
from lsrem_jax.engine.terms import Dyads, Spells, Split, Term, only_in_time
from lsrem_jax.engine.updates import Update, variance_update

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
        gradient = _collect(term, sums.score)
        information = _collect(term.squared(), sums.weight)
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

    steps = _newton_step(terms, weight, gradients, ridges, timing)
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


def _collect(term: Term, sums: Split) -> Array:
    """X' applied to sums over cells."""
    coefficients = jnp.zeros(term.shape, sums.time.dtype)
    share, transposed = jax.vjp(term.predict, coefficients)
    source = sums.time if only_in_time(share.shape) else sums.pair
    return transposed(_sum_to(source, share.shape))[0]


def _sum_to(array: Array, shape: tuple[int, ...]) -> Array:
    return array.sum([axis for axis, size in enumerate(shape) if size == 1], keepdims=True)


def _newton_step(
    terms: list[Term],
    weight: Split,
    gradients: list[Array],
    ridges: list[Array],
    timing: tuple[int, Array] | None,
) -> list[Array]:
    """Solve (X' W X + ridge) step = gradient.

    The dyad effect has a diagonal block, so it is eliminated exactly and L-BFGS sees only the
    other coefficients. Where weights were summed by interval and by dyad, a cell's weight is taken
    as the product of its two margins: that changes the route to the maximum, not the maximum.
    """
    intervals, dtype = len(weight.time), weight.time.dtype
    core = [place for place, term in enumerate(terms) if not isinstance(term, Dyads)]
    dyad = next((place for place in range(len(terms)) if place not in core), None)
    share = weight.time / jnp.maximum(weight.time.sum(), jnp.finfo(dtype).tiny)
    pooled = weight.pair.shape[0] == 1
    by_dyad = weight.pair.sum(0, keepdims=True)
    dyad_variance = 0.0 if dyad is None else 1 / (by_dyad + ridges[dyad][None])
    # What is left of a dyad's weight once its own effect has given way.
    yielding = 1.0 if dyad is None else ridges[dyad][None] * dyad_variance

    def predict(steps: list[Array]) -> Split:
        shares = (terms[place].predict(step) for place, step in zip(core, steps, strict=True))
        return Split.of(shares, intervals, dtype)

    def dyad_mean(change: Split) -> Array:
        """The weighted mean over intervals of a change in the predictor."""
        if pooled:
            return change.pair + jnp.sum(share * change.time)
        total = jnp.sum(weight.pair * (change.pair + change.time), 0, keepdims=True)
        return total / jnp.where(by_dyad > 0, by_dyad, 1)

    def half_square(steps: list[Array]) -> Array:
        change = predict(steps)
        level = dyad_mean(change)
        if pooled:
            within = jnp.sum(weight.time * (change.time - jnp.sum(share * change.time)) ** 2)
        else:
            within = jnp.sum(weight.pair * (change.pair + change.time - level) ** 2)
        total = within + jnp.sum(yielding * by_dyad * level**2)
        total += sum(
            jnp.sum(ridges[place] * step**2) for place, step in zip(core, steps, strict=True)
        )
        if timing is not None:
            step = steps[core.index(timing[0])]
            total += step @ timing[1] @ step
        return 0.5 * total

    def diagonal(place: int) -> Array:
        squared = terms[place].squared()
        constant = jax.eval_shape(squared.predict, gradients[place]).shape[0] == 1
        felt = weight._replace(pair=yielding * by_dyad) if constant else weight
        extra = jnp.diag(timing[1]) if timing is not None and timing[0] == place else 0
        return _collect(squared, felt) + ridges[place] + extra

    right = [gradients[place] for place in core]
    if dyad is not None:
        alone = gradients[dyad][None] * dyad_variance
        taken = jax.grad(lambda steps: jnp.sum(alone * by_dyad * dyad_mean(predict(steps))))(right)
        right = jax.tree.map(jnp.subtract, right, taken)
    found = maximise_quadratic(jax.grad(half_square), right, [diagonal(place) for place in core])
    steps = dict(zip(core, found, strict=True))
    if dyad is not None:
        steps[dyad] = (
            (gradients[dyad][None] - by_dyad * dyad_mean(predict(found))) * dyad_variance
        )[0]
    return [steps[place] for place in range(len(terms))]


def maximise_quadratic(
    curvature: Callable[[Any], Any], gradient: Any, diagonal: Any, max_steps: int = 40
) -> Any:
    """The maximiser of gradient · x − ½ x · curvature(x), by L-BFGS with exact line searches.

    Parameters are scaled to unit curvature first. A NaN in the input comes out as NaN.
    """
    flat, unravel = ravel_pytree(gradient)
    info = jnp.finfo(flat.dtype)
    scale = jax.lax.rsqrt(jnp.maximum(ravel_pytree(diagonal)[0], info.tiny**0.5))
    first = scale * flat
    if flat.size == 1:
        return unravel(scale * first)
    lbfgs = optax.scale_by_lbfgs(memory_size=4, scale_init_precond=False)
    enough = max(1e-10, 100 * info.eps**2) * (first @ first)

    def unfinished(carry: tuple) -> Array:
        _, slope, _, count = carry
        return (slope @ slope > enough) & (count < max_steps)

    def step(carry: tuple) -> tuple:
        point, slope, memory, count = carry
        direction, memory = lbfgs.update(slope, memory, point)
        direction = jnp.asarray(direction)
        bend = scale * ravel_pytree(curvature(unravel(scale * direction)))[0]
        length = -(slope @ direction) / jnp.maximum(
            direction @ bend, info.eps * direction @ direction
        )
        return point + length * direction, slope + length * bend, memory, count + 1

    start = 0 * first
    point, *_ = jax.lax.while_loop(unfinished, step, (start, -first, lbfgs.init(start), 0))
    return unravel(scale * point)
