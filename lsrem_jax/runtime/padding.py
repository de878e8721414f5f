"""Padding nodes and intervals to a few sizes, so that nearby shapes share a compiled program.

Extra intervals have length zero and no observed cell. Extra nodes are in no pair, and extra pairs
have weight zero. None of them adds to any sum, so results change only by rounding.
"""

import collections
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from lsrem_jax.engine import backend
from lsrem_jax.engine.dynamics.walks import WALKS
from lsrem_jax.engine.em.evaluation import Task
from lsrem_jax.engine.likelihood.model import Model
from lsrem_jax.engine.model.covariance import Covariance, Snapshot
from lsrem_jax.engine.model.indexing import AnyArray, Table
from lsrem_jax.engine.model.terms import Dyads, Levels, ModelTerm
from lsrem_jax.engine.pairs.pairs import Pairs
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.outcome import Outcome

#: Sizes for each factor of ten. Most of the allowance goes to intervals, which refits add.
_INTERVAL_SIZES, _NODE_SIZES = 9, 24
#: Padding may make a fit by itself this much slower.
_SLOWDOWN = 1.3

Positions = tuple[np.ndarray, Covariance]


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

    Spells and sampled pairs give every data set its own shape anyway. A filter's cost is cubic in
    the nodes, and its steps and a given Σ depend on their number.
    """
    if problem.sampled or problem.design.spells is not None:
        return False, False
    independent = problem.method.factorised and type(problem.walk) in WALKS.values()
    return problem.network.shape[0] > 1, independent and not problem.network.two_mode


def _rounded(size: Size, axes: tuple[bool, bool]) -> Size:
    longer = Size(_next(size.intervals, _INTERVAL_SIZES), size.nodes) if axes[0] else size
    wider = longer._replace(nodes=2 * _next(-(-size.nodes // 2), _NODE_SIZES))
    return wider if axes[1] and wider.work <= _SLOWDOWN * size.work else longer


def _next(count: int, per_decade: int) -> int:
    """The first of the sizes ⌈10^(k / per_decade)⌉ that holds `count`."""
    rung = math.floor(per_decade * math.log10(count - 1) + 1e-9) + 1 if count > 1 else 0
    return math.ceil(10 ** (rung / per_decade) - 1e-9)


def padded(
    problem: Problem, task: Task, positions: Positions | None, size: Size
) -> tuple[Task, Positions | None]:
    """What `Problem.task` gave, at this size."""
    alone = size == Size.of(problem) and size.work > backend.current().compile_work
    if alone or not any(_can_grow(problem)):
        return task, positions
    old, first, free = task.model, task.parameters, task.free
    pairs, rows = _pairs(old, size)
    model, dim = _model(old, pairs, rows, size), old.dim

    def coefficients(term: ModelTerm, values: Any) -> Any:
        if isinstance(term, Dyads) and np.ndim(values):
            return values[rows] * (pairs.weight > 0)
        return _grown(values, term.shape) if np.ndim(values) else values

    def by_term(parts: tuple) -> tuple:
        return tuple(
            jax.tree.map(lambda x, term=term: coefficients(term, x), part)
            for term, part in zip(model.terms, parts, strict=True)
        )

    def over_levels(values: AnyArray, fill: bool = False) -> np.ndarray:
        return _grown(values, (size.intervals, values.shape[1], size.nodes), fill)

    blank = model.method.start(np.zeros((size.nodes, dim)), np.zeros(size), model.walk)
    first = first._replace(
        latent=jax.tree.map(lambda x, new: _grown(x, np.shape(new), new), first.latent, blank),
        effects=by_term(first.effects),
        activity=jax.tree.map(lambda x: over_levels(x) if np.ndim(x) == 3 else x, first.activity),
        walk=_continued(first.walk, model.walk.start(size.nodes, dim, 1).shape),
    )
    free = free._replace(
        coefficients=by_term(free.coefficients),
        activity=None if free.activity is None else over_levels(free.activity, True),
    )
    if positions is not None:
        mean = _continued(positions[0], (size.intervals, *positions[0].shape[1:]))
        positions = _grown(mean, (*size, dim)), _covariance(positions[1], old, size)
    return Task(model, first, free, task.control), positions


def cropped(outcome: Outcome, problem: Problem) -> Outcome:
    """Without the padding."""
    (intervals, nodes), held = Size.of(problem), outcome.mean.shape[1]
    if outcome.mean.shape[:2] == (intervals, nodes):
        return outcome

    def corner(values: Any, shape: Sequence[int]) -> Any:
        return values[tuple(map(slice, shape))].copy() if np.ndim(values) else values

    def covariance(cov: Covariance) -> Covariance:
        return replace(cov, values=corner(cov.values, (intervals, nodes)[: 1 + (held > nodes)]))

    def levels(values: Any) -> Any:
        return values[:intervals, :, :nodes].copy() if np.ndim(values) == 3 else values

    effects, moments, dyads = list(outcome.effects), outcome.activity_moments, outcome.dyads
    for place, block in enumerate(problem.blocks):
        if block.index is not None:
            shape = [len(block.labels)]
            effects[place] = jax.tree.map(lambda x, shape=shape: corner(x, shape), effects[place])
    if dyads is not None:
        dyads = replace(dyads, keys=replace(dyads, nodes=nodes).keys_of(*dyads.ends), nodes=nodes)
    if moments is not None:
        moments = jax.tree.map(levels, moments)
        moments = moments._replace(last_variance=moments.last_variance[:, :nodes])
    return outcome._replace(
        mean=corner(outcome.mean, (intervals, nodes)),
        cov=covariance(outcome.cov),
        last=Snapshot(outcome.last.mean[:nodes], covariance(outcome.last.cov)),
        step_cov=outcome.step_cov[: nodes * outcome.mean.shape[2]],
        effects=tuple(effects),
        dyads=dyads,
        activity=jax.tree.map(levels, outcome.activity),
        activity_moments=moments,
    )


def _pairs(model: Model, size: Size) -> tuple[Pairs, np.ndarray]:
    """The same pairs in the tiles of the new size, and the old row of each new one."""
    old, nodes = model.data.pairs, model.data.nodes
    real = np.flatnonzero(
        (np.arange(len(old.weight)) // old.size % old.directions == 0) * old.weight
    )
    count = len(real) + (size.nodes * (size.nodes - 1) - nodes * (nodes - 1)) // 2
    # Tiling the numbers of the pairs, and those of their reverses, says what goes where.
    tiled = Pairs.of(np.arange(count), count + np.arange(count), size.intervals, old.directions)
    direction, pair = np.divmod(np.asarray(tiled.sender), count)
    rows = real[pair % len(real)] + direction * old.size
    weight = tiled.weight * (pair < len(real)) * old.weight[rows]
    return replace(tiled, sender=old.sender[rows], receiver=old.receiver[rows], weight=weight), rows


def _model(model: Model, pairs: Pairs, rows: np.ndarray, size: Size) -> Model:
    data, activity, origin = model.data, model.activity, model.origin
    intervals, nodes = data.shape

    def table(old: Table) -> Table:
        values = old.values[..., rows, :] if old.by == "pair" else old.values
        *columns, height, width = values.shape
        height = height if old.by in ("pair", None) else size.nodes
        return old.holding(
            _continued(values, (*columns, height, size.intervals if width > 1 else 1))
        )

    def tables(tree: Any) -> Any:
        return jax.tree.map(table, tree, is_leaf=lambda part: isinstance(part, Table))

    def term(old: ModelTerm) -> ModelTerm:
        if isinstance(old, Dyads):
            return replace(old, count=len(rows))
        if isinstance(old, Levels):
            usual, grown = (
                (intervals, size.intervals) if old.index.by is None else (nodes, size.nodes)
            )
            old = replace(old, count=grown) if old.count == usual else old
        return tables(old)

    in_time = np.arange(size.intervals) < intervals
    response = data.response[rows] * (pairs.weight > 0)[:, None]
    data = replace(
        data,
        pairs=pairs,
        response=_grown(response, (len(rows), size.intervals)),
        masks=(*tables(data.masks), Table(in_time[None])),
        offsets=tables(data.offsets),
        trials=tables(data.trials),
        nodes=size.nodes,
    )
    if activity is not None:
        shape, known = (len(activity.members), size.nodes), activity.origin
        activity = replace(
            activity,
            gaps=_grown(activity.gaps, size[:1]),
            members=_grown(activity.members, shape),
            origin=known and (_grown(known[0], shape), _grown(known[1], shape, 1)),
        )
    if origin is not None:
        mean = _grown(origin.mean, (size.nodes, origin.mean.shape[1]))
        origin = Snapshot(mean, _covariance(origin.cov, model, size._replace(intervals=1)))
    return replace(
        model,
        data=data,
        terms=tuple(map(term, model.terms)),
        activity=activity,
        lengths=_grown(model.lengths, size[:1]),
        present=_grown(model.present, size[1:]),
        origin=origin,
    )


def _covariance(cov: Covariance, model: Model, size: Size) -> Covariance:
    """Only a method with independent nodes gets extra ones, so then their own blocks are enough."""
    if size.nodes > model.data.nodes:
        cov = model.method.covariance(np.asarray(cov.own()))
        return replace(cov, values=_continued(cov.values, (*size, *cov.values.shape[2:])))
    return replace(cov, values=_continued(cov.values, (size.intervals, *cov.values.shape[1:])))


def _grown(values: AnyArray, shape: Sequence[int], fill: float = 0) -> np.ndarray:
    """`values` in the first corner of an array of `fill`."""
    whole = np.full(shape, fill, np.result_type(values))
    whole[tuple(map(slice, np.shape(values)))] = values
    return whole


def _continued(values: AnyArray, shape: Sequence[int]) -> AnyArray:
    """With the last entries repeated, which are as safe to compute with as any."""
    widths = [(0, new - old) for old, new in zip(values.shape, shape, strict=True)]
    return np.pad(values, widths, "edge") if tuple(shape) != values.shape else values
