"""The curvature that a step uses, which must not depend on the sample that gave its gradient.

A draw that holds a heavy pair has both a steep gradient and a high curvature. Their ratio would
discount that draw at any step size, and the fitted rates would come out too high.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from lsrem_jax.engine.model.indexing import AnyArray, Cells, Table
from lsrem_jax.engine.model.terms import Split
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.pairs.pairs import Pairs

Tree = TypeVar("Tree")


class PairCurvature(NamedTuple):
    """The weights of the listed pairs, which stand in for any drawn ones.

    At a maximum, the events that a node's partners have beyond their rates balance the rates of
    the pairs that it never met. So that excess is added to the partners' weights.

    Attributes:
        borrowed: The part of each pair's weight that is not its own.
    """

    cells: Cells
    weight: Split
    borrowed: ArrayLike

    @classmethod
    def of(cls, pairs: Pairs, score: Split, weight: Split) -> "PairCurvature":
        time, pair = (jnp.maximum(part, 0) for part in weight)
        if not pairs.drawn:
            return cls(pairs.cells, Split(time, pair), 0.0)
        rows = slice(pairs.listed)
        excess = jnp.maximum(score.pair[rows], 0)
        cells = Cells(pairs.sender[rows], pairs.receiver[rows])
        return cls(cells, Split(time, pair[rows] + excess), excess.sum(1, keepdims=True))

    def centred(self, by_pair: AnyArray) -> AnyArray:
        """A (pair, 1) change of the predictor, less its weighted mean."""
        weight = jnp.sum(self.weight.pair, 1, keepdims=True)
        return by_pair - jnp.sum(weight * by_pair) / jnp.maximum(weight.sum(), 1e-30)

    def restricted(self, term: Tree) -> Tree:
        """With its tables by pair cut down to these cells."""

        def cut(leaf: object) -> object:
            if isinstance(leaf, Table) and leaf.by == "pair":
                return leaf.holding(leaf.values[..., : len(self.cells.sender), :])
            return leaf

        return jax.tree.map(cut, term, is_leaf=lambda leaf: isinstance(leaf, Table))


def steadied(steady: AnyArray, sampled: AnyArray) -> Array:
    """A curvature that owes nothing to this sample, unless the sample's is far higher."""
    return jnp.maximum(steady, sampled / TUNING.curvature_excess)


def sampling_noise(pairs: Pairs, score: Split, weight: Split) -> Array:
    """The variance that sampling adds to a score, over that from the events.

    A pair that met counts for one event at most, since its dyad effect may take the rest.
    """
    scores, weights = (part.pair.sum(1) for part in (score, weight))
    information = jnp.minimum(weights[: pairs.listed], 1).sum() + weights[pairs.listed :].sum()
    return jnp.sum(scores[pairs.listed :] ** 2) / jnp.maximum(information, 1e-30)
