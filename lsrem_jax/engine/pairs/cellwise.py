"""What a fitted model says about single cells, for the results rather than for EM."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, Float

from lsrem_jax.engine.model.covariance import Covariance
from lsrem_jax.engine.model.distances import Distance, Pair
from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.moments import Known, Moments, Normal
from lsrem_jax.engine.model.terms import SpellColumns
from lsrem_jax.engine.pairs.unmet import unmet_effect


class PairMoments(NamedTuple):
    """The moments of both positions of some cells."""

    sender_mean: Float[Array, "*_ dim"]
    sender_cov: Float[Array, "*_ dim dim"]
    receiver_mean: Float[Array, "*_ dim"]
    receiver_cov: Float[Array, "*_ dim dim"]
    cross: Float[Array, "*_ dim dim"] | None

    @classmethod
    def of(cls, mean: Any, cov: Covariance, pairs: Cells) -> "PairMoments":
        """The moments for these pairs in every interval, from (interval, node, dim) means."""
        moments = (x.swapaxes(0, 1)[end] for end in pairs[:2] for x in (mean, cov.own()))
        return cls._make([*moments, cov.cross(pairs)])

    def pair(self) -> Pair:
        axes = self.sender_mean.ndim - 1
        return jax.tree.map(lambda x: x.transpose(*range(axes, x.ndim), *range(axes)), Pair(*self))


class CellSummary(NamedTuple):
    """Posterior summaries of cells, as the results hold them.

    Attributes:
        latent: log E exp(−distance) or, under the identity link, −E distance.
        weight, variance, likelihood: The Fisher weight, Var(y) and the log-likelihood, all at the
            posterior mean rate.
        score, curvature: The first and minus the second derivative of the expected log-likelihood
            in the linear predictor, as the Newton step has them.
    """

    rate: np.ndarray
    latent: np.ndarray
    eta: np.ndarray
    eta_variance: np.ndarray
    eta_third_cumulant: np.ndarray
    weight: np.ndarray
    variance: np.ndarray
    likelihood: np.ndarray
    score: np.ndarray
    curvature: np.ndarray

    def allowing_for(self, presence: np.ndarray, response: np.ndarray) -> "CellSummary":
        """The summaries if a cell is zero unless its nodes are present, with this probability."""
        return self._replace(
            rate=presence * self.rate,
            weight=presence * self.weight,
            score=presence * self.score,
            curvature=presence * self.curvature,
            variance=presence * (self.variance + (1 - presence) * self.rate**2),
            likelihood=with_absence(self.likelihood, presence, response),
        )


def with_absence(log_density: np.ndarray, presence: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The log density of values that are zero unless their nodes are present."""
    with np.errstate(divide="ignore"):
        absent = np.where(values == 0, np.log1p(-presence), -np.inf)
    return np.logaddexp(np.log(presence) + log_density, absent)


class LinearisedSpells(NamedTuple):
    """Columns that change inside intervals, linearised at the estimates.

    `remainder` is their part of the predictor, less `columns` times the coefficients. `timing` is
    the log-likelihood of the event times given the counts.
    """

    columns: Float[np.ndarray, "column pair interval"]
    remainder: Float[np.ndarray, "pair interval"]
    timing: Float[np.ndarray, ""]
    timing_curvature: Float[np.ndarray, "column column"]


def describe(
    family: Family,
    distance: Distance,
    log_dispersion: Array,
    ends: PairMoments,
    effects: tuple[Array, Array],
    response: Array,
    trials: Array,
) -> CellSummary:
    """`effects` are the mean and variance of all that is not latent in the linear predictor."""
    latent = _latent(distance, ends)
    eta = Normal(latent.mean + effects[0], family.spread(latent) + effects[1])
    rate = family.mean(eta, trials)
    point = eta.log_mgf(1) if family.link == "log" else eta.mean
    if family.link == "logit":
        limits = jnp.finfo(rate.dtype)
        point = logit(jnp.clip(family.mean(eta, 1.0), limits.tiny, 1 - limits.epsneg))

    def expected(mean: Array) -> Array:
        return family.expected(response, trials, Normal(mean, eta.variance), log_dispersion).sum()

    score, second = jax.jvp(jax.grad(expected), (eta.mean,), (jnp.ones_like(eta.mean),))
    found = (
        rate,
        _on_rate(family, latent),
        eta.mean,
        latent.variance + effects[1],
        latent.third_cumulant,
        family.weight(point, trials, log_dispersion),
        family.variance(rate, trials, log_dispersion),
        family.expected(response, trials, Known(point), log_dispersion),
        score,
        jnp.maximum(-second, 0),
    )
    return CellSummary._make(found)


