"""A lower bound on the log marginal likelihood, from a filter's smoothed positions.

The filter's own Laplace approximation takes each interval's likelihood at one point. Averaged over
the posterior, the squared distances are larger and the rates lower, so that approximation peaks at
too low an intercept. The ELBO does average over the posterior. It is also stationary at the optimal
posterior, so the filter's errors affect it only in second order.

It is evaluated after one Fisher scoring step on the expected log-likelihood: see `joint_sites`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.em.model import Model
from lsrem_jax.engine.filters.filtering import KALMAN
from lsrem_jax.engine.filters.joint_sites import JointSite, sites_at
from lsrem_jax.engine.model.parameters import Parameters, PathEstimate
from lsrem_jax.engine.pairs.sweep import SweepResult


def lower_bound(model: Model, parameters: Parameters, path: PathEstimate) -> Float[Array, ""]:
    """The ELBO, without the family's normaliser."""
    predictor = model.predictor(parameters)[1]

    def swept(path: PathEstimate) -> SweepResult:
        placed = predictor.with_positions(path.mean, path.cov, model.data.pairs)
        return model.sweep(placed, parameters.log_dispersion)

    sites = sites_at(model, path, swept(path))
    better, evidence, _ = KALMAN.infer(model.positions, parameters.path_prior, sites)
    means = jnp.reshape(better.mean, sites.centre.shape)
    of_sites = jax.vmap(JointSite.log_likelihood)(sites, means).sum()
    of_sites -= 0.5 * jnp.vdot(sites.information, better.cov.values)
    # The KL divergence from the prior is the mean log of the sites, less their evidence.
    return swept(better).likelihood - (of_sites - evidence)
