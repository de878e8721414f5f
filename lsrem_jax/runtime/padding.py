"""Padding nodes and intervals to a few sizes, so that nearby shapes share a compiled program.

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

#: Sizes for each factor of ten. Most of the allowance goes to intervals, which refits add.
_INTERVAL_SIZES, _NODE_SIZES = 9, 24
#: Padding may make a fit by itself this much slower.
_SLOWDOWN = 1.3


class Size(NamedTuple):
    intervals: int
    nodes: int

    @classmethod
    def of(cls, problem: Problem) -> "Size":
        return cls(*problem.network.shape[:2])

    @property
    def work(self) -> int:
        """Roughly proportional to the time of a fit: a node's chains cost as much as 32 cells."""
        return self.intervals * self.nodes * (self.nodes + 32)


def size_alone(problem: Problem) -> Size:
    """The size at which to fit one problem."""
    return shared_sizes([problem])[0]


def shared_sizes(problems: Sequence[Problem]) -> list[Size]:
    """A size for each member of a batch. Members share one where that costs less than compiling."""
    compiling = backend.current().compile_work
    kinds: dict[tuple, list[int]] = collections.defaultdict(list)
    for place, problem in enumerate(problems):
        kinds[Size.of(problem), _can_grow(problem)].append(place)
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
        # Rounding up serves later calls. It is not worth it to those that outlast their compiling.
        brief = len(members) * size.work < compiling
        sizes |= dict.fromkeys(members, _rounded(size, axes) if brief else size)
    return [sizes[place] for place in range(len(problems))]


def _can_grow(problem: Problem) -> tuple[bool, bool]:
    """Along intervals, and along nodes.

    Spells and a list of the pairs that met give every data set its own shape anyway. A filter's
    cost is cubic in the nodes, and its steps and a given Σ depend on their number.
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
    rung = math.floor(per_decade * math.log10(count - 1) + 1e-9) + 1 if count > 1 else 0
    return math.ceil(10 ** (rung / per_decade) - 1e-9)


def padded_task(problem: Problem, size: Size) -> Task:
    task, (intervals, nodes) = problem.task(size), Size.of(problem)
    alone = size == (intervals, nodes) and size.work > backend.current().compile_work
    if alone or not any(_can_grow(problem)):
        return task

    def table(old: Table) -> Table:
        *columns, height, width = old.values.shape
        height = height if old.by in ("pair", None) else size.nodes
        shape = (*columns, height, size.intervals if width > 1 else 1)
        return old.holding(_continued(old.values, shape))

    def tables(tree: Any) -> Any:
        return jax.tree.map(table, tree, is_leaf=lambda part: isinstance(part, Table))

    def coefficients(part: Coefficients, sites: Sites) -> tuple[Component, Sites]:
        count, term = len(part.movable), part.term
        if isinstance(term, Levels) and term.penalised:
            usual, grown = (
                (intervals, size.intervals) if term.index.by is None else (nodes, size.nodes)
            )
            count = grown if count == usual else count
        part = replace(part, term=tables(term), movable=_grown(part.movable, [count]))
        precision, shift = (_grown(x, [count]) for x in sites[:2])
        return part, Sites(precision, shift, sites.log_scales)

    data, parts, sites = task.model.data, dict(task.model.components), dict(task.parameters.sites)
    for name, part in parts.items():
        if isinstance(part, Coefficients):
            parts[name], sites[name] = coefficients(part, sites[name])
            continue
        parts[name] = _GROWERS[type(part)](part, size)
        if name in sites:
            sites[name] = _sites(part, sites[name], size)
    data = replace(
        data,
        response=_grown(data.response, (len(data.response), size.intervals)),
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
        return sites._replace(shift=_grown(sites.shift, size))
    scales = sites.log_scales
    if isinstance(part, Positions):
        shape = part.walk.start(size.nodes, part.dim, 1).shape
        scales = scales._replace(walk=_continued(scales.walk, shape))
    precision, shift = (_grown(x, (len(x), *size)) for x in sites[:2])
    return Sites(precision, shift, scales, jax.tree.map(lambda x: _grown(x, size), sites.jumps))


def _longer(cells: AnyArray, size: Size, grow: Callable | None = None) -> Any:
    """A drift's arrays have the padded pairs already."""
    steps, directions, intervals, pairs = cells.shape
    shape = steps, directions, size.intervals if intervals > 1 else 1, pairs
    return (grow or _grown)(cells, shape)


def _drift(drift: Drift, size: Size) -> Drift:
    known = jax.tree.map(lambda x: _longer(x, size, _continued), drift.known)
    return replace(drift, gaps=_grown(drift.gaps, size[:1]), known=known)


def _presence(presence: Presence, size: Size) -> Presence:
    known, seen = jax.tree.map(lambda x: _grown(x, size), (presence.known, presence.seen))
    modes, origin = jax.tree.map(lambda x: _grown(x, size[1:]), (presence.modes, presence.origin))
    gaps = _grown(presence.gaps, size[:1])
    return replace(presence, gaps=gaps, modes=modes, seen=seen, known=known, origin=origin)


def _activity(activity: Activity, size: Size) -> Activity:
    def grown(x: AnyArray) -> np.ndarray:
        return _grown(x, (len(x), size.intervals if x.shape[1] > 1 else 1, size.nodes))

    known = jax.tree.map(grown, activity.known)
    if known is not None:  # the last state passes through the extra intervals unchanged
        ends = (
            _continued(getattr(activity.known, x), known.variance.shape)
            for x in ("estimated", "variance")
        )
        known = known._replace(estimated=next(ends), variance=next(ends))
    return replace(activity, gaps=_grown(activity.gaps, size[:1]), known=known)


def _positions(positions: Any, size: Size) -> Positions:
    """Only a method with independent nodes gets extra ones."""
    origin = positions.origin
    if origin is not None and size.nodes > positions.nodes:
        mean, own = origin.mean, origin.cov.values
        own = _continued(own, (1, size.nodes, *own.shape[2:]))
        origin = Snapshot(
            _grown(mean, (size.nodes, mean.shape[1])), replace(origin.cov, values=own)
        )
    lengths = _grown(positions.lengths, size[:1])
    shift = jax.tree.map(lambda x: _continued(x, (*size, positions.dim)), positions.shift)
    grown = {"shift": shift, "amid": jax.tree.map(lambda x: _grown(x, size), positions.amid)}
    return replace(positions, lengths=lengths, origin=origin, nodes=size.nodes, **grown)


_GROWERS: dict[type, Callable] = {
    Activity: _activity,
    Drift: _drift,
    Positions: _positions,
    Presence: _presence,
}


def _grown(values: AnyArray, shape: Sequence[int]) -> np.ndarray:
    """`values` in the first corner of an array of zeros."""
    whole = np.zeros(shape, np.result_type(values))
    whole[tuple(map(slice, np.shape(values)))] = values
    return whole


def _continued(values: AnyArray, shape: Sequence[int]) -> AnyArray:
    """With the last entries repeated, which are as safe to compute with as any."""
    widths = [(0, new - old) for old, new in zip(values.shape, shape, strict=True)]
    return np.pad(values, widths, "edge") if tuple(shape) != values.shape else values
