"""History statistics from a matrix of past events, and their values at each interval's start."""

import math

import numpy as np

from lsrem_jax.common.memory import require_memory
from lsrem_jax.effects.formula.syntax import DEGREES, TRIADS, Term, option
from lsrem_jax.effects.history.past import HistoryMemory, Past
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network

UNDIRECTED = ("inertia", "totaldegree_dyad", "sp")
_SMALL_NETWORK = 48


def memory_of(term: Term, network: Network) -> HistoryMemory:
    """The window and half-life of a history term. The term must suit the network's direction."""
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

    return HistoryMemory(duration("window"), duration("half_life"))


def statistic(name: str, past: np.ndarray, directed: bool) -> np.ndarray:
    """One statistic, of shape (p or 1, p or 1), from the (p, p) weights of past events."""
    if name == "inertia":
        return past
    if name == "reciprocity":
        return past.T
    if name in TRIADS:
        first = past.T if name in ("itp", "isp") else past
        second = past.T if name in ("itp", "osp") else past
        return _two_paths(first, second)
    degree = _degree(name, past.sum(axis=1), past.sum(axis=0), directed)
    if name == "totaldegree_dyad":
        return degree[:, None] + degree
    return degree[:, None] if name.endswith("sender") else degree[None, :]


def _degree(name: str, sent: np.ndarray, received: np.ndarray, directed: bool) -> np.ndarray:
    if name.startswith("total") and directed:
        return sent + received
    return received if name.startswith("in") else sent


def _two_paths(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum over h of min(first[i, h], second[h, j]), for non-negative weights."""
    if len(first) <= _SMALL_NETWORK:
        return np.minimum(first[:, :, None], second).sum(axis=1)
    total = np.zeros(first.shape)
    for into, out_of in zip(first.T, second, strict=True):
        rows, columns = np.flatnonzero(into), np.flatnonzero(out_of)
        total[np.ix_(rows, columns)] += np.minimum.outer(into[rows], out_of[columns])
    return total


def past_of(term: Term, network: Network, start: int) -> Past:
    """The weights of earlier events from which this statistic is computed, from `start` on."""
    past = Past(network, memory_of(term, network), start)
    if term.name in TRIADS and past.is_signed:
        raise InputError(f"{term} counts paths, so it needs a response that is never negative.")
    return past


def at_interval_starts(term: Term, network: Network, start: int) -> np.ndarray:
    """A statistic in the cells of intervals `start:`, from the events of earlier intervals only."""
    n, p, _ = network.shape
    past = past_of(term, network, start)
    if term.name in DEGREES:
        degree = _degree(term.name, *past.degrees, network.directed)
        return degree[:, :, None] if term.name.endswith("sender") else degree[:, None, :]
    require_memory(
        8 * (3 * (n - start) + 4) * p * p,
        f"The term {term}",
        "Use fewer nodes or longer intervals, or drop the term.",
    )
    values = np.empty((n - start, p, p))
    for k, matrix in enumerate(past.of_all_pairs()):
        values[k] = statistic(term.name, matrix, network.directed)
    return values


def of_pairs(
    name: str, past: Past, directed: bool, sender: np.ndarray, receiver: np.ndarray
) -> np.ndarray:
    """A statistic of some pairs at the start of each interval: (interval, pair)."""
    if name == "inertia":
        return past.of_pairs(sender, receiver)
    if name == "reciprocity":
        return past.of_pairs(receiver, sender)
    if name in TRIADS:
        return past.two_paths(sender, receiver, (name in ("itp", "isp"), name in ("otp", "isp")))
    degree = _degree(name, *past.degrees, directed)
    ends = {"sender": [sender], "receiver": [receiver], "dyad": [sender, receiver]}
    return np.sum([degree[:, end] for end in ends[name.split("_")[1]]], axis=0)
