"""Response distributions. To add one, subclass `Family`."""

import abc
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float

from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.moments import Moments
from lsrem_jax.engine.numerics.logarithms import reciprocal, sigmoid, softplus
from lsrem_jax.engine.numerics.matrices import namespace


class Tally(NamedTuple):
    """How often each response value was observed, and the likelihood's parameter-free part."""

    values: Float[AnyArray, " value"]
    frequency: Float[AnyArray, " value"]
    constant: Float[AnyArray, ""]


class Family(eqx.Module):
    """The distribution of a cell given its linear predictor η.

    The dispersion φ always arrives as its logarithm. Methods act elementwise.
    """

    name: ClassVar[str]
    link: ClassVar[Literal["log", "logit", "identity"]] = "log"
    support: ClassVar[Literal["count", "binary", "trials", "nonnegative", "positive", "real"]]
    dispersed: ClassVar[bool] = False
    #: The dispersion is a scale that multiplies the variance, as in a quasi-likelihood.
    scaled: ClassVar[bool] = False
    log_dispersion_range: ClassVar[tuple[float, float]] = (-60.0, 60.0)

    @abc.abstractmethod
    def expected(self, y: Array, trials: Any, eta: Moments, log_dispersion: Array) -> Array:
        """E log p(y | η), less the terms without η that `normaliser` supplies."""

    @abc.abstractmethod
    def variance(self, mean: Array, trials: Any, log_dispersion: Array) -> Array:
        """Var(y) at this mean."""

    @abc.abstractmethod
    def distribution(self, mean: np.ndarray, trials: Any, dispersion: float) -> Any:
        """The frozen `scipy.stats` distribution, for residuals, scores and simulation."""

    @abc.abstractmethod
    def sample(self, key: Array, mean: Array, trials: Any, dispersion: Any) -> Array:
        """A draw for each mean, on the device."""

    def spread(self, latent: Moments) -> Array:
        """The variance of the normal law that replaces minus the distance in `expected`.

        The two laws have the same mean. Rates and probabilities depend on E exp(η), so for them
        that expectation is matched too. For the other families the variance is matched.
        """
        return latent.variance if self.support in ("positive", "real") else 2 * latent.jensen_gap

    def mean(self, eta: Moments, trials: Any) -> Array:
        """E y."""
        return jnp.exp(eta.log_mgf(1))

    def weight(self, eta: Array, trials: Any, log_dispersion: Array) -> Array:
        """Fisher information on η, (dμ/dη)² / Var(y), in a form that survives an underflow of μ."""
        return jnp.exp(eta - log_dispersion)

    def pilot_weight(self, y: np.ndarray) -> np.ndarray:
        """An approximation of `weight` from the responses alone, for building spline bases."""
        if self.support == "count" and self.dispersed:
            return (y + 0.1) / (1 + 0.3 * y)
        return y + 0.1 if self.support in ("count", "nonnegative") else np.ones_like(y)

    def constant(self, y: Any, trials: Any) -> Any:
        """Terms of the log-likelihood that hold no parameter, in NumPy or JAX. Zero at y = 0."""
        return 0 * y

    def normaliser(self, tally: Tally, log_dispersion: Array) -> Array:
        """Terms of the log-likelihood without η, summed over the observed cells."""
        return jnp.asarray(tally.constant)

    def dispersion_information(self, y: Array, eta: Moments, log_dispersion: Array) -> Any:
        """Roughly the Fisher information on log φ. It only sets the length of a step."""
        return 0.5

    def dispersion_score(self, y: Array, trials: Any, eta: Moments, log_dispersion: Array) -> Array:
        """The estimating function of log φ: by default the derivative of `expected`."""
        tangent = jnp.ones_like(log_dispersion)
        expected = lambda value: self.expected(y, trials, eta, value)  # noqa: E731
        return jax.jvp(expected, (log_dispersion,), (tangent,))[1]

    def quasi_likelihood(self, likelihood: Array) -> Array:
        """The part of `likelihood` that is proportional to 1/φ and has no normalising term.

        A change in φ rescales that part without changing the quality of the fit, so two points are
        compared at the same φ.
        """
        return jnp.zeros_like(likelihood)


