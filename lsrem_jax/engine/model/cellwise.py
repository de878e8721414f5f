"""What a fitted model says about single cells, for the results rather than for EM."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.model.distances import Distance, Pair, over_coordinates
from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.moments import Known, PlusNormal
from lsrem_jax.engine.numerics import small


class Ends(NamedTuple):
    """The moments of both positions of some cells. Leading axes broadcast."""

    sender_mean: Float[Array, "*_ dim"]
    sender_cov: Float[Array, "*_ dim dim"]
    receiver_mean: Float[Array, "*_ dim"]
    receiver_cov: Float[Array, "*_ dim dim"]
    cross: Float[Array, "*_ dim dim"] | None

    def pair(self, shape: tuple[int, ...]) -> Pair:
        axis, cross = range(self.sender_mean.shape[-1]), self.cross
        pair = Pair(
            small.split_vector(self.sender_mean),
            small.split_matrix(self.sender_cov),
            small.split_vector(self.receiver_mean),
            small.split_matrix(self.receiver_cov),
            None if cross is None else [[cross[..., a, b] for b in axis] for a in axis],
        )
        return jax.tree.map(lambda entry: jnp.broadcast_to(entry, shape), pair)


class Described(NamedTuple):
    """Posterior summaries of cells. The last three are taken at the posterior mean rate."""

    rate: Any
    latent: Any
    nearness: Any
    eta: Any
    eta_variance: Any
    eta_third_cumulant: Any
    weight: Any
    variance: Any
    likelihood: Any


def describe(
    family: Family,
    distance: Distance,
    ends: Ends,
    effects: tuple[Array, Array],
    response: Array,
    trials: Array,
    log_dispersion: Array,
) -> Described:
    """`effects` are the mean and variance of all that is not latent in the linear predictor."""
    zero = jnp.zeros_like(response)
    spatial = ends.sender_mean.shape[-1] > 0
    latent = distance.moments(ends.pair(response.shape)) if spatial else Known(zero)
    eta = PlusNormal(latent, *effects)
    rate = family.mean(eta, trials)
    point = eta.log_mgf(1) if family.link == "log" else eta.mean
    return Described(
        rate,
        latent.mean,
        jnp.exp(latent.log_mgf(1)),
        eta.mean,
        eta.variance + zero,
        latent.third_cumulant,
        family.weight(point, trials, log_dispersion),
        family.variance(rate, trials, log_dispersion),
        family.expected(response, trials, Known(point), log_dispersion),
    )


def slopes(distance: Distance, ends: Ends) -> tuple[Array, Array]:
    """E J and E J J' for the gradient J of a cell's linear predictor in both its positions."""
    shape = jnp.broadcast_shapes(ends.sender_mean.shape, ends.receiver_mean.shape)[:-1]
    senders, receivers, weights = distance.points(ends.pair(shape))
    gradient = -jnp.concatenate(over_coordinates(jax.jacfwd(distance, (0, 1)), senders, receivers))
    weighted = gradient * weights.reshape(1, -1, *[1] * len(shape))
    outer = (weighted[:, None] * gradient[None]).sum(2)
    return jnp.moveaxis(weighted.sum(1), 0, -1), jnp.moveaxis(outer, (0, 1), (-2, -1))
