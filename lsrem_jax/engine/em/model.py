"""The model that every method fits, its evidence lower bound, and the interface of a method."""

import abc
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from lsrem_jax.engine.chains.components import Component, Posterior
from lsrem_jax.engine.chains.positions import Positions
from lsrem_jax.engine.em.state import Best, Control, State, Status
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.parameters import Parameters
from lsrem_jax.engine.pairs.sweep import Likelihood, Predictor, SweepResult
from lsrem_jax.engine.pairs.tiles import PredictorParts

#: The keys of four components. The others are terms, whose keys come from `term_name`. The
#: component under `DYADS` is a `Drift` if the model has one, and else the constant dyad effects.
POSITIONS, ACTIVITY, PRESENCE, DYADS = "positions", "activity", "presence", "dyads"
Flag = Bool[Array, ""]


def term_name(place: int) -> str:
    return f"term {place}"


INTERCEPT = term_name(0)


class Point(NamedTuple):
    """The model at some parameters.

    Attributes:
        summary: What is kept if the point is accepted.
        work: Whatever else the method needs for its next step.
    """

    summary: Best
    posteriors: dict[str, Posterior]
    predictor: Predictor
    sums: SweepResult
    work: Any = None


class Model(Likelihood):
    """Data and choices: everything that stays the same during a fit.

    Attributes:
        learns_dispersion: False if the dispersion is held fixed.
        unit: The size of an ordinary change in the linear predictor: the standard deviation of the
            responses under the identity link, and else one.
    """

    components: dict[str, Component]
    method: "Method"
    learns_dispersion: Bool[AnyArray, ""]
    unit: Any

    @property
    def positions(self) -> Positions:
        positions = self.components[POSITIONS]
        assert isinstance(positions, Positions)
        return positions

    def predictor_parts(
        self, means: dict[str, Any], variances: dict[str, Any]
    ) -> tuple[PredictorParts, PredictorParts]:
        """What the named components together add to the predictor's mean and to its variance."""
        zero = jnp.zeros(self.data.shape, self.unit.dtype)
        parts = [(PredictorParts(None, zero, zero),) * 2]
        parts += [
            self.components[x].predictor_parts(means[x], variances[x], self.data.pairs)
            for x in means
        ]
        mean, variance = (
            functools.reduce(PredictorParts.plus, x) for x in zip(*parts, strict=True)
        )
        return mean, variance

    def linearised(self, posteriors: dict[str, Posterior]) -> tuple[Callable, Callable]:
        """The Jacobians of `predictor_parts` in the means and in the variances, as functions."""
        means, variances = moments_of(posteriors)
        return (
            jax.linearize(lambda x: self.predictor_parts(x, variances)[0], means)[1],
            jax.linearize(lambda x: self.predictor_parts(means, x)[1], variances)[1],
        )

    def predictor(self, parameters: Parameters) -> tuple[dict[str, Posterior], Predictor]:
        sites = parameters.sites
        posteriors = {name: self.components[name].posterior(x) for name, x in sites.items()}
        unmet = self.components[DYADS].of_unmet(sites[DYADS].log_scales) if DYADS in sites else ()
        return posteriors, Predictor(*self.predictor_parts(*moments_of(posteriors)), None, *unmet)

    def summary(
        self, parameters: Parameters, posteriors: dict, sums: SweepResult, fitted: Array
    ) -> Best:
        """The objective is `fitted`, the cells' log-likelihood, plus each `objective_term`."""
        log_dispersion = jnp.asarray(parameters.log_dispersion)
        objective = normaliser = self.family.normaliser(self.data.tally, log_dispersion)
        estimates, freedom = {}, 0.0
        for name, found in posteriors.items():
            component, sites = self.components[name], parameters.sites[name]
            objective += component.objective_term(sites, found)
            estimates[name] = component.estimate(sites, found)
            copies = found.mean.size // found.variance.size
            freedom += (
                (name not in (DYADS, PRESENCE)) * copies * jnp.sum(sites.precision * found.variance)
            )
        size = jnp.abs(normaliser) + jnp.abs(self.data.tally.constant)
        rounding = sums.rounding + 4 * jnp.finfo(size.dtype).eps * size
        quasi = self.family.quasi_likelihood(sums.likelihood)
        return Best(
            parameters, objective + fitted, rounding, quasi, jnp.asarray(freedom), estimates
        )


def moments_of(posteriors: dict[str, Posterior]) -> tuple[dict[str, Array], dict[str, Array]]:
    means = {name: x.mean for name, x in posteriors.items()}
    return means, {name: x.variance for name, x in posteriors.items()}


class Task(NamedTuple):
    """All the arrays of one fit. The leaves are NumPy arrays until the engine takes them."""

    model: Model
    parameters: Parameters
    control: Control


class Decision(NamedTuple):
    """Whether a trial is accepted, the next trial and solver state, and a flag for each status."""

    accepted: Flag
    trial: Parameters
    search: Any
    endings: dict[Status, Any]


class Method(eqx.Module):
    """A way to fit. To add one, subclass this or `filtering.Filter`."""

    name: ClassVar[str]
    #: Whether nodes are independent in its posterior. If so it can use tiles, and needs a diagonal
    #: Σ.
    factorised: ClassVar[bool] = True

    @abc.abstractmethod
    def evaluate(self, model: Model, parameters: Parameters) -> Point:
        """The posterior, the objective and its derivatives, by one sweep."""

    @abc.abstractmethod
    def search(self, task: Task, xp: ModuleType) -> Any:
        """The method's first solver state, in arrays of the library `xp`."""

    @abc.abstractmethod
    def move(
        self, task: Task, state: State, point: Point, gain: Array, tolerance: Array
    ) -> Decision:
        """Judge the trial at `point`, whose objective is the best one plus `gain`, and step on."""

    def bytes_needed(self, intervals: int, nodes: int, dim: int) -> int:
        """A generous estimate of the working memory for the nodes' states, in float64."""
        return 8 * 80 * intervals * nodes * (dim + 2)
