"""The covariances of a working model at some variances: products, draws and solves."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lsrem_jax.engine.variational.working import WorkingSystem, weighted_residuals
from lsrem_jax.results.fitted_values import FittedValues
from lsrem_jax.results.uncertainty.information import (
    Information,
    columns_at_once,
    over_columns,
    warn_unless_converged,
)
from lsrem_jax.results.uncertainty.pair_effects import (
    pairs_prior,
)
from lsrem_jax.results.uncertainty.states import States
from lsrem_jax.results.uncertainty.working_model import (
    ACTIVITY_MEMORY,
    DISPERSION,
    DRIFT_MEMORY,
    OPPOSED,
    Linearisation,
    WorkingModel,
)


class Vectors(NamedTuple):
    """Columns with an entry for each coefficient, state and cell. The column axis is last.

    They hold the parts x and u + e of working responses J x + u + e, or other vectors of that
    shape.

    Attributes:
        effects: (coefficient, column).
        states: (interval, node, state, column).
        cells: (interval, direction, pair, column).
    """

    effects: np.ndarray
    states: np.ndarray
    cells: np.ndarray

    @classmethod
    def joined(cls, parts: "list[Vectors]") -> "Vectors":
        return cls._make(np.concatenate(x, -1) for x in zip(*parts, strict=True))


class Covariances:
    """The covariances of the working model at some values of its parameters."""

    def __init__(self, model: WorkingModel, values: dict[str, float]) -> None:
        self.model, self.fitted = model, _having(model.fitted, values)
        self.states = States(self.fitted, model.totals, jumps_known=True).smallest
        self.pairs = pairs_prior(self.fitted)
        self.dispersion = values[DISPERSION]
        effects = (self.fitted.outcome.effects[k] for k in model.terms)
        self.effects = np.concatenate(
            [
                0 * x.mean + (0 if x.log_variance is None else np.exp(x.log_variance))
                for x in effects
            ]
        )

    @cached_property
    def linear(self) -> Linearisation:
        return self.model.linearised(self.dispersion)

    def observed_residuals(self) -> Vectors:
        """`weighted_residuals` of the data's working response."""
        model, (weight, score, extra_gradient) = self.model, self.linear[:3]
        effects, states = (
            np.concatenate(model.system.means),
            States(model.fitted, model.totals).mean,
        )
        parts = effects, states, model.own_effects + score / weight
        return self.weighted_residuals(Vectors._make(x[..., None] for x in parts), extra_gradient)

    def dot(self, left: Vectors, right: Vectors) -> np.ndarray:
        """The inner product of each column of `left` with the same column of `right`."""
        cells = np.einsum("kdpc,kdpc,p->c", left.cells, right.cells, self.model.copies)
        return (left.effects * right.effects).sum(0) + (left[1] * right[1]).sum((0, 1, 2)) + cells

    def times(self, vectors: Vectors) -> Vectors:
        """Multiply by the prior covariance of x and u. The covariance of e is left out."""
        states, cells, blocks = vectors.states, 0 * vectors.cells, self.states
        if states.size:
            states = blocks.by_node(blocks.prior.times(blocks.by_block(states)))
        if self.pairs is not None:
            cells = self.pairs.times(vectors.cells.reshape(*cells.shape[:2], -1))
        effects = self.effects[:, None] * vectors.effects
        return Vectors(effects, states, cells.reshape(vectors.cells.shape))

    def simulated(self, count: int, rng: np.random.Generator) -> Vectors:
        blocks, shape = self.states, (*self.linear.weight.shape, count)
        states = np.zeros((*blocks.shape, count))
        if states.size:
            states = blocks.by_node(blocks.prior.simulate(blocks.by_block(states).shape, rng))
        cells = rng.normal(size=shape) / np.sqrt(self.linear.weight)[..., None]
        if self.pairs is not None:
            cells += self.pairs.simulate((*shape[:2], shape[2] * count), rng).reshape(shape)
        effects = np.sqrt(self.effects)[:, None] * rng.normal(size=(len(self.effects), count))
        return Vectors(effects, states, cells)

    def weighted_residuals(self, responses: Vectors, extra_gradient: Any = 0) -> Vectors:
        """J' P z for the effects and the states, and P z for the cells."""
        effects, cells = (np.moveaxis(x, -1, 0) for x in (responses.effects, responses.cells))
        both = responses.states, extra_gradient + 0 * responses.states
        states, extra_gradient = (
            np.moveaxis(self.states.by_block(x), 1, 0)[:, :, None] for x in both
        )
        columns = (
            (effects, states, cells, extra_gradient)
            if states.size
            else (effects, None, cells, None)
        )
        size = self.linear.weight.size
        found, steps = over_columns(
            weighted_residuals, self._solver, columns, columns_at_once(size), size
        )
        warn_unless_converged(steps)
        states = states if found[1] is None else found[1]
        states = self.states.by_node(np.moveaxis(states[:, :, 0], 0, 1))
        return Vectors(found[0].T, states, np.moveaxis(found[2], 0, -1))

    @cached_property
    def _solver(self) -> tuple[WorkingSystem, tuple]:
        weight = self.linear.weight
        pairs = self.pairs and self.pairs.filtered(weight)._replace(information=None)
        prior = (self.effects > 0) / np.maximum(self.effects, 1e-300)
        system = self.model.system._replace(weight=weight, pairs=pairs, prior=prior)
        return system, Information(self.states).solver(1e-8)


def _having(fitted: FittedValues, values: dict[str, float]) -> FittedValues:
    """The fitted values with these parameters, which are named as in `WorkingModel.em_values`."""
    totals = values | {x: values[x] + values[y] for x, y in OPPOSED.items() if y in values}
    outcome, logs = fitted.outcome, {name: np.log(x) for name, x in totals.items()}
    names = [block.name for block in fitted.problem.blocks] + [""]
    new: dict[str, Any] = {}
    new["effects"] = tuple(
        effect if effect.log_variance is None else effect._replace(log_variance=logs[name])
        for name, effect in zip(names, outcome.effects, strict=False)
    )
    if "step" in values:
        new["step_cov"] = values["step"] / fitted.step_variances.mean() * outcome.step_cov
    if outcome.excursions is not None:
        new["excursions"] = outcome.excursions._replace(variance=values["excursion"])
    if outcome.activity is not None:
        variances = np.reshape([logs[x] for x in values if x.startswith("activity (")], (2, -1))
        prior: dict[str, Any] = {"log_variances": variances, "log_memory": logs[ACTIVITY_MEMORY]}
        new["activity"] = outcome.activity._replace(**prior)
    if outcome.drift is not None:
        prior = {"log_variance": logs["drift"], "log_memory": logs[DRIFT_MEMORY]}
        if OPPOSED["drift"] in values:
            prior["correlations"] = np.array(
                [2 * values.get(x, 1) / totals.get(x, 2) - 1 for x in OPPOSED]
            )
        new["drift"] = outcome.drift._replace(**prior, passing=values.get("drift (passing)", 0.0))
    return fitted.having(**new)