class Poisson(Family):
    """Counts with variance μ: the paper's model."""

    name = "poisson"
    support = "count"

    def expected(self, y: Array, trials: Any, eta: Moments, log_dispersion: Array) -> Array:
        return y * eta.mean - jnp.exp(eta.log_mgf(1))

    def variance(self, mean: Array, trials: Any, log_dispersion: Array) -> Array:
        return mean

    def weight(self, eta: Array, trials: Any, log_dispersion: Array) -> Array:
        return jnp.exp(eta)

    def constant(self, y: Any, trials: Any) -> Any:
        return -_log_factorial(y)

    def distribution(self, mean: np.ndarray, trials: Any, dispersion: float) -> Any:
        return _stats().poisson(mean)

    def sample(self, key: Array, mean: Array, trials: Any, dispersion: Any) -> Array:
        return jax.random.poisson(key, mean)


class NegativeBinomial(Family):
    """Counts with variance μ + φ μ². The size 1/φ is estimated."""

    name = "negbin"
    support = "count"
    dispersed = True
    log_dispersion_range = (-25.0, 12.0)

    def expected(self, y: Array, trials: Any, eta: Moments, log_dispersion: Array) -> Array:
        size = jnp.exp(-log_dispersion)
        return y * eta.mean - (y + size) * expected_softplus(eta, log_dispersion)

    def variance(self, mean: Array, trials: Any, log_dispersion: Array) -> Array:
        return mean + jnp.exp(log_dispersion) * mean**2

    def weight(self, eta: Array, trials: Any, log_dispersion: Array) -> Array:
        return jax.nn.sigmoid(eta + log_dispersion) * jnp.exp(-log_dispersion)

    def constant(self, y: Any, trials: Any) -> Any:
        return -_log_factorial(y)

    def normaliser(self, tally: Tally, log_dispersion: Array) -> Array:
        rising = _log_rising_ratio(jnp.asarray(tally.values), jnp.exp(-log_dispersion))
        return jnp.sum(rising * tally.frequency) + tally.constant

    def dispersion_information(self, y: Array, eta: Moments, log_dispersion: Array) -> Array:
        share = sigmoid(eta.log_mgf(1) + log_dispersion)
        heavy_tail = 1 + share * jnp.minimum(jax.nn.relu(eta.log_mgf(1) + log_dispersion) + 1, 8)
        return jnp.minimum(0.5 * share**2 * heavy_tail / (1 + jnp.exp(log_dispersion)), 0.7)

    def distribution(self, mean: np.ndarray, trials: Any, dispersion: float) -> Any:
        safe = np.maximum(dispersion, 1e-8 / np.maximum(mean, 1e-6))
        return _stats().nbinom(1 / safe, 1 / (1 + safe * mean))

    def sample(self, key: Array, mean: Array, trials: Any, dispersion: Any) -> Array:
        for_rate, for_count = jax.random.split(key)
        return jax.random.poisson(for_count, Gamma().sample(for_rate, mean, trials, dispersion))


