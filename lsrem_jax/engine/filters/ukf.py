"""The unscented Kalman filter."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from lsrem_jax.engine.backend import materialise
from lsrem_jax.engine.filters.filtering import Filter
from lsrem_jax.engine.filters.observation import Observation
from lsrem_jax.engine.filters.precision import InformationForm, Updated
from lsrem_jax.engine.model.distances import over_coordinates
from lsrem_jax.engine.model.moments import Known
from lsrem_jax.engine.numerics.inverses import invert
from lsrem_jax.engine.numerics.lapack import cholesky, half_log_determinant


class UKF(Filter):
    """Push 2pd + 1 sigma points through the rates, and regress the positions on them.

    The innovation covariance is diagonal plus rank 2pd + 1, so Woodbury's identity leaves two
    inversions of size pd. A pass costs O(n p² (pd)²).

    Args:
        guarded: Keep the innovation covariance positive definite, and iterate an update that
            overshoots. False gives the paper's single step.
        kappa: κ, which sets the sigma points' weights and their distance √(pd + κ) from the mean.
            The default is the paper's 3 − pd.
    """

    name = "ukf"

    kappa: float | None = eqx.field(static=True, default=None)

    def update(self, observation: Observation, prior: InformationForm) -> Updated:
        size, nodes = len(prior.mean), len(observation.response)
        spread = 3.0 if self.kappa is None else size + self.kappa
        weight, central_weight = 0.5 / spread, 1 - size / spread
        root = cholesky(prior.updated().cov)
        centre, offsets = prior.mean[:, None], spread**0.5 * root

        directed = observation.directed
        dyads = np.nonzero(~np.eye(nodes, dtype=bool)) if directed else np.triu_indices(nodes, 1)
        response, seen, offset = (
            part[dyads] for part in (observation.response, observation.seen, observation.offset)
        )
        trials = jnp.ones_like(offset) if observation.trials is None else observation.trials[dyads]

        def rates(states: jnp.ndarray) -> jnp.ndarray:
            points = states.reshape(nodes, -1, states.shape[1]).swapaxes(0, 1)
            ends = materialise([points[:, end] for end in dyads])
            predictor = offset[:, None] - over_coordinates(observation.distance, *ends)
            return materialise(observation.family.mean(Known(predictor), trials[:, None]))

        def variance(mean: jnp.ndarray) -> jnp.ndarray:
            return observation.family.variance(mean, trials, observation.log_dispersion)

        found = rates(jnp.concatenate([centre + offsets, centre - offsets, centre], axis=1))
        ahead, behind, central = found[:, :size], found[:, size:-1], found[:, -1]
        mean = found @ np.append(np.full(2 * size, weight), central_weight).astype(found.dtype)
        noise, about = variance(mean), mean
        if self.guarded and central_weight < 0:
            # A negative weight can make the mean rate negative and the covariance indefinite.
            # Deviations from the central point avoid that weight altogether.
            noise, about = jnp.maximum(noise, 0.25 * variance(central)), central
        usable = seen & (jnp.abs(noise) > jnp.finfo(noise.dtype).tiny)
        precision = jnp.where(usable, 1 / jnp.where(usable, noise, 1), 0)

        # Differences of opposite points are the slopes in the whitened state. Their sums and the
        # central point only add to the innovation covariance, and are eliminated in turn.
        slopes = weight**0.5 * 0.5**0.5 * (ahead - behind)
        second = weight**0.5 * 0.5**0.5 * (ahead + behind - 2 * about[:, None])
        columns = materialise(jnp.column_stack([second, slopes, response - mean, central - about]))
        gram = materialise(columns.T * precision[None]) @ columns
        eye = np.eye(size, dtype=found.dtype)
        solved = invert(eye + gram[:size, :size])[0] @ gram[:size, size:]
        gram = gram[size:, size:] - gram[size:, :size] @ solved
        # By Sherman and Morrison's formula, which a negative weight does not upset.
        gram -= central_weight / (1 + central_weight * gram[-1, -1]) * jnp.outer(gram[-1], gram[-1])
        white, half_log = invert(eye + gram[:size, :size])
        gain = root @ white
        volume = half_log_determinant(root) - half_log
        return Updated(prior.mean + gain @ gram[size, :size], gain @ root.T, volume)

    def bytes_needed(self, intervals: int, nodes: int, dim: int) -> int:
        return super().bytes_needed(intervals, nodes, dim) + 8 * 6 * nodes**3 * dim