def unmet(
    family: Family,
    distance: Distance,
    log_dispersion: Array,
    log_variance: Array,
    ends: PairMoments,
    effects: tuple[Array, Array],
    trials: Array,
    observed: Array,
) -> tuple[Array, Array]:
    """The mean and the information of the dyad effects of pairs without events.

    Each of a pair's cells counts with the weight `observed`.
    """
    latent, mean = _latent(distance, ends), jnp.where(observed, effects[0], 0)
    eta = Normal(latent.mean + mean, family.spread(latent) + effects[1])

    def likelihood(mean: Array, variance: Array) -> Array:
        cells = family.expected(0 * mean, trials, Normal(mean, variance), log_dispersion)
        return jnp.where(observed, observed * cells, 0).sum()

    def evaluate(eta: Normal) -> tuple:
        return *jax.grad(likelihood, (0, 1))(eta.mean, eta.variance), None

    known = eta, trials * observed, log_dispersion, log_variance
    mean, information, _ = unmet_effect(family, *known, evaluate)[0]
    return jnp.ravel(mean), jnp.ravel(jnp.asarray(information))


def slopes(
    distance: Distance, ends: PairMoments
) -> tuple[Float[Array, "cell 2 dim"], Float[Array, "cell 2 dim 2 dim"]]:
    """The mean and covariance of the gradient of a cell's linear predictor in both positions."""
    cells, dim = ends.sender_mean.shape
    mean, cov = distance.gradient(ends.pair())
    return -mean.T.reshape(cells, 2, dim), cov.T.reshape(cells, 2, dim, 2, dim)


def rate_slopes(family: Family, distance: Distance, ends: PairMoments) -> Float[Array, "*_ 2 dim"]:
    """The gradient of `CellSummary.latent` in both mean positions: the Newton step's Jacobian."""
    return _in_positions(functools.partial(_on_rate, family), distance, ends)


def other_scores(
    family: Family,
    distance: Distance,
    log_dispersion: Array,
    ends: PairMoments,
    effects: tuple[Array, Array],
    response: Array,
    trials: Array,
) -> tuple[Float[Array, "*_ 2 dim"], Array]:
    """The expected log-likelihood's gradient in both mean positions, and in log φ.

    The arguments are those of `describe`.
    """

    def predictor(latent: Moments) -> Moments:
        return Normal(latent.mean + effects[0], family.spread(latent) + effects[1])

    def expected(latent: Moments) -> Array:
        return family.expected(response, trials, predictor(latent), log_dispersion)

    eta = predictor(_latent(distance, ends))
    on_dispersion = family.dispersion_score(response, trials, eta, jnp.asarray(log_dispersion))
    return _in_positions(expected, distance, ends), on_dispersion


def spelled(spells: SpellColumns, coefficients: Array) -> LinearisedSpells:
    pairs = Cells(*np.zeros((2, len(spells.counts)), int))
    (columns,) = jax.tree.leaves(spells.linearised(coefficients))
    remainder = spells.at(coefficients, pairs) - jnp.tensordot(coefficients, columns, 1)
    value, _, curvature = spells.timing(coefficients)
    return LinearisedSpells._make((columns, remainder, value, curvature))


def _in_positions(
    function: Callable[[Moments], Array], distance: Distance, ends: PairMoments
) -> Array:
    def summed(sender: Array, receiver: Array) -> Array:
        moved = ends._replace(sender_mean=sender, receiver_mean=receiver)
        return function(_latent(distance, moved)).sum()

    return jnp.stack(jax.grad(summed, (0, 1))(ends.sender_mean, ends.receiver_mean), -2)


def _on_rate(family: Family, latent: Moments) -> Array:
    return latent.mean if family.link == "identity" else latent.log_mgf(1)


def _latent(distance: Distance, ends: PairMoments) -> Moments:
    *shape, dim = ends.sender_mean.shape
    return distance.moments(ends.pair()) if dim else Known(jnp.zeros(shape))