class QuasiPoisson(Family):
    """Non-negative amounts with variance φ μ. Pearson's statistic estimates φ."""

    name = "quasipoisson"
    support = "nonnegative"
    dispersed = True
    scaled = True

    def expected(self, y: Array, trials: Any, eta: Moments, log_dispersion: Array) -> Array:
        half_deviance = xlogy(y, y) - y * eta.mean - y + jnp.exp(eta.log_mgf(1))
        return -half_deviance * jnp.exp(-log_dispersion)

    def variance(self, mean: Array, trials: Any, log_dispersion: Array) -> Array:
        return jnp.exp(log_dispersion) * mean

    def dispersion_score(self, y: Array, trials: Any, eta: Moments, log_dispersion: Array) -> Array:
        mean = jnp.maximum(self.mean(eta, trials), 1e-30)
        # Fitting shrinks the residuals, and the second term corrects for that.
        pearson = (y - mean) ** 2 / mean + mean * jnp.minimum(eta.variance, 1)
        return 0.5 * (pearson * jnp.exp(-log_dispersion) - 1)

    def quasi_likelihood(self, likelihood: Array) -> Array:
        return likelihood

    def distribution(self, mean: np.ndarray, trials: Any, dispersion: float) -> Any:
        """A quasi-likelihood has none; this negative binomial has the same two moments."""
        dispersion = max(dispersion, 1 + 1e-8)
        return _stats().nbinom(mean / (dispersion - 1), 1 / dispersion)

    def sample(self, key: Array, mean: Array, trials: Any, dispersion: Any) -> Array:
        return dispersion * jax.random.poisson(key, mean / dispersion)


class Binomial(Family):
    """Successes on the logit scale. The network's exposure is the number of trials."""

    name = "binomial"
    link = "logit"
    support = "trials"

    def expected(self, y: Array, trials: Any, eta: Moments, log_dispersion: Array) -> Array:
        return y * eta.mean - trials * expected_softplus(eta, 0.0)

    def mean(self, eta: Moments, trials: Any) -> Array:
        """The derivative of E softplus(η) in the mean of η is E sigmoid(η)."""
        shift = jnp.zeros_like(eta.mean)
        ones = jnp.ones_like(shift)
        chance = jax.jvp(lambda by: expected_softplus(eta, by), (shift,), (ones,))[1]
        return trials * jnp.clip(chance, 0, 1)

    def variance(self, mean: Array, trials: Any, log_dispersion: Array) -> Array:
        return mean * (1 - mean / jnp.maximum(trials, 1))

    def weight(self, eta: Array, trials: Any, log_dispersion: Array) -> Array:
        return trials * jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta)

    def constant(self, y: Any, trials: Any) -> Any:
        return _log_factorial(trials) - _log_factorial(y) - _log_factorial(trials - y)

    def distribution(self, mean: np.ndarray, trials: Any, dispersion: float) -> Any:
        chance = np.clip(mean / np.maximum(trials, 1), 1e-300, 1 - 1e-16)
        return _stats().binom(np.round(trials).astype(int), chance)

    def sample(self, key: Array, mean: Array, trials: Any, dispersion: Any) -> Array:
        return jax.random.binomial(key, trials, mean / trials)


class Bernoulli(Binomial):
    """Whether a tie is present, on the logit scale."""

    name = "bernoulli"
    support = "binary"


class Gaussian(Family):
    """Real values with mean η and variance φ."""

    name = "gaussian"
    link = "identity"
    support = "real"
    dispersed = True
    scaled = True

    def expected(self, y: Array, trials: Any, eta: Moments, log_dispersion: Array) -> Array:
        squares = (y - eta.mean) ** 2 + eta.variance
        return -0.5 * (
            squares * jnp.exp(-log_dispersion) + log_dispersion + np.log(2 * np.pi).item()
        )

    def mean(self, eta: Moments, trials: Any) -> Array:
        return eta.mean

    def variance(self, mean: Array, trials: Any, log_dispersion: Array) -> Array:
        return jnp.full_like(mean, jnp.exp(log_dispersion))

    def weight(self, eta: Array, trials: Any, log_dispersion: Array) -> Array:
        return jnp.full_like(eta, jnp.exp(-log_dispersion))

    def distribution(self, mean: np.ndarray, trials: Any, dispersion: float) -> Any:
        return _stats().norm(mean, np.sqrt(dispersion))

    def sample(self, key: Array, mean: Array, trials: Any, dispersion: Any) -> Array:
        return mean + jnp.sqrt(dispersion) * jax.random.normal(key, mean.shape)


