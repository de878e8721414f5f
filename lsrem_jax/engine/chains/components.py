"""Components: the parts of the linear predictor, each with a normal prior and posterior.

A component supplies its part of the predictor, its prior and its preconditioner. The ELBO and the
Newton step treat all components alike. To add one, subclass `Component`.

Throughout, K is a component's prior covariance and Λ the diagonal precision of its sites, so its
posterior precision is K⁻¹ + Λ. The `dual` of a vector m is K⁻¹ m, as in kernel regression. It is
carried beside m, because K may be singular.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from lsrem_jax.engine.chains.chain import Chain, Filtered
from lsrem_jax.engine.chains.innovations import from_prediction_errors
from lsrem_jax.engine.model.indexing import AnyArray, Table
from lsrem_jax.engine.model.parameters import LEAST_LOG_VARIANCE, Effect, Sites
from lsrem_jax.engine.model.terms import Dyads, ModelTerm
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.numerics.logarithms import log
from lsrem_jax.engine.numerics.matrices import namespace
from lsrem_jax.engine.pairs.sweep import Likelihood
from lsrem_jax.engine.pairs.tiles import Pairs, PredictorParts


class Preconditioner(NamedTuple):
    """One component's preconditioner, with a diagonal Λ in place of the likelihood's curvature.

    Attributes:
        apply: Maps a residual r to z = (K⁻¹ + Λ)⁻¹ r and K⁻¹ z.
        rise: Those two for r = Λ 1. This z is the vector of ones, shrunk by the prior.
    """

    apply: Callable[[Array], tuple[Array, Array]]
    rise: tuple[Array, Array]


class IndependentFactor(NamedTuple):
    """The posterior precision K⁻¹ + Λ of independent entries. A `prior` of None is flat."""

    precision: AnyArray
    prior: AnyArray | None

    def solve(self, shift: AnyArray) -> Any:
        return shift / self.precision if self.prior is None else self.variance() * shift

    def variance(self) -> Any:
        if self.prior is None:
            return 0 * self.precision
        return self.prior / (1 + self.prior * self.precision)

    def log_determinant(self) -> Any:
        """log det(I + K Λ)."""
        return 0.0 if self.prior is None else log(1 + self.prior * self.precision).sum()

    def predictions(self, shift: AnyArray) -> tuple[Any, Any]:
        """Each entry's mean and variance given those before it."""
        return 0 * shift, self.prior


class ChainFactor(NamedTuple):
    """The posterior precision K⁻¹ + Λ of chains of scalars, with arrays (row, interval, node)."""

    filtered: Filtered

    def solve(self, shift: AnyArray) -> Any:
        return self.filtered.values(shift[None, None])[0, 0]

    def variance(self) -> Any:
        return self.filtered.covariances()[0, 0]

    def log_determinant(self) -> Any:
        """log det(I + K Λ), or NaN unless K⁻¹ + Λ is positive definite.

        The determinant has a factor for each interval. Where one is negative, an eigenvalue has
        crossed zero: downward if that interval's precision is negative, and else back up.
        """
        precision = self.filtered.precision[0, 0]
        factors = 1 + precision * self._predicted()
        crossings = jnp.where(factors < 0, jnp.sign(precision), 0).sum(-2, keepdims=True)
        return jnp.where(crossings == 0, log(jnp.abs(factors)), jnp.nan).sum()

    def predictions(self, shift: AnyArray) -> tuple[Any, Any]:
        return self.filtered.predictions(shift[None, None])[0, 0], self._predicted()

    def _predicted(self) -> Any:
        passing = self.filtered.chain.passing
        return self.filtered.predicted[0, 0] + (0 if passing is None else passing[0, 0])


Factor = IndependentFactor | ChainFactor


class Posterior(NamedTuple):
    """The posterior of one component, less any part that is held fixed.

    Attributes:
        dual: K⁻¹ times the mean.
        states: For a chain, the means of its states, as (entry, row, interval, node).
        variance_change: If the sites may be negative, the derivative of the variances in each
            result of `by_chain`.
    """

    mean: Array
    variance: Array
    dual: Array
    factor: Any
    states: Any = None
    variance_change: tuple[Array, ...] = ()


