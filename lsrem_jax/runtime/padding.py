"""Pad nodes and intervals to a few standard sizes, so that similar shapes share a program.

Extra intervals have length zero and no observed cell. Extra nodes are in no pair, and extra pairs
are not counted. None of them adds to any sum, so results change only by rounding.
"""

import collections
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from lsrem_jax.engine import backend
from lsrem_jax.engine.chains.activity import Activity
from lsrem_jax.engine.chains.components import Coefficients, Component
from lsrem_jax.engine.chains.drift import Drift
from lsrem_jax.engine.chains.positions import Positions
from lsrem_jax.engine.chains.presence import Presence
from lsrem_jax.engine.chains.walks import WALKS
from lsrem_jax.engine.em.model import Task
from lsrem_jax.engine.model.covariance import Snapshot
from lsrem_jax.engine.model.indexing import AnyArray, Table
from lsrem_jax.engine.model.parameters import Sites
from lsrem_jax.engine.model.terms import Levels
from lsrem_jax.problem.assembly import Problem

#: The number of standard sizes per factor of ten. Intervals are rounded more coarsely than nodes,
#: because it is their number that changes when a fit is repeated on a growing log.
_INTERVAL_SIZES, _NODE_SIZES = 9, 24
#: Padding may multiply the work of a single fit by at most this factor.
_SLOWDOWN = 1.3


class Size(NamedTuple):
    intervals: int
    nodes: int

    @classmethod
    def of(cls, problem: Problem) -> "Size":
        return cls(*problem.network.shape[:2])

    @property
    def work(self) -> int:
        """Roughly proportional to the time of a fit. A node's own work equals that of 32 cells."""
        return self.intervals * self.nodes * (self.nodes + 32)


def size_alone(problem: Problem) -> Size:
    """The size at which to fit one problem."""
    return shared_sizes([problem])[0]


def shared_sizes(problems: Sequence[Problem]) -> list[Size]:
    """The padded size of each member. Members share a size if that costs less than compiling."""
    compiling = backend.current().compile_work
    kinds: dict[tuple, list[int]] = collections.defaultdict(list)
    for place, problem in enumerate(problems):
        kinds[Size.of(problem), _paddable_axes(problem)].append(place)
    groups: list[tuple[Size, tuple[bool, bool], list[int]]] = []
    for (own, axes), places in sorted(kinds.items(), key=lambda kind: -kind[0][0].work):
        offers = []
        for k, (size, other_axes, members) in enumerate(groups):
            if axes == other_axes and all(axes[a] or own[a] == size[a] for a in (0, 1)):
                both = Size(*map(max, own, size))
                extra = len(members) * (both.work - size.work) + len(places) * (
                    both.work - own.work
                )
                offers.append((extra, k, both))
        if offers and min(offers)[0] < compiling:
            _, k, both = min(offers)
            groups[k] = both, axes, groups[k][2] + places
        else:
            groups.append((own, axes, places))
    sizes = {}
    for size, axes, members in groups:
        # A standard size lets later calls reuse the program. That pays only for a group that takes
        # less time to run than to compile.
        brief = len(members) * size.work < compiling
        sizes |= dict.fromkeys(members, _rounded(size, axes) if brief else size)
    return [sizes[place] for place in range(len(problems))]


def _paddable_axes(problem: Problem) -> tuple[bool, bool]:
    """Whether the intervals can be padded, and whether the nodes can.

    Neither is padded in a problem with spells or a large sparse one, whose array shapes depend on
    the events anyway. Nodes are not padded for a filter, whose cost is cubic in their number and
    whose steps depend on it, nor if Σ is given.
    """
    if problem.tiled or problem.design.spells is not None:
        return False, False
    independent = problem.method.factorised and type(problem.walk) in WALKS.values()
    along_nodes = independent and problem.listed and not problem.network.two_mode
    return problem.network.shape[0] > 1, along_nodes


