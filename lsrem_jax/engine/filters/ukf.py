"""The unscented Kalman filter."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from lsrem_jax.engine.filters.filtering import Filter
from lsrem_jax.engine.filters.observation import Observation
from lsrem_jax.engine.filters.precision import Informed, covariance_factor, invert
from lsrem_jax.engine.model.distances import over_coordinates
from lsrem_jax.engine.model.moments import Known
from lsrem_jax.engine.numerics.lapack import cholesky, divided


class UKF(Filter):
    """Push 2pd + 1 sigma points through the rates, and regress the positions on them.

    The innovation covariance is diagonal plus rank 2pd + 1, so Woodbury's identity leaves a solve
    of that size. A pass costs O(n p² (pd)²).

    Args:
        guarded: Keep the innovation covariance positive definite, and iterate an update that
            overshoots. False gives the paper's single step.
        kappa: κ, the weight and reach of the sigma points. The default is the paper's 3 − pd.
    """

    name = "ukf"

    kappa: float | None = eqx.field(static=True, default=None)

    def update(self, observation: Observation, prior: Informed) -> Informed:
        size, nodes = len(prior.mean), len(observation.response)
        reach = 3.0 if self.kappa is None else size + self.kappa
        weight, central_weight = 0.5 / reach, 1 - size / reach
        arms = reach**0.5 * covariance_factor(prior.precision)
        spread = jnp.concatenate([arms, -arms], axis=1)

        directed = observation.directed
        dyads = np.nonzero(~np.eye(nodes, dtype=bool)) if directed else np.triu_indices(nodes, 1)
        response, seen, offset = (
            part[dyads] for part in (observation.response, observation.seen, observation.offset)
        )
        trials = jnp.ones_like(offset) if observation.trials is None else observation.trials[dyads]

        def rates(states: jnp.ndarray) -> jnp.ndarray:
            points = states.reshape(nodes, -1, states.shape[1]).swapaxes(0, 1)
            distances = over_coordinates(observation.distance, *(points[:, end] for end in dyads))
            return observation.family.mean(Known(offset[:, None] - distances), trials[:, None])

        def variance(mean: jnp.ndarray) -> jnp.ndarray:
            return observation.family.variance(mean, trials, observation.log_dispersion)

        central, outer = rates(prior.mean[:, None])[:, 0], rates(prior.mean[:, None] + spread)
        mean = central + weight * (outer - central[:, None]).sum(1)
        noise, about = variance(mean), mean
        if self.guarded and central_weight < 0:
            # A negative weight can make the mean rate negative and the covariance indefinite.
            # Deviations from the central point avoid that weight altogether.
            noise, about = jnp.maximum(noise, 0.25 * variance(central)), central
        usable = seen & (jnp.abs(noise) > jnp.finfo(noise.dtype).tiny)
        precision = jnp.where(usable, 1 / jnp.where(usable, noise, 1), 0)

        deviations, lone = outer - about[:, None], central - about
        weighted = precision[:, None] * deviations
        inner = jnp.eye(2 * size, dtype=spread.dtype) / weight + deviations.T @ weighted
        sides = jnp.stack([response - mean, lone])
        whitened = divided(jnp.concatenate([spread, sides @ weighted]), cholesky(inner))
        root, innovation, overlap = whitened[:size], whitened[-2], whitened[-1]

        # The central point joins by Sherman–Morrison, which a negative weight does not upset.
        pivot = 1 + central_weight * (lone @ (precision * lone) - overlap @ overlap)
        leak, share = root @ overlap, central_weight / pivot
        surprise = overlap @ innovation - lone @ (precision * (response - mean))
        cov = root @ root.T + share * jnp.outer(leak, leak)
        return Informed(prior.mean + root @ innovation + share * surprise * leak, invert(cov)[0])

    def bytes_needed(self, intervals: int, nodes: int, dim: int) -> int:
        return super().bytes_needed(intervals, nodes, dim) + 8 * 6 * nodes**3 * dim
