"""Two-mode networks: senders and receivers are different nodes, listed on one axis."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from lsrem_jax.common.labels import Label, checked_labels, find_labels
from lsrem_jax.errors import InputError

MODE_NAMES = ("sender", "receiver")


def in_order(senders: int, receivers: int) -> np.ndarray:
    """The mode of each node (0 sends, 1 receives), if all senders are listed first."""
    return np.repeat(np.array([0, 1], np.int8), [senders, receivers])


def mode_factors(modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exposures that leave only the cells from mode 0 to mode 1 at risk."""
    return (modes == 0).astype(float)[None, :, None], (modes == 1).astype(float)[None, None, :]


def checked_names(names: Any) -> tuple[str, str]:
    if isinstance(names, str) or len(names) != 2 or str(names[0]) == str(names[1]):
        raise InputError(f"mode_names must be two different names, not {names!r}.")
    return str(names[0]), str(names[1])


def distinct_labels(
    senders: Sequence[Label], receivers: Sequence[Label], names: tuple[str, str]
) -> tuple[Label, ...]:
    """The labels of both modes; if any is in both, all get their mode's name, as in 'user:1'."""
    if set(map(str, senders)).isdisjoint(map(str, receivers)):
        return (*senders, *receivers)
    return (*(f"{names[0]}:{x}" for x in senders), *(f"{names[1]}:{x}" for x in receivers))


def own_labels(nodes: Sequence[Label], name: str) -> list[Label]:
    """The labels without the prefix that names their mode: '1' for 'user:1'."""
    return [x.removeprefix(f"{name}:") if isinstance(x, str) else x for x in nodes]


def find_in_mode(
    labels: Sequence[Any], nodes: Sequence[Label], members: np.ndarray, name: str
) -> np.ndarray:
    """The position in `nodes` of each label of one mode, or -1. The prefix is optional."""
    places = np.flatnonzero(members)
    found = find_labels(
        own_labels(labels, name), own_labels([nodes[k] for k in places.tolist()], name)
    )
    return np.append(places, -1)[found]


def checked_nodes(
    nodes: Iterable[Any] | None, sizes: Sequence[int], names: tuple[str, str]
) -> tuple[Label, ...]:
    """Labels from one list of all nodes, or from a list for each mode."""
    if nodes is not None:
        nodes = list(nodes)
        if len(nodes) == 2 and all(np.ndim(part) == 1 for part in nodes):
            senders, receivers = map(checked_labels, nodes, sizes)
            nodes = distinct_labels(senders, receivers, names)
    return checked_labels(nodes, sum(sizes))


def across(array: np.ndarray, modes: np.ndarray | None) -> tuple[int, int] | None:
    """The sizes of the two modes if the array's last axes are (senders, receivers), else None."""
    if modes is None or array.ndim < 2:
        return None
    sizes = int((modes == 0).sum()), int((modes == 1).sum())
    fits = all(length in (1, size) for length, size in zip(array.shape[-2:], sizes, strict=True))
    return sizes if fits else None


def places(modes: np.ndarray) -> list[np.ndarray]:
    """Each node's index among the senders and among the receivers; -1 in the other mode."""
    return [np.where(modes == mode, np.cumsum(modes == mode) - 1, -1) for mode in (0, 1)]
