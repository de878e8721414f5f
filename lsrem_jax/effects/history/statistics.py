"""History statistics from a matrix of past events, and their values at each interval's start."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lsrem_jax.effects.formula.syntax import DEGREES, TRIADS, Term, option
from lsrem_jax.errors import InputError
from lsrem_jax.network.memory import require_memory
from lsrem_jax.network.network import Network

UNDIRECTED = ("inertia", "totaldegree_dyad", "sp")
_SMALL_NETWORK = 48


class Memory(NamedTuple):
    """How past events fade, in the network's unit of time. Infinite means not at all."""

    window: float
    half_life: float


def memory_of(term: Term, network: Network) -> Memory:
    """The memory of a history term, once it is known to suit the network."""
    if not network.directed and term.name not in UNDIRECTED:
        raise InputError(
            f"{term} has no meaning in an undirected network. Use inertia, totaldegree_dyad or sp."
        )
    if network.directed and term.name == "sp":
        raise InputError(f"{term} is for undirected networks. Use otp, itp, osp or isp.")

    def duration(key: str) -> float:
        given = option(term, key)
        if given is None:
            return math.inf
        try:
            return network.to_duration(given)
        except InputError as error:
            raise InputError(f"In {term}: {error}") from None

    return Memory(duration("window"), duration("half_life"))


def statistic(name: str, past: np.ndarray, directed: bool) -> np.ndarray:
    """One statistic, (p or 1, p or 1), from the weights of past events (A, the full matrix)."""
    if name == "inertia":
        return past
    if name == "reciprocity":
        return past.T
    if name in TRIADS:
        first = past.T if name in ("itp", "isp") else past
        second = past.T if name in ("itp", "osp") else past
        return _two_paths(first, second)
    sent, received = past.sum(axis=1), past.sum(axis=0)
    total = sent + received if directed else sent
    if name == "totaldegree_dyad":
        return total[:, None] + total
    way, end = name.split("degree_")
    degree = {"in": received, "out": sent, "total": total}[way]
    return degree[:, None] if end == "sender" else degree[None, :]


def _two_paths(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum over h of min(first[i, h], second[h, j]), for non-negative weights."""
    if len(first) <= _SMALL_NETWORK:
        return np.minimum(first[:, :, None], second).sum(axis=1)
    total = np.zeros(first.shape)
    for into, out_of in zip(first.T, second, strict=True):
        rows, columns = np.flatnonzero(into), np.flatnonzero(out_of)
        total[np.ix_(rows, columns)] += np.minimum.outer(into[rows], out_of[columns])
    return total


def in_observed_cells(
    network: Network, interval: np.ndarray, sender: np.ndarray, receiver: np.ndarray
) -> np.ndarray:
    """Which rows lie in cells at risk: history sees no others."""
    seen = np.ones(len(interval), dtype=bool)
    for factor in (*network.exposures, *([] if network.observed is None else [network.observed])):
        seen &= np.broadcast_to(factor, network.shape)[interval, sender, receiver] > 0
    return seen


def _pasts(network: Network, memory: Memory, start: int) -> Iterator[np.ndarray]:
    """A at the start of each interval from `start`. A count is spread evenly over its interval."""
    n, p, _ = network.shape
    cells, edges, lengths = network.cells, network.edges, np.diff(network.edges)
    rows = in_observed_cells(network, cells.interval, cells.sender, cells.receiver)
    interval, value = cells.interval[rows], cells.value[rows].astype(float)
    dyad = cells.sender[rows].astype(np.int64) * p + cells.receiver[rows]
    bounds = np.searchsorted(interval, np.arange(n + 1))

    def counts(first: int, stop: int, shares: np.ndarray) -> np.ndarray:
        span = slice(bounds[first], bounds[stop])
        total = np.bincount(dyad[span], value[span] * shares[interval[span]], p * p).reshape(p, p)
        return total if network.directed else total + total.T

    if memory.window < math.inf:
        for k in range(start, n):
            shares = np.clip((memory.window - (edges[k] - edges[1:])) / lengths, 0.0, 1.0)
            yield counts(min(int(np.argmax(shares > 0)), k), k, shares)
        return
    decay = math.log(2) * lengths / memory.half_life
    shares = np.divide(-np.expm1(-decay), decay, out=np.ones(n), where=decay > 0)
    past = np.zeros((p, p))
    for k in range(n):
        if k >= start:
            yield past
        past = past * math.exp(-decay[k]) + counts(k, k + 1, shares)


def at_interval_starts(term: Term, network: Network, start: int) -> np.ndarray:
    """A statistic over the cells of intervals `start:`, each of which sees only earlier ones."""
    memory = memory_of(term, network)
    n, p, _ = network.shape
    if term.name in TRIADS and (network.cells.value < 0).any():
        raise InputError(f"{term} counts paths, so it needs a response that is never negative.")
    shape = (p, p)
    if term.name in DEGREES:
        shape = (p, 1) if term.name.endswith("sender") else (1, p)
    require_memory(
        8 * (3 * (n - start) * math.prod(shape) + 4 * p * p),
        f"The term {term}",
        "Use fewer nodes or longer intervals, or drop the term.",
    )
    values = np.empty((n - start, *shape))
    for k, past in enumerate(_pasts(network, memory, start)):
        values[k] = statistic(term.name, past, network.directed)
    return values