class Component(eqx.Module):
    """A part of the model, whose posterior is its prior times a site for each value.

    Attributes:
        learns: Whether the prior's scales (variances and correlation times) are estimated.
        held: Whether all of it is held fixed.
    """

    learns: Bool[AnyArray, ""]
    held: bool = eqx.field(static=True)
    #: Whether the precision of its sites may be negative.
    signed: ClassVar[bool] = False

    @abc.abstractmethod
    def posterior(self, sites: Sites) -> Posterior: ...

    @abc.abstractmethod
    def predictor_parts(
        self, mean: Any, variance: Any, pairs: Pairs
    ) -> tuple[PredictorParts, PredictorParts]:
        """What it adds to the mean and to the variance of the linear predictor."""

    @abc.abstractmethod
    def estimate(self, sites: Sites, posterior: Posterior) -> Any:
        """What the results need."""

    @abc.abstractmethod
    def scoring(self, logs: list, sites: Sites) -> tuple[list, list]:
        """The score and information matrix of the sites' marginal likelihood, in `logs`.

        `logs` come from `by_chain`. The results may be left unsummed along axes where `logs` are
        broadcast.
        """

    def of_unmet(self, log_scales: Any) -> tuple[Any, Any]:
        """For the pairs' own effects: the prior of a pair without events, which is not stored.

        It returns the log variance of the constant, and the variance of the drift. Either may be
        None.
        """
        return log_scales, None

    def by_chain(self, log_scales: Any) -> list[Any]:
        """The logs of the prior's parameters, each broadcastable to the component's values."""
        return [] if log_scales is None else [log_scales[None]]

    def limits(self, log_scales: Any) -> tuple[Any, Any]:
        """The least and the greatest `log_scales`."""
        return LEAST_LOG_VARIANCE, np.inf

    def log_hyperprior(self, log_scales: Any) -> Any:
        return 0.0

    def timing(self, mean: Array) -> tuple[Array, Array, Array] | None:
        """Any log-likelihood of event times given the counts, with its gradient and curvature."""
        return None

    def free(self, step: Array) -> Array:
        """`step`, with zeros for the entries that are held fixed."""
        return step

    def radius(self, unit: Array) -> Array:
        """The trust radius, given the size of an ordinary change in the linear predictor."""
        return TUNING.trust_radius * unit

    def valid_precision(self, precision: Array) -> Array:
        """A site precision that is valid for this component: positive, unless it is `signed`."""
        tiny = jnp.finfo(precision.dtype).tiny ** 0.5
        return precision if self.signed else jnp.maximum(precision, tiny)

    def diagonal(self, target: Array, weight: Array, unit: Array) -> Array:
        """A positive approximation of the diagonal of the likelihood's curvature in the means."""
        return target

    def variance_curvature(self, weight: Array, variance: Array, unit: Array) -> Array:
        """Minus twice the likelihood's second derivative in a variance, roughly.

        `weight` is the summed curvature of the entry's cells in their linear predictor.
        """
        return weight / (2 * unit**2)

    def objective_term(self, sites: Sites, posterior: Posterior) -> Array:
        """Its term in the ELBO: log hyperprior − KL(posterior ‖ prior), plus any `timing`."""
        mean, variance, dual, factor = posterior[:4]
        spread = factor.log_determinant() - jnp.sum(sites.precision * variance)
        divergence = 0.5 * (jnp.sum(mean * dual) + mean.size // variance.size * spread)
        timing = self.timing(mean)
        return self.log_hyperprior(sites.log_scales) - divergence + (timing[0] if timing else 0)


class Factored(Component):
    """A component whose means are found by conjugate gradients, preconditioned by its factor."""

    @abc.abstractmethod
    def factor(self, logs: Any, precision: AnyArray, jumps: Any = None) -> Factor:
        """K⁻¹ + Λ, for the prior that these results of `by_chain` give."""

    @abc.abstractmethod
    def preconditioner(
        self, factor: Factor, precision: Array, persistent: Array, shift: Array
    ) -> tuple[Array, Preconditioner]:
        """factor.solve(shift), and the preconditioner made from the `factor` for this `precision`.

        `persistent` is the curvature for a change that is constant over time. It is less than
        `precision`, since the dyad effects absorb a part of such a change.
        """

    def constant(self, model: Likelihood) -> int | None:
        """What adding one to a whole row of values adds to a cell, or None if that differs."""
        return None

    def posterior(self, sites: Sites) -> Posterior:
        factor = self.factor(self.by_chain(sites.log_scales), sites.precision)
        mean = factor.solve(sites.shift)
        return Posterior(mean, factor.variance(), sites.shift - sites.precision * mean, factor)

    def scoring(self, logs: list, sites: Sites) -> tuple[list, list]:
        def predictions(moved: list) -> tuple[Array, Array]:
            return self.factor(moved, sites.precision, sites.jumps).predictions(sites.shift)

        return from_prediction_errors(predictions, logs, sites)


class Coefficients(Factored):
    """A term's coefficients. Their prior is independent normal if it is penalised, else flat."""

    term: ModelTerm
    movable: Bool[AnyArray, " coefficient"]

    def constant(self, model: Likelihood) -> int | None:
        return self.term.constant if self.term.penalised else None

    def factor(self, logs: Any, precision: AnyArray, jumps: Any = None) -> Factor:
        return IndependentFactor(precision, namespace(precision).exp(logs[0]) if logs else None)

    def predictor_parts(
        self, mean: Any, variance: Any, pairs: Pairs
    ) -> tuple[PredictorParts, PredictorParts]:
        if isinstance(self.term, Dyads):
            return PredictorParts(dyad=mean[:, None]), PredictorParts(dyad=variance[:, None])
        squared = self.term.linearised(mean).squared()
        return _as_shares(self.term.table(mean, pairs)), _as_shares(squared.table(variance, pairs))

    def estimate(self, sites: Sites, posterior: Posterior) -> Effect:
        if not self.term.penalised:
            return Effect(posterior.mean)
        return Effect(posterior.mean, sites.precision, sites.log_scales)

    def sites(self, mean: AnyArray, precision: AnyArray, log_variance: Any) -> Sites:
        """The sites whose posterior has this mean."""
        prior = 0 if log_variance is None else namespace(mean).exp(-log_variance)
        return Sites(precision, mean * (precision + prior), log_variance)

    def preconditioner(
        self, factor: Factor, precision: Array, persistent: Array, shift: Array
    ) -> tuple[Array, Preconditioner]:
        assert isinstance(factor, IndependentFactor)
        start = factor.solve(shift)
        own = TUNING.term_share * (precision if self.term.varies_in_time else persistent)

        def apply(residual: Array) -> tuple[Array, Array]:
            step = factor._replace(precision=own).solve(self.free(residual))
            return step, 0 * step if factor.prior is None else step / factor.prior

        return start, Preconditioner(apply, apply(own))

    def timing(self, mean: Array) -> tuple[Array, Array, Array] | None:
        return self.term.timing(mean)

    def free(self, step: Array) -> Array:
        return jnp.where(self.movable, step, 0)


def _as_shares(table: Table) -> PredictorParts:
    if table.by == "pair":
        return PredictorParts(pair=table.values)
    values = table.values.T
    sender, receiver = table.by != "receiver", table.by in ("receiver", "node")
    return PredictorParts(None, values if sender else None, values if receiver else None)


class ChainComponent(Factored):
    """A chain for each node and row, with values (row, interval, node)."""

    @abc.abstractmethod
    def chain(self, logs: Any, jumps: Any = None) -> Chain: ...

    def factor(self, logs: Any, precision: AnyArray, jumps: Any = None) -> ChainFactor:
        return ChainFactor(self.chain(logs, jumps).filtered(precision[None, None]))

    def posterior(self, sites: Sites) -> Posterior:
        logs = self.by_chain(sites.log_scales)

        def moved(by: Array) -> tuple[Array, Posterior]:
            factor = self.factor([*map(jnp.add, logs, by)], sites.precision, sites.jumps)
            states, mean, variance = factor.filtered.smoothed(sites.shift[None, None], True)
            dual = sites.shift - sites.precision * mean[0, 0]
            return variance[0, 0], Posterior(mean[0, 0], variance[0, 0], dual, factor, states[:, 0])

        zero = jnp.zeros(len(logs), sites.shift.dtype)
        if not self.signed:
            return moved(zero)[1]
        slopes, posterior = jax.jacfwd(moved, has_aux=True)(zero)
        return posterior._replace(variance_change=jnp.unstack(slopes, axis=-1))

    def objective_term(self, sites: Sites, posterior: Posterior) -> Array:
        """In float32, m' p for the dual p is replaced by the equal 2 m' p − p' K p.

        p is a small difference of large terms. Its rounding error enters the first form in first
        order, but the second only in second order.
        """
        found, dual = super().objective_term(sites, posterior), posterior.dual
        if dual.dtype.itemsize == 8:
            return found
        prior = posterior.factor.filtered.chain
        return found - 0.5 * (jnp.sum(posterior.mean * dual) - prior.variance_of(dual[None, None]))

    def sites(
        self, mean: np.ndarray, precision: np.ndarray, log_scales: Any, jumps: Any = None
    ) -> Sites:
        """The sites whose posterior mean is as near to `mean` as the prior allows, in NumPy."""
        if not mean.any():
            return Sites(precision, mean, log_scales, jumps)
        large = 1e4 * (np.abs(precision) + np.abs(precision).mean() + 1e-9)
        nearest = self.factor(self.by_chain(log_scales), large, jumps).solve(large * mean)
        return Sites(precision, large * (mean - nearest) + precision * nearest, log_scales, jumps)

    def preconditioner(
        self, factor: Factor, precision: Array, persistent: Array, shift: Array
    ) -> tuple[Array, Preconditioner]:
        """A constant change's lower curvature is a term of rank one (Sherman–Morrison)."""
        start, rise = jax.vmap(factor.solve)(jnp.stack(jnp.broadcast_arrays(shift, precision)))
        rise, total = rise[: len(precision)], precision.sum(1, keepdims=True)
        taken = 1 - persistent.sum(1, keepdims=True) / total
        left = total - taken * jnp.sum(precision * rise, 1, keepdims=True)
        left = jnp.maximum(left, 1e-6 * total)
        scale, kept = rise * taken / left, (1 - taken) * total / left

        def apply(residual: Array) -> tuple[Array, Array]:
            if persistent is not precision:
                residual += precision * jnp.sum(scale * residual, 1, keepdims=True)
            step = factor.solve(residual)
            return step, residual - precision * step

        return start, Preconditioner(apply, (kept * rise, kept * precision * (1 - rise)))
