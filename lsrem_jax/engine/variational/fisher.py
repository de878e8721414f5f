"""The Fisher information of the coefficients and the nodes' states together, as an operator."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lsrem_jax.engine.em.model import Model
from lsrem_jax.engine.numerics.conjugate import conjugate_gradients
from lsrem_jax.engine.numerics.matrices import product
from lsrem_jax.engine.pairs.sweep import Predictor
from lsrem_jax.engine.pairs.tiles import PredictorParts
from lsrem_jax.engine.variational.curvature import Curvature

MAX_STEPS = 2000


class FisherSystem(NamedTuple):
    """The information matrix. Its unknowns are the flat coefficients, less dyads, and the states.

    Attributes:
        means: The coefficients of each term.
        prior: The prior precision of each coefficient.
        inverse: 1 / (information + prior precision) of each dyad effect.
    """

    model: Model
    predictor: Predictor
    weight: Array
    means: dict[str, Array]
    prior: Array
    inverse: Array | None

    def times(self, effects: Array, states: Array | None, gradient: Any = None) -> tuple:
        """The product, without the states' prior precision, and the move of the dyad effects."""
        model, (intervals, nodes) = self.model, self.model.data.shape
        edges = np.cumsum([x.size for x in self.means.values()])[:-1]
        on_terms = jax.linearize(lambda x: model.predictor_parts(x, x)[0], self.means)[1]

        def predictor_parts(effects: Array, states: Array | None) -> PredictorParts:
            found = on_terms(dict(zip(self.means, jnp.split(effects, edges), strict=True)))
            if states is None:
                return found
            width = states.size // (intervals * nodes)
            rows = states.reshape(-1, width, intervals, states.shape[-1])
            rows = rows.transpose(1, 2, 3, 0).reshape(-1, intervals, nodes)
            dim = 0 if (position := self.predictor.mean.position) is None else len(position)
            levels = (rows[dim], rows[-1]) if len(rows) > dim else ()
            return found.plus(PredictorParts(rows[:dim] if dim else None, *levels))

        direction, pull_back = jax.vjp(predictor_parts, effects, states)
        curvature = Curvature(model, self.predictor, (self.weight,))
        decrease = curvature.times(direction, None, self.inverse, gradient)
        pushed, on_states = pull_back(decrease._replace(dyad=None))
        for (name, mean), stop in zip(self.means.items(), [*edges, len(effects)], strict=True):
            if timing := model.components[name].timing(mean):
                rows = slice(stop - mean.size, stop)
                pushed = pushed.at[rows].add(timing[2] @ effects[rows])
        return (pushed + self.prior * effects, on_states), decrease.dyad


def solve_fisher(system: Any, solver: tuple, right: tuple) -> tuple:
    """The unknowns, K⁻¹ times the states, the dyad effects, the residual and the steps taken.

    `system` is a `FisherSystem`, or has its `times` and `inverse`.
    """
    filtered, core, inverse, diagonal, tolerance = solver

    def precondition(residual: tuple) -> tuple:
        effects, rhs = residual
        effects = (effects / diagonal).at[core].set(inverse @ effects[core])
        if filtered is None:
            return (effects, None), (0 * effects, None)
        states = filtered.values(rhs)
        return (effects, states), (0 * effects, rhs - product(filtered.precision, states))

    zero = None if system.inverse is None else 0 * system.inverse
    found = conjugate_gradients(
        lambda x: system.times(*x), precondition, right, tolerance, MAX_STEPS, response=zero
    )
    return found.value, found.dual[1], found.response, found.residual, found.steps
