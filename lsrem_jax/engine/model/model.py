"""The pieces that every method shares: model, parameters, posterior, and the E-step's interface."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.dynamics.walks import Walk
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.terms import Split, Term
from lsrem_jax.engine.model.updates import Update
from lsrem_jax.engine.pairs.pairs import Cells

#: The spread of the first positions is estimated as if this many more coordinates had variance
#: one. It keeps a map without structure from shrinking to a point, from which none can return.
SPREAD_PRIOR_WEIGHT = 2.0


class Origin(NamedTuple):
    """The normal law of the positions one step before the first interval: x₀ and V₀."""

    mean: Float[Array, "node dim"]
    cov: Float[Array, "node dim dim"] | Float[Array, "state state"]


class Effect(NamedTuple):
    """The coefficients of one term. If it is penalised, their posterior is independent normal."""

    mean: Array
    information: Array | None = None
    log_variance: Float[Array, ""] | None = None

    @property
    def variance(self) -> Array:
        """Of each coefficient: one over the precisions of data and prior."""
        assert self.information is not None and self.log_variance is not None
        return 1 / (jnp.maximum(self.information, 0) + jnp.exp(-self.log_variance))


class Parameters(NamedTuple):
    """All that one EM iteration hands to the next. `latent` belongs to the method."""

    latent: Any
    effects: tuple[Effect, ...]
    walk: Array
    log_dispersion: Float[Array, ""]


class Predictor(NamedTuple):
    """Posterior mean and variance of the effects' part of the linear predictor."""

    mean: Split
    variance: Split


class Posterior(NamedTuple):
    """The result of an E-step.

    Attributes:
        mean: Smoothed positions.
        cov: Their covariance: joint for the filters, node by node for the variational smoother.
        log_weight: The method's own part of the objective; see `Method.objective`.
        state: The method's state that these belong to. It may have been pulled back to be valid.
        work: Whatever else the method's `advance` needs.
    """

    mean: Float[Array, "interval node dim"]
    cov: Float[Array, "interval node dim dim"] | Float[Array, "interval state state"]
    log_weight: Float[Array, ""]
    state: Any
    work: Any


class Previous(NamedTuple):
    """The method's state and covariance at the last accepted point; zero before the first."""

    state: Any
    cov: Array


class Method(eqx.Module):
    """An E-step. To add one, subclass this or `filtering.Filter`."""

    name: ClassVar[str]
    #: Covariances span all nodes. Such a method needs dense responses, and allows any Σ.
    joint: ClassVar[bool] = False
    #: A short enough step always raises the objective.
    monotone: ClassVar[bool] = True
    #: `advance` needs the gradient of the expected log-likelihood in each node's moments.
    needs_forces: ClassVar[bool] = False
    #: The longest fraction of an EM step that is taken.
    pace: ClassVar[float] = 1.0

    @abc.abstractmethod
    def start(self, positions: Any, information: Any) -> Any:
        """The method's state, from (p, d) positions and each node's (n, p) rough precision."""

    @abc.abstractmethod
    def infer(
        self,
        model: "Model",
        parameters: Parameters,
        predictor: Predictor,
        previous: Previous | None,
    ) -> Posterior:
        """The posterior of the positions. Without `previous` it is differentiable."""

    @abc.abstractmethod
    def advance(
        self, model: "Model", walk: Array, posterior: Posterior, forces: Any, boldness: Array
    ) -> tuple[Update, Update]:
        """The steps for the method's own state and for Σ, which takes the share `boldness`."""

    def objective(self, posterior: Posterior, likelihood: Array) -> Array:
        """The log marginal likelihood or a bound on it, given the expected log-likelihood."""
        return likelihood + posterior.log_weight

    def bytes_needed(self, intervals: int, nodes: int, dim: int) -> int:
        """A generous estimate of the working memory of one E-step in float64."""
        return 8 * 60 * intervals * nodes * (dim + 1) ** 2


class Model(eqx.Module):
    """Data and choices: everything that stays the same while EM runs.

    `lengths` scale the variance of the step into each interval. `origin` is given when the model
    continues from known positions, and None when the method is to estimate it.
    """

    cells: Cells
    terms: tuple[Term, ...]
    family: Family
    distance: Distance
    walk: Walk
    method: Method
    lengths: Float[Array, " interval"]
    origin: Origin | None
    dim: int = eqx.field(static=True)
    #: Whether the variances and the dispersion are estimated, or stay at their first values.
    learns_variances: bool = eqx.field(static=True, default=True)

    def predictor(self, effects: tuple[Effect, ...]) -> Predictor:
        pairs = list(zip(self.terms, effects, strict=True))
        means = (term.predict(effect.mean) for term, effect in pairs)
        variances = (
            term.squared().predict(effect.variance) for term, effect in pairs if term.penalised
        )
        intervals, dtype = self.cells.shape[0], self.lengths.dtype
        return Predictor(Split.of(means, intervals, dtype), Split.of(variances, intervals, dtype))

    def step_covariance(self, walk: Array) -> Array:
        return self.walk.covariance(walk, self.cells.shape[1], self.dim)


class NoSpace(Method):
    """The E-step of a model with `dim=0`, which has nothing to infer."""

    name = "none"

    def start(self, positions: Any, information: Any) -> None:
        return None

    def infer(
        self, model: Model, parameters: Parameters, predictor: Predictor, previous: Previous | None
    ) -> Posterior:
        mean = jnp.zeros((*model.cells.shape, 0), model.lengths.dtype)
        return Posterior(mean, mean[..., None][..., :0], mean.sum(), None, None)

    def advance(
        self, model: Model, walk: Array, posterior: Posterior, forces: Any, boldness: Array
    ) -> tuple[Update, Update]:
        return Update(None, None, None), Update(walk, None, None)
