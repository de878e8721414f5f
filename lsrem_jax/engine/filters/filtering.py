"""What the two Kalman filters share: the forward scan, the smoother, and their EM step."""

import abc
import itertools
import math
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from lsrem_jax.engine.chains.components import Coefficients
from lsrem_jax.engine.chains.positions import Positions
from lsrem_jax.engine.chains.walks import Walk
from lsrem_jax.engine.em.loop import chosen
from lsrem_jax.engine.em.model import INTERCEPT, POSITIONS, Decision, Method, Model, Point, Task
from lsrem_jax.engine.em.state import State
from lsrem_jax.engine.filters.fixed_point import FixedPoint, Iterate
from lsrem_jax.engine.filters.guard import fisher_step, guard, penalised
from lsrem_jax.engine.filters.joint_sites import sites_at
from lsrem_jax.engine.filters.lbfgs import lbfgs
from lsrem_jax.engine.filters.observation import Observation
from lsrem_jax.engine.filters.precision import Belief, InformationForm, Updated
from lsrem_jax.engine.filters.rts import Smoothed, rts_smoother
from lsrem_jax.engine.filters.transition import Transition, as_matrix
from lsrem_jax.engine.model.covariance import JointCovariance, Snapshot
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.parameters import SPREAD_PRIOR_WEIGHT, Parameters, PathEstimate
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.numerics.inverses import invert
from lsrem_jax.engine.variational.newton import DISPERSION, StepLimits, newton_step


class FilterParameters(NamedTuple):
    """x₀ and the walk's parameters, which EM estimates, and each node's variance in V₀."""

    mean: Float[AnyArray, "node dim"]
    variance: Float[AnyArray, " node"]
    walk: AnyArray