class Gamma(Family):
    """Positive amounts with a log link and variance φ μ²."""

    name = "gamma"
    support = "positive"
    dispersed = True
    scaled = True
    log_dispersion_range = (-20.0, 10.0)

    def expected(self, y: Array, trials: Any, eta: Moments, log_dispersion: Array) -> Array:
        log_y = jnp.log(jnp.where(y > 0, y, 1))
        half_deviance = eta.mean - log_y + jnp.expm1(log_y + eta.log_mgf(-1))
        return -half_deviance * jnp.exp(-log_dispersion)

    def variance(self, mean: Array, trials: Any, log_dispersion: Array) -> Array:
        return jnp.exp(log_dispersion) * mean**2

    def weight(self, eta: Array, trials: Any, log_dispersion: Array) -> Array:
        return jnp.full_like(eta, jnp.exp(-log_dispersion))

    def constant(self, y: Any, trials: Any) -> Any:
        xp = namespace(y)
        return -xp.log(xp.where(y > 0, y, 1))

    def normaliser(self, tally: Tally, log_dispersion: Array) -> Array:
        shape = jnp.exp(-log_dispersion)
        each = -shape * (log_dispersion + 1) - gammaln(shape)
        return each * tally.frequency.sum() + tally.constant

    def dispersion_information(self, y: Array, eta: Moments, log_dispersion: Array) -> Array:
        return 0.5 + 0.5 * jax.nn.sigmoid(log_dispersion)

    def distribution(self, mean: np.ndarray, trials: Any, dispersion: float) -> Any:
        return _stats().gamma(1 / dispersion, scale=mean * dispersion)

    def sample(self, key: Array, mean: Array, trials: Any, dispersion: Any) -> Array:
        return mean * dispersion * jax.random.gamma(key, 1 / dispersion, mean.shape)


FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Poisson, NegativeBinomial, QuasiPoisson, Bernoulli, Binomial, Gaussian, Gamma)
}


def expected_softplus(eta: Moments, shift: Any) -> Array:
    """E log(1 + exp(η + shift)), by an exponentially tilted Jensen bound.

    For normal η, any a in [0, 1], and the Jensen gap s = log E exp(η) − E η, it is at most

        a² s + softplus(log E exp(η + shift) − 2 a s)

    and for any η that is right to second order. Here a is one Newton step from zero toward the
    minimum. The plain Jensen bound, a = 0, would give a cell with a large count as much information
    as a Poisson count has, and its nodes far too small a variance.
    """
    log_mean = eta.log_mgf(1) + shift
    if eta.certain:
        return softplus(log_mean)
    excess = eta.jensen_gap
    share = sigmoid(log_mean)
    tilt = share * reciprocal(1 + 2 * excess * share * (1 - share))
    return tilt**2 * excess + softplus(log_mean - 2 * tilt * excess)


def _log_rising_ratio(y: Array, size: Array) -> Array:
    """log Γ(y + r) − log Γ(r) − y log r, by Stirling's series at r + 8.

    Two calls of log Γ would cancel to nothing at the huge sizes that Poisson data lead to.
    """
    steps = jnp.arange(8, dtype=y.dtype)[:, None]
    far = size + 8

    def remainder(z: Array) -> Array:
        return (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * z**2)) / z**2) / z**2) / z

    stirling = (y + far - 0.5) * jnp.log1p(y / far) - y + remainder(y + far) - remainder(far)
    return stirling + y * jnp.log1p(8 / size) - jnp.log1p(y[None] / (size + steps)).sum(0)


def _log_factorial(y: Any) -> Any:
    if isinstance(y, jax.Array):
        return gammaln(y + 1)
    from scipy import special

    found = special.gammaln(y + 1)
    return found if found.ndim else float(found)  # which leaves float32 arrays as they are


def _stats() -> Any:
    from scipy import stats  # half a second that most fits never need

    return stats
