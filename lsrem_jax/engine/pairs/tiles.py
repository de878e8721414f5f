"""The data as the engine reads it: pairs of nodes in tiles, each pair with all its intervals.

A tile is a block of the adjacency matrix: a few senders crossed with a few receivers. Its cells
need only one row of values for each of those nodes. A list of pairs is the case of tiles with one
pair each.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, Float, Int, Shaped

from lsrem_jax.engine import backend
from lsrem_jax.engine.backend import materialise
from lsrem_jax.engine.model.families import Tally
from lsrem_jax.engine.model.indexing import AnyArray, Cells, Table
from lsrem_jax.engine.numerics.matrices import namespace, summed_to
from lsrem_jax.engine.pairs.node_tables import NodeTable, SlicedTable, SmallTable


class PredictorParts(NamedTuple):
    """The parts of the linear predictor, by what they vary with: means, variances or gradients.

    Attributes:
        pair: The terms that differ between pairs, in one column unless they vary in time.
        dyad: The constant effects of the pairs whose effects are stored.
        drift: In place of `dyad`, those pairs' effects in each interval, laid out like their cells.
        presence: The probability of presence. It is not added to the predictor: a cell's
            log-likelihood is multiplied by those of its two nodes.
    """

    position: Float[AnyArray, "... interval node"] | None = None
    sender: Float[AnyArray, "_ _"] | None = None
    receiver: Float[AnyArray, "_ _"] | None = None
    pair: Float[AnyArray, "_ _"] | None = None
    dyad: Float[AnyArray, "_ 1"] | None = None
    drift: Float[AnyArray, "step direction interval pair"] | None = None
    presence: Float[AnyArray, "interval node"] | None = None

    def plus(self, other: "PredictorParts") -> "PredictorParts":
        both = zip(self, other, strict=True)
        return PredictorParts._make(a if b is None else b if a is None else a + b for a, b in both)

    def at(self, cells: Cells) -> Any:
        """The (pair, interval) sum of all parts but the positions. `cells` lists all the pairs."""
        assert self.sender is not None and self.receiver is not None
        parts = self.sender.T[cells.sender], self.receiver.T[cells.receiver], self.pair, self.dyad
        drift = None if self.drift is None else in_rows(self.drift)
        return sum(x for x in (*parts, drift) if x is not None)


def in_rows(cells: Float[AnyArray, "step direction interval column"]) -> Any:
    """As (pair, interval), in the order of `Tiles.ends`."""
    return cells.swapaxes(2, 3).reshape(-1, cells.shape[2])


class TileParts(NamedTuple):
    """`PredictorParts` at the cells of one step: (direction, interval, tile, row, column).

    Attributes:
        positions: Those of the rows' and the columns' nodes, with coordinates in place of
            directions.
        levels: The effects of the rows' and the columns' nodes, in their role in each direction.
    """

    positions: tuple[Any, Any]
    levels: tuple[Any, Any]
    presence: tuple[Any, Any]
    pair: Array | None
    dyad: Array | None
    drift: Array | None

    def linear(self) -> Any:
        """The sum of all but the positions."""
        return sum(x for x in (*self.levels, *self[3:]) if x is not None)

    def gradient(self, positions: Any, cells: Array, values: Any = None) -> "TileParts":
        """A gradient of this shape, from those in the `positions` and in each cell's `linear`.

        The cells' log-likelihood `values` give the gradient in the log of the presence. That in the
        drift is left out.
        """
        levels, *pairs = jax.tree.map(lambda x: summed_like(cells, x), (self.levels, *self[3:5]))
        presence = jax.tree.map(lambda x: summed_like(values, x), self.presence)
        return TileParts._make([positions, levels, presence, *pairs, None])


def summed_like(cells: Array, like: Array) -> Array:
    return materialise(summed_to(cells, like.shape))


class Tiles(eqx.Module):
    """Tiles of one shape. A scan visits several in each step.

    Attributes:
        counted: Whether each pair is counted in these tiles. A second direction holds the reversed
            pairs.
        weight: The sampling weight of each column, if these tiles are a sample.
        stored: Whether their cells' derivatives and their dyad effects are kept in memory.
        single: Whether their cells are computed in single precision.
        consecutive: Whether a step has one tile of consecutive nodes, modulo their number. Their
            values are then slices of a table, and nothing is gathered or scattered.
    """

    rows: Int[AnyArray, "step tile row"]
    columns: Int[AnyArray, "step tile column"]
    counted: Bool[AnyArray, "step direction tile row column"]
    weight: Float[AnyArray, "step tile column"] | None = None
    stored: bool = eqx.field(static=True, default=True)
    single: bool = eqx.field(static=True, default=False)
    consecutive: bool = eqx.field(static=True, default=False)

    @classmethod
    def listing(
        cls, sender: Any, receiver: Any, intervals: int, directions: int, room: int = 0
    ) -> "Tiles":
        """A list of these pairs, in NumPy, padded to at least `room` pairs."""
        room = max(room, len(sender))
        steps = steps_for(room, intervals)
        shape = (steps, -(-room // steps), 1)
        rows, columns = (np.resize(end.astype(np.int32), shape) for end in (sender, receiver))
        counted = np.arange(rows.size).reshape(steps, 1, -1, 1, 1) < len(sender)
        return cls(rows, columns, counted.repeat(directions, 1))

    @classmethod
    def covering(cls, nodes: int, intervals: int, directions: int) -> "Tiles":
        """All pairs, in NumPy. With the nodes on a circle, each is paired with the next half."""
        half, budget = nodes // 2, backend.current().tile_cells // intervals
        height = max(min(budget // half, half // 4), 1)
        steps = steps_for(-(-nodes // height), backend.current().tile_cells)
        rows = np.arange(steps * height).reshape(steps, 1, height)
        columns = rows[..., :1] + 1 + np.arange(min(-(-(half + height - 1) // 8) * 8, nodes))
        row, ahead = rows[..., None], columns[:, :, None] - rows[..., None]
        counted = (row < nodes) & (ahead > 0) & (2 * ahead + (row >= half) <= nodes)
        ends = (x.astype(np.int32) % nodes for x in (rows, columns))
        return cls(next(ends), next(ends), counted[:, None].repeat(directions, 1), consecutive=True)

    @property
    def directions(self) -> int:
        return self.counted.shape[1]

    def ends(self) -> tuple[AnyArray, AnyArray]:
        """The sender and the receiver of each pair, flat, in the order of `counted`."""
        return _end(self, 0), _end(self, 1)

    def scan(
        self,
        function: Callable[..., tuple],
        first: int,
        shares: tuple[PredictorParts, ...],
        tables: Any,
        own: Any,
        wanted: tuple[PredictorParts, ...],
    ) -> tuple[tuple[PredictorParts, ...], Any, Any]:
        """Visit all cells. `first` is the index of these tiles' first pair in arrays by pair.

        `function(tiles, shares, tables, own)` gets one step's part of each: the shares as
        `TileParts`, the tables at its cells, and its row of `own`. It returns a gradient like each
        of `wanted`, arrays to keep, and scalars to add up. The scan returns the same three for all
        steps together.
        """
        like = jax.tree.leaves(wanted)[0]
        dtype = jnp.float32 if self.single else like.dtype
        leaves, structure = jax.tree.flatten(tables, lambda x: isinstance(x, Table))

        def cast(x: Any) -> Array:
            return jnp.asarray(x, dtype if jnp.issubdtype(x.dtype, jnp.floating) else None)

        def by_step(values: AnyArray) -> Array:
            rows = jnp.moveaxis(
                jnp.asarray(values)[..., first : first + self.counted.size, :], -2, 0
            )
            return rows.reshape(len(self.rows), -1, *rows.shape[1:])

        ends, taken = (
            [_node_table(tree, self, end) for end in (0, 1)] for tree in (shares, wanted)
        )
        packed = [jax.tree.map(cast, end.packed()) for end in ends]
        shared = packed, [x for x in leaves if x.by != "pair"]
        by_pair = [
            [y if y is not None and len(y) > first else None for y in x[3:5]] for x in shares
        ]
        by_pair = jax.tree.map(by_step, (by_pair, [x.values for x in leaves if x.by == "pair"]))

        def step(shared: tuple, totals: list[Array], now: tuple) -> tuple:
            tiles, by_pair, drifts, own = now
            tiles = jax.tree.map(cast, tiles)
            pairs, paired = jax.tree.map(lambda x: tiles._at_cells(cast(x)), by_pair)
            nodes = tiles.rows, tiles.columns
            rows = [ends[k].gathered(shared[0][k], nodes[k]) for k in (0, 1)]
            shape = tiles.counted.shape[1:]
            drifts = jax.tree.map(lambda x: cast(x).reshape(*x.shape[:2], *shape), drifts)
            both = zip(*rows, pairs, drifts, strict=True)
            local = [TileParts._make([*zip(a, b, strict=True), *x, y]) for a, b, x, y in both]
            paired, others = iter(paired), (cast(tiles._read(x)) for x in shared[1])
            read = [next(paired if x.by == "pair" else others) for x in leaves]
            gradients, kept, sums = function(tiles, local, structure.unflatten(read), own)
            for k in (0, 1):
                parts = [tuple(part[k] for part in x[:3]) for x in gradients]
                totals[k] = taken[k].scattered(totals[k], nodes[k], parts)
            by_pair = jax.tree.map(lambda x: jnp.moveaxis(x, 1, -1), [x[3:5] for x in gradients])
            return totals, (materialise(by_pair), kept, sums)

        def run(shared: tuple, steps: tuple) -> tuple:
            zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, dtype), [x.packed() for x in taken])
            return jax.lax.scan(lambda *x: step(shared, *x), zeros, steps)

        drifts = [None if first else x.drift for x in shares]
        steps = jax.tree.map(jnp.asarray, (self, by_pair, drifts, own))
        totals, (by_pair, kept, sums) = _over_devices(run, shared, steps, len(self.rows))
        by_pair = jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]).astype(like.dtype), by_pair)
        totals = jax.tree.map(lambda x: x.astype(like.dtype), totals)
        found = [end.unpacked(x) for end, x in zip(taken, totals, strict=True)]
        gradients = (_joined(a, b, x) for a, b, x in zip(*found, by_pair, strict=True))
        return tuple(gradients), kept, jax.tree.map(lambda x: x.astype(like.dtype).sum(0), sums)

    def _at_cells(self, values: Float[Array, "pair ... interval"]) -> Array:
        """One step's values as (..., direction, interval, tile, row, column)."""
        cells = values.reshape(*self.counted.shape, *values.shape[1:])
        return jnp.moveaxis(cells, (0, 1, 2, 3), (-5, -3, -2, -1))

    def _read(self, table: Table) -> Array:
        values = jnp.asarray(table.values).T
        if table.by is None:
            return values[None, ..., None, None]
        ends = values[:, self.rows][..., None], values[:, self.columns][..., None, :]
        ends = ends if table.by == "sender" else ends[::-1]
        return jnp.stack(jnp.broadcast_arrays(*ends[: len(self.counted)]))