class Filter(Method):
    """A Gaussian filter followed by the RTS smoother. A subclass supplies `update`."""

    factorised = False

    guarded: bool = eqx.field(static=True, default=True)

    @abc.abstractmethod
    def update(self, observation: Observation, prior: InformationForm) -> InformationForm | Updated:
        """The paper's single step from V_{k|k−1} to V_{k|k}."""

    def run(
        self, observations: Any, origin: Belief, walk: Walk, sigma: Array, lengths: Array
    ) -> tuple[InformationForm, Belief, Float[Array, ""]]:
        """The forward pass: each interval's prediction, the last filtered law, and the evidence.

        The log evidence is the sum of the Laplace approximations of log p(y_k | earlier intervals).
        The data depend on the positions alone, so `update` gets their marginal law. Any velocities
        are then updated by their regression on the positions.
        """
        shared, cells = eqx.partition(observations, _is_timeless, is_leaf=_is_timeless)

        def step(last: Belief, inputs: tuple[Any, Array]) -> tuple[Belief, tuple]:
            observation = eqx.combine(shared, inputs[0], is_leaf=_is_timeless)
            ahead = Transition.of(walk, sigma, inputs[1]).ahead(last)
            prior, log_volume, whole = ahead.marginal(len(sigma))
            new = self.update(observation, prior).updated()
            if self.guarded:
                new, peak = guard(observation, prior, new)
            else:
                peak = penalised(observation, prior, new.mean)
            predicted = (
                prior if walk.order == 1 else InformationForm(ahead.mean, invert(ahead.cov)[0])
            )
            return whole(new), (predicted, peak + new.log_volume - log_volume)

        last, (predictions, evidence) = jax.lax.scan(step, origin, (cells, lengths))
        return predictions, last, evidence.sum()

    def infer(
        self, positions: Positions, path_prior: FilterParameters, observations: Any
    ) -> tuple[PathEstimate, Float[Array, ""], Smoothed]:
        """The posterior of the positions, the log evidence, and the smoother's own results."""
        walk, dim, lengths = positions.walk, positions.dim, jnp.asarray(positions.lengths)
        sigma = walk.covariance(jnp.asarray(path_prior.walk), positions.nodes, dim)
        # The places of the stacked state's entries in a snapshot, which is ordered node by node.
        places = np.arange(walk.order * len(sigma)).reshape(-1, walk.order, dim)
        places, spread = places.swapaxes(0, 1).ravel(), _spread(path_prior.mean)
        if positions.origin is None:
            blocks = [
                jnp.repeat(path_prior.variance, dim),
                *(unit * sigma for unit in walk.prior()),
            ]
            start = jnp.pad(path_prior.mean.ravel(), (0, len(places) - len(sigma)))
            origin = Belief(start, block_diag(*map(as_matrix, blocks)))
            log_prior = -0.5 * (len(sigma) + SPREAD_PRIOR_WEIGHT) * jnp.log(spread)
            log_prior -= 0.5 * len(sigma) * math.log(2 * math.pi * math.e)
            weights = walk.step_weights(lengths)
        else:
            known = jnp.ravel(positions.origin.mean), jnp.asarray(positions.origin.cov.values[0])
            origin, log_prior = _reordered(Belief(*known), places), 0.0
            weights = walk.dynamics(lengths)[1]
        predictions, end, evidence = self.run(observations, origin, walk, sigma, lengths)
        smoothed = rts_smoother(end, predictions, walk, sigma, lengths, weights)
        mean = smoothed.path.mean.reshape(-1, positions.nodes, dim)
        mean += 0 if positions.shift is None else positions.shift
        end, width = _reordered(end, np.argsort(places)), walk.order * dim
        last = Snapshot(end.mean.reshape(-1, width), JointCovariance(end.cov[None], width))
        path = PathEstimate(mean, JointCovariance(smoothed.path.cov, dim), last, sigma, spread)
        return path, evidence + log_prior, smoothed

    def evaluate(self, model: Model, parameters: Parameters) -> Point:
        posteriors, predictor = model.predictor(parameters)
        positions, log_dispersion = model.positions, jnp.asarray(parameters.log_dispersion)
        observations = Observation.of(model, predictor, log_dispersion, positions.shift)
        path, evidence, smoothed = self.infer(positions, parameters.path_prior, observations)
        placed = predictor.with_positions(path.mean, path.cov, model.data.pairs)
        if has_effects(model):
            # A filter's modes are further apart than the posterior means. An effect that is
            # confounded with the map would grow to compensate, and the map would expand in turn.
            # One scoring step moves the positions toward the means.
            sites = sites_at(model, path, model.sweep(placed, parameters.log_dispersion))
            path, _, rescored = KALMAN.infer(positions, parameters.path_prior, sites)
            placed = predictor.with_positions(path.mean, path.cov, model.data.pairs)
            smoothed = smoothed._replace(origin=rescored.origin)
        sums = model.sweep(placed, parameters.log_dispersion, positions=False)
        summary = model.summary(parameters, posteriors, sums, evidence)
        summary = summary._replace(estimates=summary.estimates | {POSITIONS: path})
        return Point(summary, posteriors, placed, sums, smoothed)

    def search(self, task: Task, xp: ModuleType) -> FixedPoint:
        first, names = task.parameters, _estimated(task)
        means = {name: first.sites[name].shift for name in names}
        size = sum(x.size for x in jax.tree.leaves(_coordinates(first, means)))
        return FixedPoint.start(size, task.model.unit.dtype, xp)

    def move(
        self, task: Task, state: State, point: Point, gain: Array, tolerance: Array
    ) -> Decision:
        """One EM step: optax for β, Fisher scoring for the scales, and the steps for x₀ and Σ."""
        model, old, names = task.model, point.summary.parameters, _estimated(task)
        learning, positions = state.accepted >= task.control.warm_up, model.positions
        step = newton_step(model, point, StepLimits(0.0, learns=learning), tolerance, lbfgs)
        walk = positions.walk.update(old.path_prior.walk, point.work.steps, positions.dim)
        free = learning & positions.learns_walk
        mean, on_mean = _origin_step(model, positions, old.path_prior, point.work.origin.mean)
        path_prior = FilterParameters(
            mean, old.path_prior.variance, jnp.where(free, walk.target, old.path_prior.walk)
        )

        here = _coordinates(old, {name: point.posteriors[name].mean for name in names})
        target = _coordinates(step.parameters._replace(path_prior=path_prior), step.means)
        scores = {name: step.scores.get(name) for name in names}
        gradient = (step.gradient, on_mean), (scores, walk.gradient, step.scores[DISPERSION])
        new = Iterate._make(ravel_pytree(x)[0] for x in (here, gradient, target))
        # The objective on the last point's scale, which only a quasi-likelihood changes.
        rescaled = jnp.where(
            state.accepted > 0, gain + state.best.objective, point.summary.objective
        )
        settled = (step.decrement < tolerance) & (free * walk.growth < 0.02)
        learned = learning & (state.accepted > task.control.warm_up)
        verdict = state.search.advanced(state, new, rescaled, tolerance, learned, settled)
        accepted, search, correction, endings = verdict
        search = search._replace(
            peak=search.peak + jnp.where(accepted, point.summary.objective - rescaled, 0)
        )

        unravel = ravel_pytree(here)[1]
        largest = jnp.abs(ravel_pytree(unravel(correction)[1])[0]).max() / TUNING.log_variance_step
        (means, mean), (scales, *rest) = unravel(
            search.plain_step() + correction / jnp.maximum(largest, 1)
        )
        sites = dict(chosen(accepted, step.parameters.sites, state.trial.sites))
        for name in names:
            term = model.components[name]
            assert isinstance(term, Coefficients)
            sites[name] = term.sites(means[name], sites[name].precision, scales[name])
        trial = Parameters(sites, rest[1], FilterParameters(mean, old.path_prior.variance, rest[0]))
        return Decision(accepted, trial, search, endings)

    def bytes_needed(self, intervals: int, nodes: int, dim: int) -> int:
        return 8 * nodes**2 * (intervals * (5 * dim**2 + 4) + 20 * dim**2 + 20)


