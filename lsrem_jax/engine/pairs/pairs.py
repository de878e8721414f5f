"""The data as the engine reads it: one round of a round-robin tournament at a time.

In round s node i meets node (i + s + 1) mod p, in every interval at once. After p // 2 rounds each
pair has met exactly once. A round's arrays are (interval, node), so a pass over all cells needs
O(n p) memory, and both directions of a dyad share the work on its distance.

An array "over cells" is (interval, sender, receiver), any axis of which may have length one. Of an
undirected network only the upper triangle is read.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

OverCells = Shaped[Array, "_ _ _"]


class Round(NamedTuple):
    """One round: its number, and the sender and receiver of each meeting in each direction."""

    number: Int[Array, ""]
    ends: tuple[tuple[Int[Array, " node"], Int[Array, " node"]], ...]
    first_meeting: Bool[Array, "1 node"]

    @classmethod
    def of(cls, number: Int[Array, ""], nodes: int, directed: bool) -> "Round":
        own = jnp.arange(nodes, dtype=number.dtype)
        partner = (own + number + 1) % nodes
        if directed:
            ends = ((own, partner), (partner, own))
        else:
            ends = ((jnp.minimum(own, partner), jnp.maximum(own, partner)),)
        # With an even number of nodes, the last round lists every pair twice.
        return cls(number, ends, ((2 * (number + 1) < nodes) | (own < partner))[None])

    def read(self, array: OverCells, direction: int) -> Shaped[Array, "_ _"]:
        """The entries of this round, broadcastable to (interval, node)."""
        intervals, senders, receivers = array.shape
        if senders == receivers == 1:
            return array[:, 0]
        sender, receiver = self.ends[direction]
        flat = sender * (receivers if senders > 1 else 0) + receiver * (receivers > 1)
        return array.reshape(intervals, -1).at[:, flat].get(mode="promise_in_bounds")


def from_rounds(
    values: Float[Array, "round direction time node"],
) -> Float[Array, "time node node"]:
    """Put what the rounds gave back over cells. Cells that no round holds get zero."""
    rounds, directions, times, nodes = values.shape
    sender = jnp.arange(nodes, dtype=jnp.int32)[:, None]
    receiver = sender.T
    ahead = jnp.where(receiver >= sender, receiver - sender, receiver - sender + nodes)
    forward = (2 * ahead < nodes) | ((2 * ahead == nodes) & (sender < receiver))
    number = jnp.clip(jnp.where(forward, ahead, nodes - ahead) - 1, 0, rounds - 1)
    direction = jnp.where(forward, 0, directions - 1)
    flat = (number * directions + direction) * nodes + jnp.where(forward, sender, receiver)
    by_time = jnp.moveaxis(values, 2, 0).reshape(times, -1)
    held = sender != receiver if directions == 2 else sender < receiver
    return jnp.where(held[None], by_time.at[:, flat].get(mode="promise_in_bounds"), 0)


class Sparse(eqx.Module):
    """The non-zero responses, sorted by round and direction, then by place in the round."""

    starts: Int[Array, " slab"]
    place: Int[Array, " entry"]
    value: Float[Array, " entry"]
    width: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, where: tuple[np.ndarray, ...], value: np.ndarray, nodes: int, directed: bool
    ) -> "Sparse":
        """From (interval, sender, receiver) indices. Sizes are rounded up to share programs."""
        interval, sender, receiver = where
        ahead = (receiver - sender) % nodes
        forward = (2 * ahead < nodes) | ((2 * ahead == nodes) & (sender < receiver))
        number = np.where(forward, ahead, nodes - ahead) - 1
        slab = 2 * number + ~forward if directed else number
        place = interval * nodes + np.where(forward, sender, receiver)
        order = np.lexsort((place, slab))
        sizes = np.bincount(slab, minlength=(nodes // 2) * (1 + directed))
        width = _round_up(sizes.max())
        padding = (0, _round_up(len(value) + width) - len(value))
        starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
        place, value = np.pad(place[order].astype(np.int32), padding), np.pad(value[order], padding)
        return cls(starts, place, value, width)  # pyright: ignore[reportArgumentType]

    def read(self, slab: Int[Array, ""], shape: tuple[int, int]) -> Float[Array, "interval node"]:
        start, size = self.starts[slab], shape[0] * shape[1]
        place, value = (
            jax.lax.dynamic_slice_in_dim(array, start, self.width)
            for array in (self.place, self.value)
        )
        place = jnp.where(jnp.arange(self.width) < self.starts[slab + 1] - start, place, size)
        return jnp.zeros(size, value.dtype).at[place].set(value, mode="drop").reshape(shape)


def _round_up(size: int) -> int:
    return 1 << max(int(size) - 1, 15).bit_length()


class Tally(NamedTuple):
    """How often each response value was observed, and the likelihood's parameter-free part."""

    values: Float[Array, " value"]
    frequency: Float[Array, " value"]
    constant: Float[Array, ""]


class Cells(eqx.Module):
    """Responses, zero where unobserved, with all that is known about each cell beforehand.

    A cell is observed where every one of `masks` is true. `offsets` are summed into its linear
    predictor. Both stay factored, so that a per-node exposure never fills n × p × p.
    """

    response: Float[Array, "interval node node"] | Sparse
    masks: tuple[OverCells, ...]
    offsets: tuple[OverCells, ...]
    trials: OverCells | None
    tally: Tally
    shape: tuple[int, int] = eqx.field(static=True)
    directed: bool = eqx.field(static=True)

    def read(self, round_: Round, direction: int) -> tuple[Array, Array | float, Array]:
        """Response, trials and whether observed, each broadcastable to (interval, node)."""
        if isinstance(self.response, Sparse):
            slab = round_.number * len(round_.ends) + direction
            response = self.response.read(slab, self.shape)
        else:
            response = round_.read(self.response, direction)
        masks = (round_.read(mask, direction) for mask in self.masks)
        trials = 1.0 if self.trials is None else round_.read(self.trials, direction)
        return response, trials, functools.reduce(jnp.logical_and, masks, round_.first_meeting)

    def dyads(self) -> np.ndarray:
        """The (p, p) mask of the cells that count."""
        everything = np.ones((self.shape[1],) * 2, bool)
        return ~np.eye(self.shape[1], dtype=bool) if self.directed else np.triu(everything, 1)
