"""Networks cut from, or joined out of, other networks."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from lsrem_jax.errors import InputError
from lsrem_jax.network import risk
from lsrem_jax.network.cells import Cells, EventLog, cells_between, renumbered_cells
from lsrem_jax.network.labels import checked_labels, counted, find_labels, listed
from lsrem_jax.network.network import Network
from lsrem_jax.network.time.timeline import MAX_INTERVALS, interval_of

_TRUE = np.ones((1, 1, 1), bool)
_ONE = np.ones((1, 1, 1))


def between(network: Network, start: int, stop: int) -> Network:
    """Intervals `start` to `stop`."""
    if start == stop:
        raise InputError(f"That run holds none of the network's {network.shape[0]} intervals.")
    log, observed = network._log, network.observed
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
    )


def extended(network: Network, steps: int) -> Network:
    """With empty intervals added at the end."""
    if not isinstance(steps, int | np.integer) or not 0 <= steps <= MAX_INTERVALS:
        raise InputError(f"steps must be a whole number up to {MAX_INTERVALS:,}, not {steps!r}.")
    n, observed = network.shape[0], network.observed
    return replace(
        network,
        observed=None if observed is None else risk.stacked([(observed, n), (_TRUE, steps)]),
        exposures=tuple(risk.stacked([(x, n), (x[-1:], steps)]) for x in network.exposures),
        _timeline=network._timeline.extended(steps),
    )


def subset(network: Network, nodes: Iterable[Any]) -> Network:
    """The network among some of its nodes."""
    nodes = [nodes] if isinstance(nodes, str) else list(nodes)
    chosen = find_labels(checked_labels(nodes, len(nodes)), network.nodes)
    if (chosen < 0).any():
        unknown = listed(nodes[k] for k in np.flatnonzero(chosen < 0))
        raise InputError(f"The network has no node {unknown}. Its nodes: {listed(network.nodes)}.")
    if len(chosen) < 2:
        raise InputError("A network needs at least two nodes.")
    return replace(_rearranged(network, chosen), nodes=tuple(network.nodes[k] for k in chosen))


def appended(earlier: Network, later: Network) -> Network:
    """One network followed by another."""
    if not isinstance(later, Network):
        raise InputError("Only a Network can be appended. Make one with to_network or from_counts.")
    if earlier.directed != later.directed:
        raise InputError(f"The new intervals must have directed={earlier.directed} too.")
    new = np.flatnonzero(find_labels(later.nodes, earlier.nodes) < 0)
    if len(new):
        raise InputError(
            f"The new intervals have unknown nodes: {listed(later.nodes[k] for k in new)}. "
            "Leave them out with subset, or fit all intervals together."
        )
    later = _rearranged(later, find_labels(earlier.nodes, later.nodes))
    renumber = later._log is None and later.edges[0] == 0
    timeline = earlier._timeline.followed_by(later._timeline, renumber)
    n, added = earlier.shape[0], len(later._timeline)
    gap = len(timeline) - n - added
    notes = [*earlier.notes, *later.notes]
    if gap:
        notes.append(f"The {counted(gap, 'interval')} before the appended ones: unobserved.")

    observed = None
    if gap or earlier.observed is not None or later.observed is not None:
        first, second = (_TRUE if x.observed is None else x.observed for x in (earlier, later))
        observed = risk.stacked([(first, n), (~_TRUE, gap), (second, added)])

    shifted = later.cells._replace(interval=later.cells.interval + np.int32(n + gap))
    joined = replace(
        earlier,
        cells=Cells(*map(np.concatenate, zip(earlier.cells, shifted, strict=True))),
        observed=observed,
        exposures=(),
        _timeline=timeline,
        _log=_joined_logs(earlier._log, later._log),
    )
    before, after = risk.by_layout(earlier.exposures), risk.by_layout(later.exposures)
    if before and not after:
        after = {layout: factor[-1:] for layout, factor in before.items()}
        notes.append("The appended intervals have no exposure, so the last one is carried forward.")
    exposures = [
        risk.stacked(
            [(x := before.get(key, _ONE), n), (x[-1:], gap), (after.get(key, _ONE), added)]
        )
        for key in before | after
    ]
    return replace(joined._exposed(*exposures), notes=tuple(dict.fromkeys(notes)))


def _rearranged(network: Network, chosen: np.ndarray) -> Network:
    """With node `chosen[k]` in place k, and a silent node where that is -1; labels are not set."""
    position = np.full(len(network.nodes), -1, np.int32)
    position[chosen[chosen >= 0]] = np.flatnonzero(chosen >= 0)
    shape = (network.shape[0], len(chosen), len(chosen))
    observed, log = network.observed, network._log
    return replace(
        network,
        cells=renumbered_cells(network.cells, position, shape, network.directed),
        observed=None if observed is None else risk.of_nodes(observed, chosen, fill=True),
        exposures=tuple(risk.of_nodes(factor, chosen) for factor in network.exposures),
        _log=None if log is None else log.renumbered(position),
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
