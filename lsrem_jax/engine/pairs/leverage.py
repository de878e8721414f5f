"""A weighted sample of pairs, which replaces a large network's tiles in the curvature.

The curvature affects only the route to the maximum, so a sample will do. Pairs are drawn in
proportion to their leverage, which keeps the error small in every direction at once (Spielman and
Srivastava, 2011). The leverages change with the estimates, so each step draws anew.
"""

import math
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.model.indexing import Table, take_rows
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.pairs.sweep import Likelihood, Predictor
from lsrem_jax.engine.pairs.tiles import Pairs, Tiles, steps_for

AnyLikelihood = TypeVar("AnyLikelihood", bound=Likelihood)


def drawn_count(nodes: int, met: int, exact: bool) -> int:
    """The size of the sample. An exact fit ends with small steps, which need a larger one."""
    return max(TUNING.sampled_pairs * nodes // (1 if exact else 2), met // 2) * (1 + exact)


def subsampled(
    likelihood: AnyLikelihood, predictor: Predictor, leverage: Float[Array, "step tile row column"]
) -> tuple[AnyLikelihood, Predictor]:
    """The same model on the listed pairs and on a systematic sample from the tiles."""
    listed, tiles = likelihood.data.pairs.groups
    met = listed.counted.size // tiles.directions
    count = drawn_count(likelihood.data.nodes, met, tiles.weight is None)
    steps = steps_for(count, likelihood.data.shape[0])
    step, tile, row, column, weight = _drawn(tiles, leverage, (steps, -(-count // steps), 1))
    if tiles.weight is not None:
        weight *= jnp.asarray(tiles.weight)[step, tile, column]

    both = ((step, way, tile, row, column) for way in range(tiles.directions))
    places = jnp.stack([jnp.ravel_multi_index(x, tiles.counted.shape, "clip") for x in both], 1)
    sample = Tiles(
        jnp.asarray(tiles.rows)[step, tile, row],
        jnp.asarray(tiles.columns)[step, tile, column],
        jnp.ravel(tiles.counted)[places][..., None],
        weight,
        single=tiles.single,
    )
    rows = jnp.append(jnp.arange(listed.counted.size), listed.counted.size + places)

    def taken(x: Any) -> Any:
        by_pair = isinstance(x, Table) and x.by == "pair"
        return x.holding(take_rows(jnp.asarray(x.values), rows)) if by_pair else x

    likelihood = jax.tree.map(taken, likelihood, is_leaf=lambda x: isinstance(x, Table))
    data = replace(likelihood.data, pairs=Pairs((listed, sample)))
    moments = (x if x.pair is None else x._replace(pair=x.pair[rows]) for x in predictor[:2])
    return replace(likelihood, data=data), Predictor._make([*moments, *predictor[2:]])


def _drawn(tiles: Tiles, leverage: Array, shape: tuple[int, ...]) -> tuple[Array, ...]:
    """A systematic sample along the cumulated leverages, and the inverse-probability weights.

    The rows are taken in the order of their nodes, which stratifies the sample by node.
    """
    width, order = leverage.shape[-1], jnp.argsort(jnp.ravel(tiles.rows))
    flat, totals = leverage.ravel(), leverage.sum(-1).ravel()[order]
    edges = jnp.cumsum(totals, dtype=float)
    spacing = edges[-1] / math.prod(shape)
    wanted = (jnp.arange(math.prod(shape)).reshape(shape) + 0.5) * spacing
    place = jnp.searchsorted(edges, wanted)
    first = order[place] * width

    def onward(column: Array, carry: tuple) -> tuple:
        left, found = carry
        here = flat[first + column]
        return left - here, jnp.where((left >= 0) & (here > 0), column, found)

    left = jnp.maximum(wanted - edges[place] + totals[place], 0)
    column = jax.lax.fori_loop(0, width, onward, (left, jnp.zeros(shape, int)))[1]
    weight = jnp.where(flat[first + column] > 0, spacing / flat[first + column], 1)
    return *jnp.unravel_index(order[place], tiles.rows.shape), column, weight
