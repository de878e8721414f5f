"""One E-step, the objective there, and the M-step that follows from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.dynamics.activity import ActivityPosterior
from lsrem_jax.engine.em.mstep import effects_objective, update_dispersion, update_effects
from lsrem_jax.engine.likelihood.model import Model, Previous
from lsrem_jax.engine.likelihood.sweep import sweep
from lsrem_jax.engine.model.covariance import Covariance, Snapshot
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.parameters import Effect, Free, Parameters
from lsrem_jax.engine.model.terms import Dyads, Intervals, only_in_time
from lsrem_jax.engine.model.updates import Update
from lsrem_jax.engine.numerics import lapack
from lsrem_jax.engine.pairs.curvature import sampling_noise
from lsrem_jax.engine.search.averaging import Averaging
from lsrem_jax.engine.search.momentum import Momentum
from lsrem_jax.engine.search.rules import Rule
from lsrem_jax.engine.search.state import Control


class Task(NamedTuple):
    """All the arrays of one fit. The leaves are NumPy arrays until the engine takes them."""

    model: Model
    parameters: Parameters
    free: Free
    control: Control

    @property
    def rule(self) -> Rule:
        if not self.model.with_momentum:
            return self.model.method.rule
        return Averaging() if self.model.data.pairs.drawn else Momentum()


class Estimates(NamedTuple):
    """What the parameters imply, and results need.

    Attributes:
        mean, cov: Of the positions.
        last: The whole state in the last interval.
        step_cov: Σ, or its diagonal unless the walk is coupled.
    """

    mean: Float[AnyArray, "interval node dim"]
    cov: Covariance
    last: Snapshot
    step_cov: AnyArray
    activity: ActivityPosterior | None


class Evaluation(NamedTuple):
    """`parameters` are those asked for, unless the method had to pull its own state back."""

    parameters: Parameters
    objective: Float[Array, ""]
    likelihood: Float[Array, ""]
    rounding: Float[Array, ""]
    estimates: Estimates
    update: Update
    noise: Float[Array, ""]


def evaluate(
    model: Model, parameters: Parameters, free: Free, previous: Previous | None
) -> Evaluation:
    _, effects, levels, walk, log_dispersion = jax.tree.map(jnp.asarray, parameters)
    activity, objective, constants, within = None, 0.0, None, {}
    if model.activity is not None:
        activity, objective, constants = model.activity.infer(levels, effects)
        within = dict(zip(model.activity.constants, constants.information, strict=False))
    predictor = model.predictor(effects, activity)
    posterior = model.method.infer(model, parameters, predictor, previous)
    sums = sweep(model, predictor, *posterior[:2], log_dispersion, model.method.needs_forces)
    normaliser = model.family.normaliser(model.data.tally, log_dispersion)
    objective += model.method.objective(posterior, sums.likelihood) + normaliser
    objective += effects_objective(model, effects, sums, within)

    updates, shifts, relief, finish = {"activity": Update(None, None, None)}, {}, None, None
    if model.activity and activity and constants and sums.activity and free.activity is not None:
        updates["activity"], relief, finish = model.activity.advance(
            levels,
            activity,
            constants,
            sums.activity,
            (free.activity, free.variances[-1]),
            model.family.link,
            bool(model.data.pairs.drawn),
        )
    updates["latent"], updates["walk"], shift = model.method.advance(
        model, walk, posterior, sums, free, relief
    )
    if shift is not None:
        shifts["latent"] = shift
    if finish is not None:
        change = shift and shift.taken_in_level
        shifts["activity"] = finish(0.0 if change is None else change)
    updates["effects"], shifted = update_effects(
        model, effects, sums, free, [*shifts.values()], within
    )
    dispersion = update_dispersion(model, log_dispersion, sums)
    updates["log_dispersion"] = dispersion.only_if(free.dispersion, log_dispersion)

    target, coordinates, gradient, growth = (
        dict(zip(updates, part, strict=True)) for part in zip(*updates.values(), strict=True)
    )
    target = Parameters(**target | dict(zip(shifts, shifted, strict=False)))
    growth = jnp.max(jnp.array([*growth.values()], walk.dtype))
    size = sums.magnitude + jnp.abs(normaliser) + jnp.abs(model.data.tally.constant)
    return Evaluation(
        parameters._replace(latent=posterior.state),
        objective,
        sums.likelihood,
        4 * jnp.finfo(objective.dtype).eps * size,
        Estimates(
            *posterior[:3],
            model.step_covariance(walk),
            activity and constants and constants.taken_from(activity),
        ),
        Update(_recentred(model, target, free), coordinates, gradient, growth),
        sampling_noise(model.data.pairs, sums.score, sums.weight),
    )


def resumed(task: Task, mean: Array, cov: Covariance) -> Parameters:
    """The task's parameters, with the method's state rebuilt from these positions by one sweep."""
    model, parameters = task.model, task.parameters
    activity = None
    if model.activity is not None and parameters.activity is not None:
        activity = model.activity.infer(parameters.activity, parameters.effects)[0]
    with jax.default_matmul_precision("highest"):
        predictor = model.predictor(parameters.effects, activity)
        log_dispersion = jnp.asarray(parameters.log_dispersion)
        sums = sweep(model, predictor, mean, cov, log_dispersion, model.method.needs_forces)
        return parameters._replace(latent=model.method.resume(model, parameters, mean, cov, sums))


def _recentred(model: Model, target: Parameters, free: Free) -> Parameters:
    """Share each interval's level with all else that varies only in time, as the priors would."""
    places = [place for place, term in enumerate(model.terms) if isinstance(term, Intervals)]
    if not (places and model.with_momentum):
        return target
    effects, place, activity = list(target.effects), places[0], target.activity
    real, cells = model.lengths > 0, model.data.pairs.cells
    movable = jnp.all(free.coefficients[place] | ~real)
    if model.activity is not None and activity is not None and free.activity is not None:
        allowed = movable & jnp.all(free.activity.all((1, 2)) | ~real)
        activity, effects[place] = model.activity.recentred(activity, effects[place], allowed)
    for other, term in enumerate(model.terms):
        mean = effects[other].mean
        if other == place or not term.penalised or isinstance(term, Dyads):
            continue
        if only_in_time(jax.eval_shape(term.at, mean, cells).shape):
            design = jax.jacfwd(term.at)(mean, cells)[0] * real[:, None]
            allowed = movable & jnp.all(free.coefficients[other])
            both = _shared(design, effects[other], effects[place], allowed)
            effects[other], effects[place] = both
    # The intercept has no prior, so it takes all that the intervals have in common.
    allowed = real & movable & jnp.all(free.coefficients[0])
    common = jnp.sum(effects[place].mean * allowed) / real.sum()
    effects[0] = effects[0]._replace(mean=common + effects[0].mean)
    effects[place] = effects[place]._replace(mean=-common * allowed + effects[place].mean)
    return target._replace(activity=activity, effects=tuple(effects))


def _shared(design: Array, own: Effect, levels: Effect, free: Array) -> tuple[Effect, Effect]:
    """Move as much of the levels into a term, such as a season, as their two priors would have."""
    assert own.log_variance is not None and levels.log_variance is not None
    ratio = jnp.exp(levels.log_variance - own.log_variance)
    values, vectors = lapack.eigh(design.T @ design)
    seen = values > 1e-6 * values[-1]
    pull = vectors.T @ (design.T @ levels.mean - ratio * own.mean)
    move = vectors @ jnp.where(free & seen, pull / (values + ratio), 0)
    return own._replace(mean=move + own.mean), levels._replace(mean=-design @ move + levels.mean)
