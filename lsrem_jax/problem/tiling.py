"""Which pairs a fit visits, and in what tiles.

A small or dense network has all its pairs in one group, with their counts. A large sparse one has a
list of the pairs with events (`met`), and tiles of the rest, which need no data. Its nodes are
ranked by their number of partners and cut into blocks of a few rows, and a tile crosses one block
with some nodes of higher rank. Such tiles take a few bytes for each pair. The largest networks
visit a sample of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lsrem_jax.engine import backend
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.pairs.tiles import Pairs, Tiles, steps_for
from lsrem_jax.network.network import Network
from lsrem_jax.problem.options import Options
from lsrem_jax.problem.responses import Responses
from lsrem_jax.problem.tabulation import PairIndex

#: `pairs="auto"` visits all pairs up to this many cells.
EXACT_CELLS = 150_000_000
#: Up to this many cells, even a sparse network keeps all its pairs in one group.
DENSE_CELLS = 2_000_000
#: A network has few repeats if under this fraction of its non-zero cells are not the first of their
#: pair, in either direction.
FEW_REPEATS = 0.05
_ROWS = 8
_GOLDEN = (5**0.5 - 1) / 2


def choose(network: Network, options: Options) -> str:
    """Decide `pairs="auto"`."""
    if options.pairs != "auto":
        return options.pairs
    many = pair_count(network) * network.shape[0] > EXACT_CELLS
    return "sampled" if many and is_tiled(network, options) else "all"


def pair_count(network: Network) -> float:
    if network.modes is not None:
        return float(np.prod(np.bincount(network.modes), dtype=float))
    return network.shape[1] * (network.shape[1] - 1) / (2 - network.directed)


def met_count(network: Network, ordered: bool = True) -> int:
    """The number of pairs with events. Unless `ordered`, a pair and its reverse count once."""
    index = PairIndex(np.zeros(0), network.shape[1], ordered)
    keys = np.sort(index.keys_of(network.cells.sender, network.cells.receiver))
    return int(np.count_nonzero(np.diff(keys, prepend=-1)))


def is_large_with_few_repeats(network: Network) -> bool:
    """Whether the pairs with events have many cells, and yet few have more than one non-zero.

    Only repeated events tell drift from noise, but drift takes memory for every pair with events.
    """
    cells, intervals = len(network.cells.value), network.shape[0]
    if cells * intervals <= DENSE_CELLS:
        return False
    met = met_count(network, ordered=False)
    return met * intervals > DENSE_CELLS and cells - met < FEW_REPEATS * cells


def is_tiled(network: Network, options: Options) -> bool:
    """Whether the pairs without events get tiles of their own. That pays if they are most."""
    if options.obstacle_to_sampling():
        return False
    large = pair_count(network) * network.shape[0] > DENSE_CELLS
    return options.pairs == "sampled" or (large and 8 * met_count(network) < pair_count(network))


def is_listed(network: Network, options: Options) -> bool:
    """Whether all pairs are in one list, which is what the filters read and a batch can pad."""
    if options.continuous or (options.dim and not options.method.factorised):
        return True
    small = pair_count(network) * network.shape[0] <= backend.current().listed_cells
    return not is_tiled(network, options) and (small or network.two_mode or network.shape[1] < 32)


def sample_size(network: Network, met: int) -> float:
    """The number of pairs, beside the `met` ones, that a sampled fit visits at a time."""
    return max(TUNING.sampled_pairs * (met + 4 * network.shape[1]), DENSE_CELLS / network.shape[0])


def all_listed(network: Network, intervals: int, nodes: int) -> Pairs:
    """All pairs in one list, with room for those of a network of this size."""
    if network.two_mode:
        return Pairs((Tiles.listing(*network.pairs(), intervals, 1),))
    ends, room = np.triu_indices(len(network.nodes), 1), nodes * (nodes - 1) // 2
    return Pairs((Tiles.listing(*ends, intervals, 1 + network.directed, room),))


def weighted_sample(responses: Responses, cells: float, seed: int = 0) -> tuple[Cells, np.ndarray]:
    """The pairs with events and a sample of the rest, sorted, with their sampling weights."""
    count = max(cells / responses.network.shape[0], len(responses.met[0]))
    pairs = Tiling(responses, seed).pairs(count)
    ends = (end[pairs.counted] for end in (pairs.sender, pairs.receiver))
    index, place = PairIndex.of_cells(*ends, network=responses.network)
    return Cells(*index.ends), np.bincount(place, pairs.weight[pairs.counted])


class _Ranking(NamedTuple):
    """The rows' and the columns' nodes by decreasing `mass`, the size measure of the sampling.

    `place` is each node's rank on the map, among those of its mass.
    """

    rows: np.ndarray
    columns: np.ndarray
    mass: np.ndarray
    place: np.ndarray


class _Draw(NamedTuple):
    """Columns for each block of rows. A key is block · columns + column, and they are sorted."""

    keys: np.ndarray
    chance: np.ndarray


@dataclass(frozen=True)
class Tiling:
    """The tiles of one network.

    Attributes:
        single: Whether single precision is enough for the cells of pairs without events.
        points: A rough map, (node, dim). Each node's sampled partners are spread evenly over it.
        correlated: Whether a pair's effect is correlated with that of its reverse.
    """

    responses: Responses
    seed: int
    single: bool = False
    points: np.ndarray | None = None
    correlated: bool = False

    @property
    def sample_size(self) -> float:
        return sample_size(self.responses.network, len(self.responses.met[0]))

    def pairs(self, count: float, draw: int = 0, like: Tiles | None = None) -> Pairs:
        """The list, and tiles of about `count` other pairs in arrays no smaller than `like`.

        The offsets of successive draws differ by the golden ratio. So a few draws together visit
        all pairs about evenly, where independent ones could miss some pairs for a long time.
        """
        offset = np.random.default_rng([self.seed, 0]).random() + _GOLDEN * draw
        tiles = self._tiles(self._draw(count, offset), like)
        # A long list needs the memory that single precision saves.
        large = self._listed.counted.size * self.responses.network.shape[0] > DENSE_CELLS
        single = self.single and large and self.responses.small_counts
        return Pairs((replace(self._listed, single=single), tiles))

    @cached_property
    def _listed(self) -> Tiles:
        """The list of pairs with events. If most are reciprocated, it holds both directions.

        They then share the computation of their distance. Only then can their effects be
        `correlated`, so a short list has both directions in any case.
        """
        network, met = self.responses.network, self.responses.met[0]
        either, directions = replace(met, directed=False), 1
        short = self.correlated and len(met) * network.shape[0] <= DENSE_CELLS
        if self._directions == 2 and (short or 2 * np.mean(met.find(*met.ends[::-1]) >= 0) > 1):
            met, directions = replace(either, keys=np.unique(either.keys_of(*met.ends))), 2
        sender, receiver = met.ends
        # A stripe's rows of the nodes' table stay in the cache while the senders are read in order.
        order = np.argsort(receiver >> 12, kind="stable")
        return Tiles.listing(sender[order], receiver[order], network.shape[0], directions)

    @property
    def _directions(self) -> int:
        return 1 + (self.responses.network.directed and not self.responses.network.two_mode)

    @cached_property
    def _ranked(self) -> _Ranking:
        """About half of a node's sampling mass is proportional to its number of partners.

        The rest is equal for all, since a node at the map's edge has few partners and yet high
        rates with its neighbours. The mass is rounded to a power of two. Among nodes of one mass,
        places follow the leaves of a k-d tree of the map, and each block takes one row from each
        eighth of them.
        """
        from scipy.spatial import KDTree

        met = self.responses.met[0]
        partners = np.bincount(np.concatenate(met.ends), minlength=met.nodes)
        mass = 2 ** np.log2(1 + partners / (2 + partners.mean())).round()
        order = np.argsort(-partners, kind="stable")
        place = np.argsort(order)
        if self.points is not None:
            for ranks in (np.flatnonzero(mass[order] == x) for x in np.unique(mass)):
                nodes = order[ranks][KDTree(self.points[order[ranks]], 1).indices]
                place[nodes] = np.arange(len(nodes))
                order[ranks] = nodes[np.argsort(place[nodes] * _ROWS / len(nodes) % 1)]
        rows, columns = (order[role[order]] for role in self.responses.roles()[[0, -1]])
        return _Ranking(rows, columns, mass, place)

    def _draw(self, pairs: float, first_offset: float) -> _Draw:
        """Draw each (block, column) with probability min(1, scale × the product of their masses).

        Each column takes a systematic sample of the blocks. The offsets of columns in consecutive
        places differ by the golden ratio, modulo one, so each block's columns are evenly spaced
        too.
        """
        (rows, columns, mass, place), network = self._ranked, self.responses.network
        of_block, of_column = mass[rows[::_ROWS]], mass[columns]
        cumulative, column = np.append(0, of_block.cumsum()), np.arange(len(columns))
        first = 0 * column if network.two_mode else (column + 1) // _ROWS

        def expected(scale: float) -> tuple[np.ndarray, np.ndarray]:
            """For each column, the first block that is not certain, and the number after it."""
            stop = np.maximum(np.searchsorted(-of_block, -1 / (scale * of_column), "right"), first)
            return stop, scale * of_column * (cumulative[-1] - cumulative[stop])

        low, scale = 1e-30, 1.0
        for _ in range(40 * (pairs < pair_count(network))):
            stop, rest = expected(middle := np.sqrt(low * scale))
            enough = (stop - first + rest).sum() * _ROWS * self._directions >= pairs
            low, scale = (low, middle) if enough else (middle, scale)
        stop, rest = expected(scale)
        offset = first_offset + _GOLDEN * place[columns]
        offset = (offset - scale * of_column * cumulative[stop]) % 1
        counts = stop - first + np.ceil(rest - offset).astype(int)
        column = np.repeat(column, counts)
        block = first[column] + np.arange(len(column)) - (counts.cumsum() - counts)[column]
        beyond = (block - stop[column] + offset[column]) / (scale * of_column[column])
        drawn = np.searchsorted(cumulative, cumulative[stop[column]] + beyond, "right") - 1
        block = np.where(block < stop[column], block, np.minimum(drawn, len(of_block) - 1))
        order = np.argsort(keys := block * len(columns) + column)
        return _Draw(keys[order], np.minimum(scale * of_block[block] * of_column[column], 1)[order])

    def _tiles(self, draw: _Draw, like: Tiles | None) -> Tiles:
        (rows, columns, *_), network = self._ranked, self.responses.network
        block, column = np.divmod(draw.keys, len(columns))
        counts, sampled = np.bincount(block), (draw.chance < 1).any()
        most = min(counts.mean() / 3, backend.current().tile_cells / network.shape[0] / _ROWS)
        width = int(np.clip(2 ** np.floor(np.log2(most + 1)), 16, 128))
        least, width = (0, width) if like is None else like.columns.shape[::2]
        tiles = -(-counts // width)
        firsts = width * (tiles.cumsum() - tiles) - (counts.cumsum() - counts)
        slot = np.arange(len(block)) + firsts[block]
        # A step holds a number of tiles that depends on their shape alone, as a new draw's must.
        each = max(backend.current().tile_cells // (network.shape[0] * _ROWS * width), 1)
        room = int(tiles.sum() * (1.02 if sampled and not least else 1))
        steps = max(steps_for(-(-room // each), backend.current().tile_cells), least)

        def laid_out(values: np.ndarray, fill: float) -> np.ndarray:
            whole = np.full(steps * each * width, fill, values.dtype)
            whole[slot] = values
            return whole.reshape(-1, width)

        row = np.resize(np.repeat(np.arange(len(tiles)), tiles), steps * each)
        row, rank = row[:, None] * _ROWS + np.arange(_ROWS), laid_out(column, len(columns))
        last = len(columns) + 0 * row if network.two_mode else row
        counted = rank[:, None] < (last * (row < len(rows)))[..., None]
        counted = np.stack([counted.reshape(steps, each, _ROWS, width)] * self._directions, 1)
        self._leave_out_listed(counted, draw.keys, slot)

        weight = laid_out(1 / draw.chance, 1).reshape(steps, each, width) if sampled else None
        ends = rows[np.minimum(row, len(rows) - 1)], columns[np.minimum(rank, len(columns) - 1)]
        ends = (x.astype(np.int32).reshape(steps, each, -1) for x in ends)
        return Tiles(next(ends), next(ends), counted, weight, False, self.single)

    def _leave_out_listed(self, counted: np.ndarray, keys: np.ndarray, slot: np.ndarray) -> None:
        (rows, columns, mass, _), listed = self._ranked, Pairs((self._listed,))
        rank = np.zeros(len(mass), np.int64)
        rank[rows], rank[columns] = np.arange(len(rows)), np.arange(len(columns))
        row, column = rank[listed.sender], rank[listed.receiver]
        swapped = (row < column) & (not self.responses.network.two_mode)
        row, column = np.where(swapped, column, row), np.where(swapped, row, column)
        wanted = row // _ROWS * len(columns) + column
        place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        found = keys[place] == wanted
        step, tile, column = np.unravel_index(slot[place[found]], counted[:, 0, :, 0].shape)
        way = swapped[found] * (self._directions - 1)
        counted[step, way, tile, row[found] % _ROWS, column] = False
