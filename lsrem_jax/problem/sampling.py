"""Sampled pairs: when they pay, and a fresh draw for each iteration.

The pairs that ever met are summed exactly. The others are stood in for by K draws, each with weight
1 / (K q) for its probability q. A sample that was kept would be overfitted: nodes would dodge it.
"""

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
        met = len(np.unique(cells.sender.astype(np.int64) * nodes + cells.receiver))
        return met + _draw_count(met, intervals, nodes)
    if network.modes is not None:
        return float(np.prod(np.bincount(network.modes), dtype=float))
    return nodes * (nodes - 1) / (2 - network.directed)


def draws(responses: Responses, seed: int) -> Iterator[Pairs]:
    """The pairs that met, followed each time by a new sample of the rest.

    Senders and receivers are drawn independently, in proportion to a mix of their events and the
    root of that, so that quiet nodes get their share. Both are stratified: each node is drawn
    within one of its expected number of times.
    """
    network, met = responses.network, responses.met[0]
    intervals, nodes, _ = network.shape
    listed, rng = Pairs.of(*met.ends, intervals), np.random.default_rng(seed)
    count = -(-_draw_count(len(met), intervals, nodes) // listed.size) * listed.size
    roles, degrees = responses.roles(), [np.bincount(end, minlength=nodes) for end in met.ends]
    if not network.directed:
        degrees = [degrees[0] + degrees[1]] * 2
    chances = [_chances(degree, role) for degree, role in zip(degrees, roles[[0, -1]], strict=True)]
    orders = 2 - network.directed

    def stratified(chance: np.ndarray) -> np.ndarray:
        order = rng.permutation(nodes)
        times = np.zeros(nodes, np.int64)
        edges = np.minimum(np.cumsum(chance[order]) * count + rng.random(), count).astype(np.int64)
        times[order] = np.diff(edges[:-1], prepend=0, append=count)
        return np.repeat(np.arange(nodes, dtype=np.int32), times)

    while True:
        keys = np.sort(met.keys_of(stratified(chances[0]), rng.permutation(stratified(chances[1]))))
        sender, receiver = (end.astype(np.int32) for end in np.divmod(keys, nodes))
        wanted = (sender != receiver) & (met.find(sender, receiver) < 0)
        weight = wanted / np.maximum(
            orders * count * chances[0][sender] * chances[1][receiver], 1e-300
        )
        both = zip(
            (listed.sender, listed.receiver, listed.weight), (sender, receiver, weight), strict=True
        )
        yield Pairs(*map(np.concatenate, both), size=listed.size, drawn=count)


def _draw_count(met: int, intervals: int, nodes: int) -> int:
    return max(met, 2 * nodes, min(4 * met + 10 * nodes, _CHEAP_CELLS // intervals))


def _chances(degree: np.ndarray, members: np.ndarray) -> np.ndarray:
    busy = (degree + 0.5) * members
    return (busy / busy.sum() + np.sqrt(busy) / np.sqrt(busy).sum()) / 2
