"""What the two Kalman filters share: the forward scan, the smoother, and their starting point."""

import abc
import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsrem_jax.engine.dynamics.walks import Walk
from lsrem_jax.engine.em.rules import FixedPoint
from lsrem_jax.engine.filters.guard import guard, penalised
from lsrem_jax.engine.filters.observation import Observation
from lsrem_jax.engine.filters.precision import Informed, invert, predict, step_root
from lsrem_jax.engine.filters.rts import Belief, Smoothed, as_matrix, rts_smoother
from lsrem_jax.engine.model.covariance import Covariance, JointCovariance, Snapshot
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.model import Method, Model, Posterior, Predictor, Previous, Sums
from lsrem_jax.engine.model.parameters import SPREAD_PRIOR_WEIGHT, Free, Parameters
from lsrem_jax.engine.model.updates import Update


class Anchor(NamedTuple):
    """x₀, which EM estimates, and each node's variance in V₀, which it leaves alone."""

    mean: Float[AnyArray, "node dim"]
    variance: Float[AnyArray, " node"]


class Filter(Method):
    """A Gaussian filter followed by the RTS smoother. A subclass supplies `update`."""

    rule = FixedPoint()
    factorised = False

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

    def start(self, positions: AnyArray, information: AnyArray, walk: Walk) -> Anchor:
        """V₀ is about what one interval leaves unknown.

        Any wider, and the first linearisation is poor. Restarting from V_{0|n} instead would count
        the data again in every iteration, and shrink V₀ to zero.
        """
        return Anchor(positions, 1 / (10 + information.mean(0)))

    def resume(
        self, model: Model, parameters: Parameters, mean: Array, cov: Covariance, sums: Sums
    ) -> Anchor:
        return parameters.latent._replace(mean=mean[0])

    def infer(
        self, model: Model, parameters: Parameters, predictor: Predictor, previous: Previous | None
    ) -> Posterior:
        if model.origin is None:
            mean, variance = parameters.latent
            origin = Belief(mean.ravel(), as_matrix(jnp.repeat(variance, model.dim)))
            log_prior = -0.5 * (mean.size + SPREAD_PRIOR_WEIGHT) * jnp.log(_spread(mean))
            log_prior -= 0.5 * mean.size * math.log(2 * math.pi * math.e)
        else:
            origin, log_prior = Belief(model.origin.mean.ravel(), model.origin.cov.values[0]), 0.0
        observations = Observation.of(model, predictor, parameters.log_dispersion)
        sigma = model.step_covariance(parameters.walk)
        smoothed, evidence = self.run(observations, origin, sigma, model.lengths)
        mean = smoothed.path.mean.reshape(*model.data.shape, model.dim)
        cov = JointCovariance(smoothed.path.cov, model.dim)
        last = Snapshot(mean[-1], cov[-1:])
        return Posterior(mean, cov, last, evidence + log_prior, parameters.latent, smoothed)

    def covariance(self, own: np.ndarray) -> Covariance:
        intervals, nodes, dim, _ = own.shape
        blocks = np.einsum("kiab,ij->kiajb", own, np.eye(nodes, dtype=own.dtype))
        return JointCovariance(blocks.reshape(intervals, nodes * dim, -1), dim)

    def objective(self, posterior: Posterior, likelihood: Array) -> Array:
        return posterior.log_weight

    def advance(
        self, model: Model, walk: Array, posterior: Posterior, sums: Sums, free: Free
    ) -> tuple[Update, Update, None]:
        """Move x₀ to its smoothed value, shrunk toward zero so that a silent node stays put."""
        state, smoothed = posterior.state, posterior.work
        walk_update = model.walk.update(walk, smoothed.steps, model.dim).only_if(free.walk, walk)
        if model.origin is not None:
            return Update(state, None, None), walk_update, None
        precision, shrinkage = 1 / state.variance[:, None], 1 / _spread(state.mean)
        first = smoothed.origin.mean.reshape(state.mean.shape)
        gradient = precision * (first - state.mean) - shrinkage * state.mean
        if model.distance.rotation_invariant:
            gradient = _without_torque(gradient, state.mean)
        target = state._replace(mean=state.mean + gradient / (precision + shrinkage))
        return Update(target, state.mean, gradient), walk_update, None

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
