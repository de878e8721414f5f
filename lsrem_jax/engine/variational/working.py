"""The working model of a fit: linear in all effects and states, with normal errors.

Its response is z = J x + u + e, for the coefficients and the nodes' states x, the pairs' own
effects u, and errors e whose precision is the Fisher weight. The intervals of the variances use it.
Unlike `FisherSystem`, it eliminates the pairs' chains exactly, and takes a response for each cell.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsrem_jax.engine.chains.pair_chain import PairFilter
from lsrem_jax.engine.model.indexing import AnyArray, Cells
from lsrem_jax.engine.model.terms import ModelTerm
from lsrem_jax.engine.variational.fisher import solve_fisher

ByCell = Float[AnyArray, "interval direction pair"]


class WorkingSystem(NamedTuple):
    """Its unknowns are the flat coefficients, and the states in the layout of their chain.

    Attributes:
        cells: The pairs in one direction, and then in the other if there are two.
        terms, means: The terms of those cells, without the dyads. Only the means' sizes are used.
        slopes: The gradient of each cell's predictor in the states of its two nodes.
        copies: Each pair's sampling weight.
        pairs: The forward pass of the pairs' effects under `weight`, if the model has any.
        prior: The prior precision of each coefficient.
    """

    cells: Cells
    terms: tuple[ModelTerm, ...]
    means: tuple[AnyArray, ...]
    slopes: Float[AnyArray, "cell interval 2 state"]
    weight: ByCell
    copies: Float[AnyArray, " pair"]
    pairs: PairFilter | None
    prior: AnyArray
    inverse: None = None

    def predictor(self, effects: Array, states: Array | None) -> Any:
        """J x."""
        parts = jnp.split(effects, np.cumsum([x.size for x in self.means])[:-1])
        shares = (term.at(x, self.cells) for term, x in zip(self.terms, parts, strict=True))
        found = sum(shares, jnp.zeros(self.slopes.shape[:2], effects.dtype))
        if states is not None:
            rows = states[:, 0].transpose(2, 0, 1).reshape(-1, self.slopes.shape[3], found.shape[1])
            for end, nodes in enumerate(self.cells[:2]):
                found += (jnp.swapaxes(self.slopes[:, :, end], 1, 2) * rows[nodes]).sum(1)
        return found.T.reshape(self.weight.shape)

    def weighted(self, response: Array) -> Any:
        """The inverse covariance of u + e, times this."""
        shift = self.weight * response
        return shift if self.pairs is None else self.pairs.means(shift).dual

    def transposed(self, cells: Array, like: tuple) -> tuple:
        """J' times this, in the shapes of the unknowns that it is `like`."""
        return jax.linear_transpose(self.predictor, *like)(cells * self.copies[None, None])

    def times(self, *unknowns: Any) -> tuple:
        effects, states = self.transposed(self.weighted(self.predictor(*unknowns)), unknowns)
        return (effects + self.prior * unknowns[0], states), None


def weighted_residuals(system: WorkingSystem, solver: tuple, response: tuple) -> tuple:
    """J' P z and P z for the response (x, u + e, f), and the steps of the solve.

    P is the inverse covariance of z, with the fixed effects projected out. f is any slope of the
    log-likelihood in the states that the cells' own scores leave out.
    """
    effects, states, cells, score = response

    def pulled_back(cells: Array) -> tuple:
        found = system.transposed(cells, (effects, states))
        return found[0], None if states is None else found[1] + score

    whole = system.predictor(effects, states) + cells
    found = solve_fisher(system, solver, pulled_back(system.weighted(whole)))
    cells = system.weighted(whole - system.predictor(*found[0]))
    return (*pulled_back(cells), cells), found[-1]
