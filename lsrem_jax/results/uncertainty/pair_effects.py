"""The prior of the dyad effect and the drift, and the (interval, direction, pair) layout."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lsrem_jax.common.chunks import slices
from lsrem_jax.engine.chains.drift import pair_prior
from lsrem_jax.engine.chains.pair_chain import Matrix, PairChain
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.problem.dynamics import gaps_of, scales_of
from lsrem_jax.problem.tabulation import PairIndex, is_dyad
from lsrem_jax.results.fitted_values import CELLS_PER_TILE, CellSubset, FittedValues
from lsrem_jax.results.totals import Totals


def directions_of(fitted: FittedValues) -> int:
    """2 if the effects of a pair's two directions are correlated, and else 1."""
    return 1 + bool(fitted.outcome.drift is not None and fitted.outcome.drift.passing)


def pairs_prior(fitted: FittedValues) -> PairChain | None:
    """The joint prior of the dyad effect and the drift, or None if the model has neither."""
    effects = zip(fitted.problem.blocks, fitted.outcome.effects, strict=False)
    dyads = next((effect for block, effect in effects if is_dyad(block)), None)
    gaps = gaps_of(fitted.network.lengths)
    if (drift := fitted.outcome.drift) is not None:
        return pair_prior(scales_of(drift, dyads, directions_of(fitted)), gaps, dyads is not None)
    if dyads is None:
        return None
    zero = np.zeros((len(gaps), 1, 1))
    return PairChain(Matrix(np.exp(np.asarray(dyads.log_variance)) + zero[:1]), zero, Matrix(zero))


def met_and_sampled(fitted: FittedValues, totals: Totals) -> tuple[Cells, np.ndarray]:
    """The pairs with events, then the other pairs of the sample; and the weight of each.

    If a pair's two directions are correlated, only the first is listed.
    """
    (sender, receiver, _), copies = totals.sample[:2]
    met, wanted = fitted.problem.responses.met[0], True
    if directions_of(fitted) == 2:
        keys = replace(met, directed=False).keys_of(*met.ends)
        met, wanted = PairIndex(np.unique(keys), met.nodes, False), sender < receiver
    others = (met.find(sender, receiver) < 0) & wanted
    ends = np.hstack([met.ends, [sender[others], receiver[others]]])
    return Cells(ends[0], ends[1]), np.append(np.ones(len(met)), copies[others])


def with_directions(fitted: FittedValues, pairs: Cells) -> Cells:
    """These pairs, followed by their other direction if the two are correlated."""
    ends = np.stack(pairs[:2])
    ends = np.hstack([ends, ends[::-1]][: directions_of(fitted)])
    return Cells(ends[0], ends[1])


def paired_subsets(
    fitted: FittedValues, pairs: Cells, columns: int = 1
) -> Iterator[tuple[slice, CellSubset]]:
    """`with_directions`, in pieces small enough to hold `columns` values for each cell."""
    bulk = fitted.network.shape[0] * max(columns / 8, fitted.outcome.mean.shape[2] ** 2 / 4, 1)
    for rows in slices(len(pairs.sender), max(int(CELLS_PER_TILE / bulk), 1)):
        yield (
            rows,
            CellSubset(with_directions(fitted, Cells(pairs.sender[rows], pairs.receiver[rows]))),
        )


def by_direction(values: np.ndarray, directions: int) -> np.ndarray:
    """Rearrange (..., cell, interval) values as (..., interval, direction, pair).

    The cells are in the order of `with_directions`.
    """
    values = values.swapaxes(-1, -2)
    return values.reshape(*values.shape[:-1], directions, -1)
