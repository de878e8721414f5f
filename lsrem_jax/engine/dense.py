"""Arrays of shape (interval, node, node), on the device, as the engine's data and back."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lsrem_jax.engine.model.families import Family, Tally
from lsrem_jax.engine.model.indexing import Table
from lsrem_jax.engine.pairs.tiles import Data, Pairs
from lsrem_jax.engine.static_map import Marginal


class Dense(NamedTuple):
    """One network. Any axis of the arrays after `counts` may have length one."""

    counts: Float[Array, "interval node node"]
    offset: Float[Array, "_ _ _"]
    observed: Bool[Array, "_ _ _"] | None
    trials: Float[Array, "_ _ _"] | None

    def data(self, family: Family, directed: bool, pairs: Pairs | None = None) -> Data:
        """The data for a list of pairs, by default all. Cells not observed are never read."""
        intervals, nodes, _ = self.counts.shape
        pairs = pairs or Pairs.among(nodes, intervals, directed)
        seen = self.seen(pairs)
        response = jnp.where(seen, tabulated(self.counts, pairs).values, 0)
        masks = () if self.observed is None else (tabulated(self.observed, pairs),)
        offset = tabulated(self.masked(self.offset), pairs)
        trials = None if self.trials is None else tabulated(self.masked(self.trials), pairs)
        constant = family.constant(response, 1.0 if trials is None else trials.at(pairs))
        frequency = seen.ravel().astype(response.dtype)
        tally = Tally(response.ravel(), frequency, jnp.where(seen, constant, 0).sum())
        return Data(pairs, response, masks, (offset,), trials, tally, nodes, directed)

    def seen(self, pairs: Pairs) -> Bool[Array, "pair interval"]:
        observed = True if self.observed is None else tabulated(self.observed, pairs).at(pairs)
        return jnp.broadcast_to(pairs.counted[:, None] & observed, (pairs.size, len(self.counts)))

    def masked(self, array: Array) -> Array:
        """`array` with zeros for its missing values, which are allowed in cells not observed."""
        if self.observed is None or array.size == 1:
            return array
        return jnp.where(jnp.isfinite(array), array, 0)


def marginal_of(data: Data) -> Marginal:
    return Marginal.of(data.response, data.tally.frequency.sum())


def tabulated(array: Any, pairs: Pairs) -> Table:
    """An array over cells in its shortest form."""
    intervals, senders, receivers = array.shape
    if min(senders, receivers) > 1:
        return Table(array[:, pairs.sender, pairs.receiver].T, "pair")
    by = "sender" if senders > 1 else "receiver" if receivers > 1 else None
    return Table(array.reshape(intervals, -1).T, by)


def square(values: Float[Array, "pair interval"], data: Data) -> Float[Array, "interval node node"]:
    """The values as matrices with a zero diagonal, symmetric if the network is undirected."""
    pairs, kept = data.pairs, data.pairs.counted.nonzero()[0]
    blank = jnp.zeros((*data.shape, data.nodes), values.dtype)
    found = blank.at[:, pairs.sender[kept], pairs.receiver[kept]].set(values[kept].T)
    return found if data.directed else found + found.swapaxes(1, 2)
