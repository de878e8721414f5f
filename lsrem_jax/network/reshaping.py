"""Slicing, extending and joining networks."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from lsrem_jax.common.labels import Label, checked_labels, counted, find_labels, listed
from lsrem_jax.errors import InputError
from lsrem_jax.network import risk
from lsrem_jax.network.base import AnyNetwork, NetworkBase
from lsrem_jax.network.bypair import ByPair, varies_by_pair
from lsrem_jax.network.cells import Entries, EventLog, cells_between, renumbered_cells
from lsrem_jax.network.modes import find_in_mode, own_labels
from lsrem_jax.network.time.timeline import MAX_INTERVALS, interval_of

_TRUE = np.ones((1, 1, 1), bool)
_ONE = np.ones((1, 1, 1))


def between(network: AnyNetwork, start: int, stop: int) -> AnyNetwork:
    """Intervals `start` to `stop`. If the network keeps a history, earlier events join it."""
    if start == stop:
        raise InputError(f"That range holds none of the network's {network.shape[0]} intervals.")
    log, history, observed = network._log, network._history, network.observed
    if history is not None and start:
        interval, *rest = network.cells
        past = EventLog(network.edges[interval], *rest) if log is None else log
        interval = interval_of(past.time, network.edges)
        seen = network._is_at_risk(interval, past.sender, past.receiver)
        history = _joined_logs(history, past.take(seen & (interval < start)))
    if log is not None:
        interval = interval_of(log.time, network.edges)
        log = log.take((interval >= start) & (interval < stop))
    return replace(
        network,
        cells=cells_between(network.cells, start, stop),
        observed=None if observed is None else risk.during(observed, start, stop),
        exposures=tuple(risk.during(factor, start, stop) for factor in network.exposures),
        _timeline=network._timeline.between(start, stop),
        _log=log,
        _history=history,
    )


def extended(network: AnyNetwork, steps: int) -> AnyNetwork:
    """With empty intervals added at the end."""
    if not isinstance(steps, int | np.integer) or not 0 <= steps <= MAX_INTERVALS:
        raise InputError(f"steps must be a whole number up to {MAX_INTERVALS:,}, not {steps!r}.")
    n, observed = network.shape[0], network.observed
    return replace(
        network,
        observed=None if observed is None else risk.stacked([(observed, n), (_TRUE, steps)]),
        exposures=tuple(risk.stacked([(x, n), (risk.last(x), steps)]) for x in network.exposures),
        _timeline=network._timeline.extended(steps),
    )


def observed_only(network: AnyNetwork) -> AnyNetwork:
    """Without the values and the events of the cells that are not at risk."""
    log, seen = network._log, network._is_at_risk(*network.cells[:3])
    if log is not None:
        interval = interval_of(log.time, network.edges)
        log = log.take(network._is_at_risk(interval, log.sender, log.receiver))
    return replace(network, cells=Entries(*(part[seen] for part in network.cells)), _log=log)


def subset(network: AnyNetwork, nodes: Iterable[Any]) -> AnyNetwork:
    """The network among some of its nodes."""
    nodes = [nodes] if isinstance(nodes, str) else list(nodes)
    chosen = find_labels(checked_labels(nodes, len(nodes)), network.nodes)
    if (chosen < 0).any():
        unknown = listed(nodes[k] for k in np.flatnonzero(chosen < 0))
        raise InputError(f"The network has no node {unknown}. Its nodes: {listed(network.nodes)}.")
    if len(chosen) < 2:
        raise InputError("A network needs at least two nodes.")
    modes = None if network.modes is None else network.modes[chosen]
    if modes is not None and modes.min() == modes.max():
        raise InputError(
            f"Keep nodes of both modes: these are all {network.mode_names[modes[0]]!r}."
        )
    return _rearranged(network, tuple(network.nodes[k] for k in chosen), modes)


def appended(earlier: AnyNetwork, later: NetworkBase) -> AnyNetwork:
    """One network followed by another."""
    for kind in ("two_mode", "directed"):
        if getattr(earlier, kind) != getattr(later, kind):
            raise InputError(f"The new intervals must have {kind}={getattr(earlier, kind)} too.")
    later = _labelled_alike(later, earlier)
    known, (nodes, modes) = len(earlier.nodes), _all_nodes(earlier, later)
    notes = [*earlier.notes, *later.notes]
    if len(nodes) > known:
        notes.append(
            f"New in the appended intervals, and not at risk before: {listed(nodes[known:])}."
        )
        if not later._given:
            _require_no_exposure(earlier, nodes[known:])
        earlier = _rearranged(earlier, nodes, modes, exposed=True)
    later = _rearranged(later, nodes, modes)
    renumber = later._log is None and later.edges[0] == 0
    timeline = earlier._timeline.followed_by(later._timeline, renumber)
    n, added = earlier.shape[0], len(later._timeline)
    gap = len(timeline) - n - added
    if gap:
        notes.append(f"The gap of {counted(gap, 'interval')} before the new ones is unobserved.")

    observed = None
    if gap or earlier.observed is not None or later.observed is not None:
        first, second = (_TRUE if x.observed is None else x.observed for x in (earlier, later))
        observed = risk.stacked([(first, n), (~_TRUE, gap), (second, added)])

    shifted = later.cells._replace(interval=later.cells.interval + np.int32(n + gap))
    joined = replace(
        earlier,
        cells=Entries(*map(np.concatenate, zip(earlier.cells, shifted, strict=True))),
        observed=observed,
        exposures=(),
        _timeline=timeline,
        _log=_joined_logs(earlier._log, later._log),
        _presence_stated=earlier._presence_stated or later._presence_stated,
    )
    before, after = risk.by_layout(earlier._given), risk.by_layout(later._given)
    if before and not after:
        after = {layout: risk.last(factor) for layout, factor in before.items()}
        if not all(map(risk.is_one, after.values())):
            notes.append(
                "The appended intervals have no exposure, so the last one is carried forward."
            )
    exposures = [
        risk.stacked(
            [(x := before.get(key, _ONE), n), (risk.last(x), gap), (after.get(key, _ONE), added)]
        )
        for key in before | after
    ]
    if len(nodes) > known:
        present = np.ones((len(timeline), len(nodes)))
        present[: n + gap, known:] = 0
        exposures += [present[:, :, None], present[:, None, :]]
    return replace(joined._exposed(*exposures), notes=tuple(dict.fromkeys(notes)))


def _labelled_alike(later: AnyNetwork, earlier: NetworkBase) -> AnyNetwork:
    """`later`, with its two-mode labels written as in `earlier`.

    Labels have their mode's name as a prefix only if the two modes share an id, and that may be so
    in only one of the networks.
    """
    if earlier.modes is None or later.modes is None:
        return later
    nodes, taken = list(later.nodes), set(map(str, earlier.nodes))
    is_named = all(
        str(x).startswith(f"{earlier.mode_names[m]}:")
        for x, m in zip(earlier.nodes, earlier.modes, strict=True)
    )
    for mode, name in enumerate(earlier.mode_names):
        places = np.flatnonzero(later.modes == mode)
        labels = own_labels([later.nodes[k] for k in places], later.mode_names[mode])
        found = find_in_mode(labels, earlier.nodes, earlier.modes == mode, name)
        for place, label, k in zip(places, labels, found, strict=True):
            new = f"{name}:{label}" if is_named or str(label) in taken else label
            nodes[place] = earlier.nodes[k] if k >= 0 else new
            taken.add(str(nodes[place]))
    return replace(later, nodes=tuple(nodes))


def _all_nodes(
    earlier: NetworkBase, later: NetworkBase
) -> tuple[tuple[Label, ...], np.ndarray | None]:
    """The labels and modes of the nodes of both, with the new ones last."""
    place = find_labels(later.nodes, earlier.nodes)
    new = np.flatnonzero(place < 0)
    if len(new) == len(place):
        raise InputError(
            f"None of the nodes of the new intervals ({listed(later.nodes, 3)}) is among the "
            f"earlier ones ({listed(earlier.nodes, 3)}). Label them alike."
        )
    nodes = earlier.nodes + tuple(later.nodes[k] for k in new)
    if earlier.modes is None or later.modes is None:
        return nodes, None
    return nodes, np.concatenate([earlier.modes, later.modes[new]])


def _require_no_exposure(network: NetworkBase, new: tuple[Label, ...]) -> None:
    """Raise `InputError` if the `new` nodes need an exposure that has not been given.

    An exposure by node that is at most 1 may be presence, which is 1 for a new node. A larger one
    is a size, which cannot be guessed.
    """
    lasts = [risk.last(factor) for factor in network._given if max(factor.shape[1:]) > 1]
    if any(x.max() > 1 for x in lasts if not isinstance(x, ByPair) and not varies_by_pair(x)):
        raise InputError(
            f"The network has an exposure by node or pair, and none is known for {listed(new)}. "
            "Give the new intervals theirs with with_exposure."
        )


def _rearranged(
    network: AnyNetwork, nodes: tuple[Label, ...], modes: np.ndarray | None, exposed: bool = False
) -> AnyNetwork:
    """The network on these nodes, in this order.

    A node that the network lacks has no events. Its exposure is 1 if `exposed`, and else 0.
    """
    chosen = find_labels(nodes, network.nodes)
    position = np.full(len(network.nodes), -1, np.int32)
    position[chosen[chosen >= 0]] = np.flatnonzero(chosen >= 0)
    shape = (network.shape[0], len(chosen), len(chosen))
    observed, log, history = network.observed, network._log, network._history
    return replace(
        network,
        nodes=nodes,
        modes=modes,
        cells=renumbered_cells(network.cells, position, shape, network.directed),
        observed=None if observed is None else risk.of_nodes(observed, chosen, chosen),
        exposures=tuple(
            risk.of_nodes(factor, chosen, chosen, exposed) for factor in network._given
        ),
        _log=None if log is None else log.renumbered(position),
        _history=None if history is None else history.renumbered(position),
    )


def _joined_logs(earlier: EventLog | None, later: EventLog | None) -> EventLog | None:
    if earlier is None or later is None:
        return None
    time, sender, receiver = map(np.concatenate, zip(earlier[:3], later[:3], strict=True))
    weight = row = None
    if earlier.weight is not None or later.weight is not None:
        weight = np.concatenate([earlier.weights(), later.weights()])
    if earlier.row is not None or later.row is not None:
        row = np.full(len(time), -1)  # the later rows are of another source
        if earlier.row is not None:
            row[: len(earlier.row)] = earlier.row
    return EventLog(time, sender, receiver, weight, row)
