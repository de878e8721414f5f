"""The pieces that every method shares: the model, the posterior, and the E-step's interface."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lsrem_jax.engine.dynamics.activity import Activity, ActivityPosterior
from lsrem_jax.engine.dynamics.walks import Walk
from lsrem_jax.engine.model.covariance import Covariance, NodeCovariance, Snapshot
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.parameters import Effect, Free, Parameters
from lsrem_jax.engine.model.terms import Dyads, ModelTerm, Split
from lsrem_jax.engine.model.updates import Relief, Shift, Update
from lsrem_jax.engine.numerics import small
from lsrem_jax.engine.pairs.pairs import Data
from lsrem_jax.engine.search.anderson import Anderson
from lsrem_jax.engine.search.rules import Rule


class Predictor(NamedTuple):
    """Posterior mean and variance of the effects' part of the linear predictor.

    `activity` holds the (node, interval) mean and variance of each role. The effects of drawn pairs
    are left out, and `dyad_log_variance` is given if they are to be solved for.
    """

    mean: Split
    variance: Split
    activity: list[list[Array]]
    dyad_log_variance: AnyArray | None

    def ends(self) -> list[list[Array]]:
        """The sender's and the receiver's activity: the same if undirected, or else none."""
        return self.activity[:1] + self.activity[-1:]


class Forces(NamedTuple):
    """The gradient in each node's mean and lower covariance, and its cells' summed curvature."""

    mean: small.Vector
    cov: small.Matrix
    weight: Float[Array, "interval node"]


class Sums(NamedTuple):
    """Weighted sums over the observed cells.

    Attributes:
        likelihood: The expected log-likelihood, without the family's normaliser.
        magnitude: The size of the terms that were summed, which sets its rounding error.
        score: Its derivative in the linear predictor, summed by interval and, unless the
            predictor varies from cell to cell, by pair.
        weight: Its curvature, summed likewise.
        dispersion: Score and information of the log dispersion.
        forces: Its gradient in each node's moments, if the method asks for it.
        activity: Score and weight, summed by interval, role and node.
        unmet: The dyad effects of the drawn pairs.
    """

    likelihood: Float[Array, ""]
    magnitude: Float[Array, ""]
    score: Split
    weight: Split
    dispersion: tuple[Array, Array] | None
    forces: Forces | None
    activity: tuple[Array, ...] | None
    unmet: Effect | None


class Posterior(NamedTuple):
    """The result of an E-step.

    Attributes:
        mean, cov: Of the smoothed positions.
        last: The whole state in the last interval, from which forecasts and updates go on.
        log_weight: The method's own part of the objective; see `Method.objective`.
        state: The method's state that these belong to. It may have been pulled back to be valid.
        work: Whatever else the method's `advance` needs.
    """

    mean: Float[Array, "interval node dim"]
    cov: Covariance
    last: Snapshot
    log_weight: Float[Array, ""]
    state: Any
    work: Any


class Previous(NamedTuple):
    """The method's state and covariance at the last accepted point; zero before the first."""

    state: Any
    cov: Covariance


