"""Sampled pairs: when they pay, and a fresh draw for each iteration.

The pairs that ever met are summed exactly. The others are stood in for by K draws, each with weight
1 / (K q) for its probability q. A sample that was kept would be overfitted: nodes would dodge it.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from lsrem_jax.engine.pairs.pairs import Pairs
from lsrem_jax.network.network import Network
from lsrem_jax.problem.options import Options
from lsrem_jax.problem.responses import Responses

#: For each pair visited, a sampled fit takes about this many times the work of an exact one.
_HANDICAP = 8
#: Smaller networks are fitted exactly, which takes seconds and has no Monte Carlo error.
_LEAST_NODES = 500
#: Drawing more pairs than have met is cheap up to about this many cells.
_CHEAP_CELLS = 2_000_000
#: The blocks are a grid on a rough map, with at most this many along a side.
_MOST_SIDE = 12
#: The share of the draws that ignore the blocks, which bounds the weight of any draw.
_BLIND_SHARE = 0.2


def choose(network: Network, options: Options) -> str:
    """Decide `pairs="auto"` by the work that each way would take."""
    if options.pairs != "auto":
        return options.pairs
    if len(network.nodes) < _LEAST_NODES or options.obstacle_to_sampling():
        return "all"
    cheaper = _HANDICAP * pairs_visited(network, "sampled") < pairs_visited(network, "all")
    return "sampled" if cheaper else "all"


def pairs_visited(network: Network, pairs: str) -> float:
    """About how many an iteration visits."""
    intervals, nodes, _ = network.shape
    if pairs == "sampled":
        cells = network.cells
        keys = np.sort(cells.sender.astype(np.int64) * nodes + cells.receiver)
        met = int(np.count_nonzero(np.diff(keys, prepend=-1)))
        return met + _draw_count(met, intervals, nodes)
    if network.modes is not None:
        return float(np.prod(np.bincount(network.modes), dtype=float))
    return nodes * (nodes - 1) / (2 - network.directed)


def draws(responses: Responses, seed: int) -> Iterator[Pairs]:
    """The pairs that met, followed each time by a new sample of the rest.

    The draws follow a degree-corrected block model of the pairs that met, so they fall where rates
    are high. Within a block, a node's chance is a mix of its partners and the root of that, so that
    quiet nodes get their share. Each node, and each pair of blocks, is drawn within one of its
    expected number of times.
    """
    network, met = responses.network, responses.met[0]
    intervals, nodes, _ = network.shape
    listed, rng = Pairs.of(*met.ends, intervals), np.random.default_rng(seed)
    count = -(-_draw_count(len(met), intervals, nodes) // listed.size) * listed.size
    roles, degrees = responses.roles(), [np.bincount(end, minlength=nodes) for end in met.ends]
    if not network.directed:
        degrees = [degrees[0] + degrees[1]] * 2
    chances = [_chances(degree, role) for degree, role in zip(degrees, roles[[0, -1]], strict=True)]

    block, blocks = _blocks(responses.embedding(2), (chances[0] + chances[1]) / 2, len(met))
    seen = np.bincount(block[met.ends[0]] * blocks + block[met.ends[1]], minlength=blocks**2)
    seen = seen.reshape(blocks, blocks) / len(met)
    masses = [np.bincount(block, chance, blocks) for chance in chances]
    joint = (1 - _BLIND_SHARE) * (seen if network.directed else (seen + seen.T) / 2)
    joint += _BLIND_SHARE * np.outer(*masses)
    within = [x / np.maximum(mass, 1e-300)[block] for x, mass in zip(chances, masses, strict=True)]

    def rounded(expected: np.ndarray) -> np.ndarray:
        edges = np.minimum(np.cumsum(expected) + rng.random(), count).astype(np.int64)
        return np.diff(edges[:-1], prepend=0, append=count)

    def members(chance: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """So many nodes of each block in turn."""
        order = np.lexsort((rng.random(nodes), block))
        drawn = np.repeat(order, rounded((chance * totals[block])[order]))
        return np.concatenate([rng.permutation(x) for x in np.split(drawn, np.cumsum(totals)[:-1])])

    def draw() -> Pairs:
        times = rounded(count * joint.ravel()).reshape(joint.shape)
        wanted_block = np.repeat(np.tile(np.arange(blocks, dtype=np.uint8), blocks), times.ravel())
        sender = members(within[0], times.sum(1))[np.argsort(wanted_block, kind="stable")]
        keys = np.sort(met.keys_of(sender, members(within[1], times.sum(0))))
        sender, receiver = (end.astype(np.int32) for end in np.divmod(keys, nodes))
        chance = within[0][sender] * within[1][receiver] * joint[block[sender], block[receiver]]
        wanted = (sender != receiver) & (met.find(sender, receiver) < 0) & (chance > 0)
        weight = wanted / np.maximum((2 - network.directed) * count * chance, 1e-300)
        both = zip(
            (listed.sender, listed.receiver, listed.weight), (sender, receiver, weight), strict=True
        )
        return Pairs(*map(np.concatenate, both), size=listed.size, drawn=count)

    return (draw() for _ in itertools.count())


def _blocks(points: np.ndarray, mass: np.ndarray, met: int) -> tuple[np.ndarray, int]:
    """Each node's cell in a grid of about equal masses, and the number of cells."""
    side, block = int(np.clip((met / 4) ** 0.25, 1, _MOST_SIDE)), np.zeros(len(mass), np.int64)
    for axis in (0, 1):
        order = np.lexsort((points[:, axis], block))
        block[order] = (np.cumsum(mass[order]) - mass[order] / 2) * side ** (axis + 1)
    return block, side**2


def _draw_count(met: int, intervals: int, nodes: int) -> int:
    return max(met, 2 * nodes, min(4 * met + 10 * nodes, _CHEAP_CELLS // intervals))


def _chances(degree: np.ndarray, members: np.ndarray) -> np.ndarray:
    busy = (degree + 0.5) * members
    return (busy / busy.sum() + np.sqrt(busy) / np.sqrt(busy).sum()) / 2
