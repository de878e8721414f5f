"""What the two Kalman filters share: the forward scan, the smoother, and their starting point."""

import abc
import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from lsrem_jax.engine.dynamics.walks import Walk
from lsrem_jax.engine.filters.guard import guard, penalised
from lsrem_jax.engine.filters.observation import Observation
from lsrem_jax.engine.filters.precision import Belief, Informed, invert
from lsrem_jax.engine.filters.rts import rts_smoother
from lsrem_jax.engine.filters.transition import Transition, as_matrix, step_root
from lsrem_jax.engine.likelihood.model import Method, Model, Posterior, Predictor, Previous, Sums
from lsrem_jax.engine.model.covariance import Covariance, JointCovariance, Snapshot
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.parameters import SPREAD_PRIOR_WEIGHT, Free, Parameters
from lsrem_jax.engine.model.updates import Relief, Update
from lsrem_jax.engine.search.anderson import FixedPoint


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
        self, observations: Observation, origin: Belief, walk: Walk, sigma: Array, lengths: Array
    ) -> tuple[Informed, Belief, Float[Array, ""]]:
        """The forward pass: each interval's prediction, the last belief, and the log evidence.

        That is the sum of the Laplace approximations of log p(y_k | earlier intervals). The data
        see positions alone, so `update` gets their marginal law, and any velocities follow.
        """
        root = step_root(sigma)

        def step(state: Informed, inputs: tuple[Observation, Array]) -> tuple[Informed, tuple]:
            observation, next_length = inputs
            prior, whole = state.marginal(len(sigma))
            updated = self.update(observation, prior)
            if self.guarded:
                updated = guard(observation, prior, updated)
            ahead, growth = Transition.of(walk, sigma, next_length).predict(whole(updated), root)
            return ahead, (state, penalised(observation, prior, updated.mean) - growth)

        first = Transition.of(walk, sigma, lengths[0]).ahead(origin)
        precision, first_volume = invert(first.cov)
        inputs = observations, jnp.append(lengths[1:], 0)
        last, (predictions, evidence) = jax.lax.scan(step, Informed(first.mean, precision), inputs)
        last_cov, last_tightness = invert(last.precision)
        # Laplace's factors, det V_{k|k} / det V_{k|k−1}, telescope to the ends and the steps.
        evidence = evidence.sum() - first_volume - last_tightness
        return predictions, Belief(last.mean, last_cov), evidence

    def start(self, positions: AnyArray, information: AnyArray, walk: Walk) -> Anchor:
        """V₀ is about what one interval leaves unknown.

        Any wider, and the first linearisation is poor. Restarting from V_{0|n} instead would count
        the data again in every iteration, and shrink V₀ to zero.
        """
        return Anchor(positions, 1 / (10 + information.mean(0)))

    def resume(
        self, model: Model, parameters: Parameters, mean: Array, cov: Covariance, sums: Sums
    ) -> Anchor:
        """At EM's fixed point, x₀ is the first smoothed position, shrunk over V₀ and one step."""
        first, state = jnp.asarray(mean)[0], parameters.latent
        sigma = model.step_covariance(jnp.asarray(parameters.walk))
        sigma = jnp.diag(as_matrix(sigma)).reshape(first.shape)
        variance = state.variance[:, None] + model.walk.step_weights(model.lengths)[0][0][0] * sigma
        return state._replace(mean=first / (1 + variance / _spread(first)))

    def infer(
        self, model: Model, parameters: Parameters, predictor: Predictor, previous: Previous | None
    ) -> Posterior:
        walk, dim, lengths = model.walk, model.dim, jnp.asarray(model.lengths)
        sigma = model.step_covariance(jnp.asarray(parameters.walk))
        # The places of the stacked state's entries in a snapshot, which is ordered node by node.
        places = np.arange(walk.order * len(sigma)).reshape(-1, walk.order, dim)
        places = places.swapaxes(0, 1).ravel()
        if model.origin is None:
            mean, variance = parameters.latent
            blocks = [jnp.repeat(variance, dim), *(unit * sigma for unit in walk.prior())]
            start = jnp.pad(mean.ravel(), (0, len(places) - mean.size))
            origin = Belief(start, block_diag(*map(as_matrix, blocks)))
            log_prior = -0.5 * (mean.size + SPREAD_PRIOR_WEIGHT) * jnp.log(_spread(mean))
            log_prior -= 0.5 * mean.size * math.log(2 * math.pi * math.e)
            weights = walk.step_weights(lengths)
        else:
            known = jnp.ravel(model.origin.mean), jnp.asarray(model.origin.cov.values[0])
            origin, log_prior = _reordered(Belief(*known), places), 0.0
            weights = walk.noise(lengths)
        observations = Observation.of(model, predictor, jnp.asarray(parameters.log_dispersion))
        predictions, end, evidence = self.run(observations, origin, walk, sigma, lengths)
        smoothed = rts_smoother(end, predictions, walk, sigma, lengths, weights)
        mean = smoothed.path.mean.reshape(*model.data.shape, dim)
        end, width = _reordered(end, np.argsort(places)), walk.order * dim
        last = Snapshot(end.mean.reshape(-1, width), JointCovariance(end.cov[None], width))
        cov = JointCovariance(smoothed.path.cov, dim)
        return Posterior(mean, cov, last, evidence + log_prior, parameters.latent, smoothed)

    def covariance(self, own: np.ndarray) -> Covariance:
        intervals, nodes, dim, _ = own.shape
        blocks = np.einsum("kiab,ij->kiajb", own, np.eye(nodes, dtype=own.dtype))
        return JointCovariance(blocks.reshape(intervals, nodes * dim, -1), dim)

    def objective(self, posterior: Posterior, likelihood: Array) -> Array:
        return posterior.log_weight

    def advance(
        self,
        model: Model,
        walk: Array,
        posterior: Posterior,
        sums: Sums,
        free: Free,
        relief: Relief,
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
        mean = state.mean + gradient / (precision + shrinkage)
        if model.distance.shift_invariant:
            # Only the weak shrinkage sees where the whole map is, and it would take ages.
            mean -= mean.mean(0, keepdims=True)
        return Update(state._replace(mean=mean), state.mean, gradient), walk_update, None

    def bytes_needed(self, intervals: int, nodes: int, dim: int) -> int:
        return 8 * nodes**2 * (intervals * (5 * dim**2 + 4) + 20 * dim**2 + 20)


def _reordered(belief: Belief, places: np.ndarray) -> Belief:
    if np.array_equal(places, np.arange(len(places))):
        return belief
    return Belief(belief.mean[places], belief.cov[np.ix_(places, places)])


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