class Method(eqx.Module):
    """An E-step. To add one, subclass this or `filtering.Filter`."""

    name: ClassVar[str]
    #: How EM accepts, proposes and stops with this E-step.
    rule: ClassVar[Rule] = Anderson(1.0)
    #: `advance` needs the gradient of the expected log-likelihood in each node's moments.
    needs_forces: ClassVar[bool] = False
    #: Its posterior keeps nodes independent, so it can sample pairs, and needs a diagonal Σ.
    factorised: ClassVar[bool] = True

    @abc.abstractmethod
    def start(self, positions: AnyArray, information: AnyArray, walk: Walk) -> Any:
        """The method's state, from (p, d) positions and each node's (n, p) rough precision."""

    @abc.abstractmethod
    def resume(
        self, model: "Model", parameters: Parameters, mean: Array, cov: Covariance, sums: Sums
    ) -> Any:
        """The method's state, from any posterior and the sweep over it."""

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
        self,
        model: "Model",
        walk: Array,
        posterior: Posterior,
        sums: Sums,
        free: Free,
        relief: Relief,
    ) -> tuple[Update, Update, Shift | None]:
        """The steps for the method's own state and for Σ, and perhaps a shift of the former."""

    def objective(self, posterior: Posterior, likelihood: Array) -> Array:
        """The log marginal likelihood or a bound on it, given the expected log-likelihood."""
        return likelihood + posterior.log_weight

    def covariance(self, own: Float[np.ndarray, "interval node dim dim"]) -> Covariance:
        """That of independent nodes, in this method's layout."""
        return NodeCovariance(own)

    def bytes_needed(self, intervals: int, nodes: int, dim: int) -> int:
        """A generous estimate of the working memory of one E-step in float64."""
        return 8 * 60 * intervals * nodes * (dim + 1) ** 2


class Model(eqx.Module):
    """Data and choices: everything that stays the same while EM runs.

    Attributes:
        lengths: Of the intervals, relative to the typical one. Padding has length zero.
        present: False for a node that is only padding.
        origin: The law of the states one step before the first interval (x₀ and V₀), if the model
            continues from known ones. With None the method estimates it.
    """

    data: Data
    terms: tuple[ModelTerm, ...]
    activity: Activity | None
    family: Family
    distance: Distance
    walk: Walk
    method: Method
    lengths: Float[AnyArray, " interval"]
    present: Bool[AnyArray, " node"]
    origin: Snapshot | None
    dim: int = eqx.field(static=True)

    @property
    def with_momentum(self) -> bool:
        """Whether sampling, or the ridges that activity brings, replace the method's own rule."""
        return bool(self.data.pairs.drawn) or (self.activity is not None and self.method.factorised)

    def predictor(
        self, effects: tuple[Effect, ...], activity: ActivityPosterior | None = None
    ) -> Predictor:
        pairs, means, variances, log_variance = self.data.pairs, [], [], None
        within = self.activity.constants if self.activity and activity else ()
        for place, (term, effect) in enumerate(zip(self.terms, effects, strict=True)):
            moments = effect.mean, effect.variance
            if isinstance(term, Dyads) and pairs.drawn:
                moments = [jnp.pad(x, (0, pairs.drawn)) for x in moments]
                log_variance = effect.log_variance
            means.append(term.at(moments[0], pairs.cells))
            if term.penalised and place not in within:
                variances.append(term.squared().at(moments[1], pairs.cells))
        intervals, dtype = self.data.shape[0], self.lengths.dtype
        mean, variance = (Split.of(parts, intervals, dtype) for parts in (means, variances))
        return Predictor(
            mean, variance, [] if activity is None else activity.by_role(), log_variance
        )

    def step_covariance(self, walk: Array) -> Array:
        return self.walk.covariance(walk, self.data.nodes, self.dim)


class NoSpace(Method):
    """The E-step of a model with `dim=0`, which has nothing to infer."""

    name = "none"

    def start(self, positions: AnyArray, information: AnyArray, walk: Walk) -> None:
        return None

    def resume(
        self, model: Model, parameters: Parameters, mean: Array, cov: Covariance, sums: Sums
    ) -> None:
        return None

    def infer(
        self, model: Model, parameters: Parameters, predictor: Predictor, previous: Previous | None
    ) -> Posterior:
        mean = jnp.zeros((*model.data.shape, 0), model.lengths.dtype)
        cov = NodeCovariance(mean[..., None][..., :0])
        return Posterior(mean, cov, Snapshot(mean[-1], cov[-1:]), mean.sum(), None, None)

    def advance(
        self,
        model: Model,
        walk: Array,
        posterior: Posterior,
        sums: Sums,
        free: Free,
        relief: Relief,
    ) -> tuple[Update, Update, None]:
        return Update(None, None, None), Update(walk, None, None), None
