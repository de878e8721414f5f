"""The filter and smoother pass as a user of dynamax would write it."""

import jax
import jax.numpy as jnp
import numpy as np
from dynamax import generalized_gaussian_ssm as ssm


def smooth(
    counts: jax.Array,
    intercept: jax.Array,
    origin: jax.Array,
    origin_variance: jax.Array,
    step_variance: jax.Array,
    method: str,
) -> tuple[jax.Array, jax.Array]:
    """Smoothed means and covariances, with the paper's sigma points: α = 1, β = 0, κ = 3 − pd."""
    first, second = np.triu_indices(len(origin), 1)
    identity = jnp.eye(origin.size)

    def rates(state: jax.Array) -> jax.Array:
        points = state.reshape(origin.shape)
        return jnp.exp(intercept - jnp.square(points[first] - points[second]).sum(1))

    model = ssm.ParamsGGSSM(
        initial_mean=origin.ravel(),
        # dynamax's prior is that of the first interval, one step after the origin.
        initial_covariance=(origin_variance + step_variance) * identity,
        dynamics_function=lambda state: state,
        dynamics_covariance=step_variance * identity,
        emission_mean_function=rates,
        emission_cov_function=lambda state: jnp.diag(rates(state)),
    )
    integrals = {
        "ekf": ssm.EKFIntegrals(),
        "ukf": ssm.UKFIntegrals(alpha=1.0, beta=0.0, kappa=3.0 - origin.size),
    }[method]
    found = ssm.conditional_moments_gaussian_smoother(model, integrals, counts[:, first, second])
    return found.smoothed_means.reshape(-1, *origin.shape), found.smoothed_covariances