def _end(tiles: Tiles, which: int) -> AnyArray:
    xp, shape = namespace(tiles.rows), tiles.counted.shape
    both = tiles.rows[:, None, ..., None], tiles.columns[:, None, :, None]
    ends = [xp.broadcast_to(both[which ^ k], (shape[0], 1, *shape[2:])) for k in range(shape[1])]
    return xp.concatenate(ends, 1).ravel()


def steps_for(pairs: int, intervals: int, unit: int = 1) -> int:
    """The steps in which to visit so many tiles of `unit` pairs. Devices can share them evenly."""
    steps = min(-(-pairs * unit * intervals // backend.current().tile_cells), pairs)
    devices = jax.local_device_count()
    return steps + (-steps % devices) * (steps > devices)


def _node_table(shares: tuple[PredictorParts, ...], tiles: Tiles, end: int) -> NodeTable:
    def levels(x: PredictorParts) -> Array | None:
        roles: Any = (x.receiver, x.sender) if end else (x.sender, x.receiver)
        return None if x.sender is None else jnp.stack(roles[: tiles.directions])

    shape = (1, tiles.columns.shape[-1]) if end else (tiles.rows.shape[-1], 1)
    parts = [(x.position, levels(x), jax.tree.map(lambda y: y[None], x.presence)) for x in shares]
    leaves, structure = jax.tree.flatten(parts)
    kind = SmallTable if leaves[0].shape[-1] <= backend.current().few_nodes else NodeTable
    return (SlicedTable if tiles.consecutive else kind)(leaves, structure, shape)


def _joined(of_rows: tuple, of_columns: tuple, by_pair: tuple) -> PredictorParts:
    """The gradient from its parts in rows and columns. A second direction swaps their roles."""
    position = None if of_rows[0] is None else of_rows[0] + of_columns[0]
    (sender, *back), (receiver, *forth) = of_rows[1], of_columns[1]
    presence = None if of_rows[2] is None else (of_rows[2] + of_columns[2])[0]
    return PredictorParts(
        position, sum(forth, sender), sum(back, receiver), *by_pair, presence=presence
    )


def over_steps(function: Callable, shared: Any, steps: Any) -> Any:
    """`function(shared, step)` for each entry of the first axis, shared among any devices."""

    def run(shared: Any, steps: Any) -> tuple:
        return (), ((), jax.lax.map(lambda now: function(shared, now), steps), ())

    steps = jax.tree.map(jnp.asarray, steps)
    return _over_devices(run, shared, steps, len(jax.tree.leaves(steps)[0]))[1][1]


def _over_devices(run: Callable, shared: Any, steps: Any, count: int) -> tuple:
    """Each device of the backend's mesh takes a run of the steps."""
    if (mesh := backend.current().mesh) is None or count % mesh.size:
        return run(shared, steps)
    (axis,), whole = mesh.axis_names, PartitionSpec()

    def on_device(shared: Any, steps: Any) -> tuple:
        totals, (by_pair, kept, sums) = run(shared, steps)
        by_pair, sums = jax.lax.all_gather((by_pair, sums), axis, tiled=True)
        return jax.lax.psum(totals, axis), (by_pair, kept, sums)

    split = PartitionSpec(axis)
    specs: Any = {"in_specs": (whole, split), "out_specs": (whole, (whole, split, whole))}
    return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(shared, steps)


class Pairs(NamedTuple):
    """All pairs that a fit visits: a list, which holds those with events, and then any tiles.

    It serves as the `Cells` of all of them, in that order.
    """

    groups: tuple[Tiles, ...]
    interval: None = None

    @classmethod
    def among(cls, nodes: int, intervals: int, directed: bool) -> "Pairs":
        """A list of all pairs."""
        return cls((Tiles.listing(*np.triu_indices(nodes, 1), intervals, 1 + directed),))

    @property
    def sender(self) -> Int[AnyArray, " pair"]:
        return _concatenated([_end(tiles, 0) for tiles in self.groups])

    @property
    def receiver(self) -> Int[AnyArray, " pair"]:
        return _concatenated([_end(tiles, 1) for tiles in self.groups])

    @property
    def counted(self) -> Bool[AnyArray, " pair"]:
        return _concatenated([tiles.counted.ravel() for tiles in self.groups])

    @property
    def weight(self) -> Any:
        """Each pair's sampling weight, or zero if it is not counted."""
        weights = (
            x.counted * (1.0 if x.weight is None else x.weight[:, None, :, None])
            for x in self.groups
        )
        return _concatenated([x.ravel() for x in weights])

    @property
    def size(self) -> int:
        return sum(tiles.counted.size for tiles in self.groups)

    def listed(self) -> "Pairs":
        return Pairs(self.groups[:1])

    def stored(self) -> "Pairs":
        return Pairs(tuple(tiles for tiles in self.groups if tiles.stored))

    def firsts(self) -> list[int]:
        """The place of each group's first pair."""
        return [Pairs(self.groups[:k]).size for k in range(len(self.groups))]


def _concatenated(parts: list[AnyArray]) -> AnyArray:
    return namespace(*parts).concatenate(parts)


class Data(eqx.Module):
    """The responses of the listed pairs, zero where unobserved, and what is known beforehand.

    A cell is observed where every one of `masks` is true. `offsets` are summed into its linear
    predictor. Both stay factored, so that a per-node exposure takes no room per pair.
    """

    pairs: Pairs
    response: Shaped[AnyArray, "listed interval"]
    masks: tuple[Table, ...]
    offsets: tuple[Table, ...]
    trials: Table | None
    tally: Tally
    nodes: int = eqx.field(static=True)
    #: If not, a pair stands for both orders.
    directed: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        """(intervals, nodes)."""
        return self.response.shape[1], self.nodes