class _Kalman(Filter):
    """The plain filter, which is exact for quadratic sites."""

    name = "kalman"

    def update(self, observation: Any, prior: InformationForm) -> Updated:
        return fisher_step(observation, prior)


KALMAN = _Kalman(guarded=False)


def has_effects(model: Model) -> bool:
    """Whether there is more than the paper's model: positions and an intercept."""
    return bool(model.components.keys() - {POSITIONS, INTERCEPT})


def _is_timeless(part: Any) -> bool:
    return isinstance(part, Family | Distance)


def _estimated(task: Task) -> list[str]:
    return [name for name in task.parameters.sites if not task.model.components[name].held]


def _coordinates(parameters: Parameters, means: dict[str, Any]) -> tuple:
    """What the iteration extrapolates: the means, and then the logarithms of the scales."""
    scales, path_prior = (
        {name: parameters.sites[name].log_scales for name in means},
        parameters.path_prior,
    )
    return (means, path_prior.mean), (scales, path_prior.walk, parameters.log_dispersion)


def _origin_step(
    model: Model, positions: Positions, path_prior: FilterParameters, smoothed: Array
) -> tuple:
    """The new x₀ and its gradient. The smoothed x₀ is shrunk, or an isolate would drift off."""
    if positions.origin is not None:
        return path_prior.mean, 0 * path_prior.mean
    precision, shrinkage = 1 / path_prior.variance[:, None], 1 / _spread(path_prior.mean)
    first = smoothed.reshape(path_prior.mean.shape)
    gradient = precision * (first - path_prior.mean) - shrinkage * path_prior.mean
    if model.distance.rotation_invariant:
        gradient = _without_rotation(gradient, path_prior.mean)
    mean = path_prior.mean + gradient / (precision + shrinkage)
    if model.distance.shift_invariant:
        # Only the weak shrinkage determines the map's centre, so EM would find it very slowly.
        mean -= mean.mean(0, keepdims=True)
    return mean, gradient


def _reordered(belief: Belief, places: np.ndarray) -> Belief:
    if np.array_equal(places, np.arange(len(places))):
        return belief
    return Belief(belief.mean[places], belief.cov[np.ix_(places, places)])


def _spread(positions: AnyArray) -> Array:
    return (jnp.sum(positions**2) + SPREAD_PRIOR_WEIGHT) / (positions.size + SPREAD_PRIOR_WEIGHT)


def _without_rotation(gradient: Any, positions: Any) -> Array:
    """The gradient, less its projection on the rotations of the whole map.

    Linearisation leaves a small gradient along them. They have no curvature, so the map would
    rotate without end.
    """
    zero = jnp.zeros_like(positions)
    planes = list(itertools.combinations(range(positions.shape[1]), 2))
    if not planes:
        return gradient
    turns = [zero.at[:, a].set(-positions[:, b]).at[:, b].set(positions[:, a]) for a, b in planes]
    turns = jnp.stack(turns).reshape(len(planes), -1)
    gram = turns @ turns.T
    gram += (1e-6 * jnp.trace(gram) + 1e-12) * jnp.eye(len(planes), dtype=gram.dtype)
    weights = invert(gram)[0] @ (turns @ gradient.ravel())
    return gradient - (weights @ turns).reshape(gradient.shape)
