"""What the two Kalman filters share: the forward scan, the smoother, and their starting point."""

import abc
import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.filters.guard import guard, penalised
from lsrem_jax.engine.filters.observation import Observation
from lsrem_jax.engine.filters.precision import Informed, invert, predict, step_root
from lsrem_jax.engine.filters.rts import Belief, Smoothed, as_matrix, rts_smoother
from lsrem_jax.engine.model.model import (
    SPREAD_PRIOR_WEIGHT,
    Method,
    Model,
    Origin,
    Parameters,
    Posterior,
    Predictor,
    Previous,
)
from lsrem_jax.engine.model.updates import Update


class Anchor(NamedTuple):
    """x₀, which EM estimates, and each node's variance in V₀, which it leaves alone."""

    mean: Float[Array, "node dim"]
    variance: Float[Array, " node"]


class Filter(Method):
    """A Gaussian filter followed by the RTS smoother. A subclass supplies `update`."""

    joint = True
    monotone = False

    guarded: bool = eqx.field(static=True, default=True)

    @abc.abstractmethod
    def update(self, observation: Observation, prior: Informed) -> Informed:
        """The paper's single step from V_{k|k−1} to V_{k|k}."""

    def run(
        self, observations: Observation, origin: Belief, sigma: Array, lengths: Array
    ) -> tuple[Smoothed, Float[Array, ""]]:
        """Filter, smooth, and sum the Laplace approximations of log p(y_k | earlier intervals)."""
        root = step_root(sigma)

        def step(prior: Informed, inputs: tuple[Observation, Array]) -> tuple[Informed, tuple]:
            observation, next_length = inputs
            updated = self.update(observation, prior)
            if self.guarded:
                updated = guard(observation, prior, updated)
            predicted, growth = predict(updated, jnp.sqrt(next_length) * root)
            return predicted, (prior, penalised(observation, prior, updated.mean) - growth)

        precision, first_volume = invert(origin.cov + lengths[0] * as_matrix(sigma))
        inputs = observations, jnp.append(lengths[1:], 0)
        last, ((means, precisions), evidence) = jax.lax.scan(
            step, Informed(origin.mean, precision), inputs
        )
        last_cov, last_tightness = invert(last.precision)
        smoothed = rts_smoother(Belief(last.mean, last_cov), means, precisions, sigma, lengths)
        # Laplace's factors, det V_{k|k} / det V_{k|k−1}, telescope to the ends and the steps.
        return smoothed, evidence.sum() - first_volume - last_tightness

    def start(self, positions: Any, information: Any) -> Anchor:
        """V₀ is about what one interval leaves unknown.

        Any wider, and the first linearisation is poor. Restarting from V_{0|n} instead would count
        the data again in every iteration, and shrink V₀ to zero.
        """
        return Anchor(positions, 1 / (10 + information.mean(0)))

    def infer(
        self, model: Model, parameters: Parameters, predictor: Predictor, previous: Previous | None
    ) -> Posterior:
        origin, log_prior = model.origin, 0.0
        if origin is None:
            mean, variance = parameters.latent
            origin = Origin(mean, as_matrix(jnp.repeat(variance, model.dim)))
            log_prior = -0.5 * (mean.size + SPREAD_PRIOR_WEIGHT) * jnp.log(_spread(mean))
            log_prior -= 0.5 * mean.size * math.log(2 * math.pi * math.e)
        sigma = model.step_covariance(parameters.walk)
        smoothed, evidence = self.run(
            Observation.of(model, predictor, parameters.log_dispersion),
            Belief(origin.mean.ravel(), origin.cov),
            sigma,
            model.lengths,
        )
        mean = smoothed.path.mean.reshape(*model.cells.shape, model.dim)
        return Posterior(mean, smoothed.path.cov, evidence + log_prior, parameters.latent, smoothed)

    def objective(self, posterior: Posterior, likelihood: Array) -> Array:
        return posterior.log_weight

    def advance(
        self, model: Model, walk: Array, posterior: Posterior, forces: Any, boldness: Array
    ) -> tuple[Update, Update]:
        """Move x₀ to its smoothed value, shrunk toward zero so that a silent node stays put."""
        state, smoothed = posterior.state, posterior.work
        walk_update = model.walk.update(walk, smoothed.steps, model.dim).damped(walk, boldness)
        if model.origin is not None:
            return Update(state, None, None), walk_update
        precision, shrinkage = 1 / state.variance[:, None], 1 / _spread(state.mean)
        first = smoothed.origin.mean.reshape(state.mean.shape)
        gradient = precision * (first - state.mean) - shrinkage * state.mean
        if model.distance.rotation_invariant:
            gradient = _without_torque(gradient, state.mean)
        target = state._replace(mean=state.mean + gradient / (precision + shrinkage))
        return Update(target, state.mean, gradient), walk_update

    def bytes_needed(self, intervals: int, nodes: int, dim: int) -> int:
        return 8 * nodes**2 * (intervals * (5 * dim**2 + 4) + 20 * dim**2 + 20)


def _spread(positions: Array) -> Array:
    return (jnp.sum(positions**2) + SPREAD_PRIOR_WEIGHT) / (positions.size + SPREAD_PRIOR_WEIGHT)


def _without_torque(gradient: Array, positions: Array) -> Array:
    """Linearising exerts a slight torque, which nothing resists: the map would turn for ever."""
    zero = jnp.zeros_like(positions)
    planes = list(itertools.combinations(range(positions.shape[1]), 2))
    if not planes:
        return gradient
    turns = [zero.at[:, a].set(-positions[:, b]).at[:, b].set(positions[:, a]) for a, b in planes]
    turns = jnp.stack(turns).reshape(len(planes), -1)
    gram = turns @ turns.T
    gram += (1e-6 * jnp.trace(gram) + 1e-12) * jnp.eye(len(planes), dtype=gram.dtype)
    torque = Informed(zero.ravel(), gram).solve(turns @ gradient.ravel())
    return gradient - (torque @ turns).reshape(gradient.shape)