def _rounded(size: Size, axes: tuple[bool, bool]) -> Size:
    longer = Size(_next(size.intervals, _INTERVAL_SIZES), size.nodes) if axes[0] else size
    wider = longer._replace(nodes=2 * _next(-(-size.nodes // 2), _NODE_SIZES))
    return wider if axes[1] and wider.work <= _SLOWDOWN * size.work else longer


def _next(count: int, per_decade: int) -> int:
    """The first of the sizes ⌈10^(k / per_decade)⌉ that holds `count`."""
    exponent = math.floor(per_decade * math.log10(count - 1) + 1e-9) + 1 if count > 1 else 0
    return math.ceil(10 ** (exponent / per_decade) - 1e-9)


def padded_task(problem: Problem, size: Size) -> Task:
    """The engine's input for `problem`, with every array padded to `size`."""
    task, (intervals, nodes) = problem.task(size), Size.of(problem)
    alone = size == (intervals, nodes) and size.work > backend.current().compile_work
    if alone or not any(_paddable_axes(problem)):
        return task

    def table(old: Table) -> Table:
        *columns, height, width = old.values.shape
        height = height if old.by in ("pair", None) else size.nodes
        shape = (*columns, height, size.intervals if width > 1 else 1)
        return old.holding(_edge_padded(old.values, shape))

    def tables(tree: Any) -> Any:
        return jax.tree.map(table, tree, is_leaf=lambda part: isinstance(part, Table))

    def coefficients(part: Coefficients, sites: Sites) -> tuple[Component, Sites]:
        count, term = len(part.movable), part.term
        if isinstance(term, Levels) and term.penalised:
            usual, grown = (
                (intervals, size.intervals) if term.index.by is None else (nodes, size.nodes)
            )
            count = grown if count == usual else count
        part = replace(part, term=tables(term), movable=_zero_padded(part.movable, [count]))
        precision, shift = (_zero_padded(x, [count]) for x in sites[:2])
        return part, Sites(precision, shift, sites.log_scales)

    data, parts, sites = task.model.data, dict(task.model.components), dict(task.parameters.sites)
    for name, part in parts.items():
        if isinstance(part, Coefficients):
            parts[name], sites[name] = coefficients(part, sites[name])
            continue
        parts[name] = _PADDERS[type(part)](part, size)
        if name in sites:
            sites[name] = _sites(part, sites[name], size)
    data = replace(
        data,
        response=_zero_padded(data.response, (len(data.response), size.intervals)),
        masks=(*tables(data.masks), Table((np.arange(size.intervals) < intervals)[None])),
        offsets=tables(data.offsets),
        trials=tables(data.trials),
        nodes=size.nodes,
    )
    model = replace(task.model, data=data, components=parts)
    return Task(model, task.parameters._replace(sites=sites), task.control)


def _sites(part: Component, sites: Sites, size: Size) -> Sites:
    if isinstance(part, Drift):
        return sites._replace(
            precision=_longer(sites.precision, size), shift=_longer(sites.shift, size)
        )
    if isinstance(part, Presence):
        return sites._replace(shift=_zero_padded(sites.shift, size))
    scales = sites.log_scales
    if isinstance(part, Positions):
        shape = part.walk.start(size.nodes, part.dim, 1).shape
        scales = scales._replace(walk=_edge_padded(scales.walk, shape))
    precision, shift = (_zero_padded(x, (len(x), *size)) for x in sites[:2])
    return Sites(
        precision, shift, scales, jax.tree.map(lambda x: _zero_padded(x, size), sites.jumps)
    )


def _longer(cells: AnyArray, size: Size, grow: Callable | None = None) -> Any:
    """Pad the intervals of one of the drift's arrays. Its pairs are padded already."""
    steps, directions, intervals, pairs = cells.shape
    shape = steps, directions, size.intervals if intervals > 1 else 1, pairs
    return (grow or _zero_padded)(cells, shape)


def _drift(drift: Drift, size: Size) -> Drift:
    known = jax.tree.map(lambda x: _longer(x, size, _edge_padded), drift.known)
    return replace(drift, gaps=_zero_padded(drift.gaps, size[:1]), known=known)


def _presence(presence: Presence, size: Size) -> Presence:
    known, seen = jax.tree.map(lambda x: _zero_padded(x, size), (presence.known, presence.seen))
    modes, origin = jax.tree.map(
        lambda x: _zero_padded(x, size[1:]), (presence.modes, presence.origin)
    )
    gaps = _zero_padded(presence.gaps, size[:1])
    return replace(presence, gaps=gaps, modes=modes, seen=seen, known=known, origin=origin)


def _activity(activity: Activity, size: Size) -> Activity:
    def grown(x: AnyArray) -> np.ndarray:
        return _zero_padded(x, (len(x), size.intervals if x.shape[1] > 1 else 1, size.nodes))

    known = jax.tree.map(grown, activity.known)
    if known is not None:  # the last state passes through the extra intervals unchanged
        ends = (
            _edge_padded(getattr(activity.known, x), known.variance.shape)
            for x in ("estimated", "variance")
        )
        known = known._replace(estimated=next(ends), variance=next(ends))
    return replace(activity, gaps=_zero_padded(activity.gaps, size[:1]), known=known)


def _positions(positions: Any, size: Size) -> Positions:
    """Pad the prior of the positions. Only the variational method can have extra nodes."""
    origin = positions.origin
    if origin is not None and size.nodes > positions.nodes:
        mean, own = origin.mean, origin.cov.values
        own = _edge_padded(own, (1, size.nodes, *own.shape[2:]))
        origin = Snapshot(
            _zero_padded(mean, (size.nodes, mean.shape[1])), replace(origin.cov, values=own)
        )
    lengths = _zero_padded(positions.lengths, size[:1])
    shift = jax.tree.map(lambda x: _edge_padded(x, (*size, positions.dim)), positions.shift)
    grown = {
        "shift": shift,
        "may_jump": jax.tree.map(lambda x: _zero_padded(x, size), positions.may_jump),
    }
    return replace(positions, lengths=lengths, origin=origin, nodes=size.nodes, **grown)


_PADDERS: dict[type, Callable] = {
    Activity: _activity,
    Drift: _drift,
    Positions: _positions,
    Presence: _presence,
}


def _zero_padded(values: AnyArray, shape: Sequence[int]) -> np.ndarray:
    """`values`, extended to `shape` with zeros at the end of each axis."""
    whole = np.zeros(shape, np.result_type(values))
    whole[tuple(map(slice, np.shape(values)))] = values
    return whole


def _edge_padded(values: AnyArray, shape: Sequence[int]) -> AnyArray:
    """`values`, extended to `shape` by repeating the last entries, which are valid values."""
    widths = [(0, new - old) for old, new in zip(values.shape, shape, strict=True)]
    return np.pad(values, widths, "edge") if tuple(shape) != values.shape else values
