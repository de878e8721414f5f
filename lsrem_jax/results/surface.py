"""The fitted model over cells, evaluated a tile at a time so that big networks stay small."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from lsrem_jax.effects.blocks import Block
from lsrem_jax.engine.model import cellwise
from lsrem_jax.engine.model.cellwise import Described, Ends
from lsrem_jax.engine.model.model import Effect
from lsrem_jax.errors import InputError
from lsrem_jax.network.memory import require_memory
from lsrem_jax.network.network import Network
from lsrem_jax.problem.assembly import Problem, variance_of
from lsrem_jax.problem.responses import Responses
from lsrem_jax.runtime import driver

_CELLS_PER_TILE = 400_000
#: Interval, sender and receiver indices that broadcast against each other.
Where = tuple[np.ndarray, np.ndarray, np.ndarray]


def pick(array: np.ndarray, where: Where) -> np.ndarray:
    """Index the last three axes, any of which may have length one."""
    zero = np.zeros((1,) * where[0].ndim, int)
    index = (i if size > 1 else zero for i, size in zip(where, array.shape[-3:], strict=True))
    return array[(..., *index)]


class Part(NamedTuple):
    """A block of the design with the posterior of its coefficients."""

    block: Block
    mean: np.ndarray
    variance: np.ndarray

    @property
    def is_dyad(self) -> bool:
        return self.block.index is None and self.block.columns is None

    def share(self, coefficients: np.ndarray, where: Where, power: int = 1) -> np.ndarray:
        """The design, raised to `power`, times the coefficients."""
        block = self.block
        if block.columns is not None:
            share = np.tensordot(coefficients, pick(block.columns, where) ** power, 1)
        elif block.index is None:
            share = coefficients[where[1], where[2]]
        else:
            share = coefficients[pick(block.index, where)]
            if block.both_ends:
                share = share + coefficients[pick(block.index, (where[0], where[2], where[1]))]
        return share if block.factor is None else share * pick(block.factor, where) ** power


class Tile(NamedTuple):
    """Some intervals and senders, with all receivers."""

    place: tuple[slice, slice]
    where: Where
    response: np.ndarray
    trials: np.ndarray
    exposed: np.ndarray
    observed: np.ndarray
    counted: np.ndarray
    cells: Described


@dataclass(frozen=True)
class Surface:
    """Effects and positions over a network's cells.

    `cov` is (n, p, d, d), or (n, pd, pd) with the nodes' dependence. `timing` is the
    log-likelihood of the event times given the counts and its curvature, in continuous time.
    """

    problem: Problem
    responses: Responses
    parts: tuple[Part, ...]
    offsets: tuple[np.ndarray, ...]
    mean: np.ndarray
    cov: np.ndarray
    log_dispersion: float
    timing: tuple[float, np.ndarray] | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        effects: Sequence[Effect],
        mean: np.ndarray,
        cov: np.ndarray,
        log_dispersion: Any,
    ) -> "Surface":
        responses, design = problem.responses(), problem.design
        blocks, offsets, timing = list(design.blocks), list(responses.offsets), None
        if design.spells is not None:
            coefficients = effects[-1].mean
            with driver.engine_context():
                found = _spell_summaries(problem.terms(responses)[-1], coefficients)
            exact, columns, (value, _, curvature) = jax.device_get(found)
            blocks.append(Block("spells", "fixed", design.spells.labels, columns))
            offsets.append(exact - np.tensordot(coefficients, columns, 1))
            timing = float(value), curvature
        parts = [
            Part(b, np.asarray(e.mean), variance_of(e))
            for b, e in zip(blocks, effects, strict=True)
        ]
        if not problem.network.directed:
            parts = [_mirrored(part) if part.is_dyad else part for part in parts]
        return cls(
            problem,
            responses,
            tuple(parts),
            tuple(offsets),
            mean,
            cov,
            float(log_dispersion),
            timing,
        )

    @property
    def network(self) -> Network:
        return self.problem.network

    def ends(self, where: Where, joint: bool = True) -> Ends:
        interval, sender, receiver = where
        own, cross = node_blocks(self.cov, self.mean.shape), None
        if joint and self.cov.ndim == 3:
            cross = self.cov.reshape(*self.mean.shape, *self.mean.shape[1:])[
                interval, sender, :, receiver
            ]
        moments: list[Any] = [
            x[interval, end] for end in (sender, receiver) for x in (self.mean, own)
        ]
        return Ends._make([*moments, cross])

    def tiles(self, start: int = 0, stop: int | None = None) -> Iterator[Tile]:
        intervals, nodes, _ = self.network.shape
        start, stop = _run(start, stop, intervals)
        span = max(_CELLS_PER_TILE // nodes**2, 1)
        rows = -(-nodes // -(-(nodes**2) // _CELLS_PER_TILE))
        for first in range(start, stop, span):
            for row in range(0, nodes, rows):
                yield self._tile(
                    slice(first, min(first + span, stop)), slice(row, min(row + rows, nodes))
                )

    def gather(
        self, value: Any, start: int = 0, stop: int | None = None, fill: float = 0.0
    ) -> np.ndarray:
        """`value(tile)` for these intervals as one array; cells that are not exposed get `fill`."""
        intervals, nodes, _ = self.network.shape
        start, stop = _run(start, stop, intervals)
        shape = (stop - start, nodes, nodes)
        remedy = "Ask for fewer intervals at once, with start and stop"
        require_memory(8 * float(np.prod(shape, dtype=float)), f"an array of {shape} cells", remedy)
        result = np.empty(shape)
        for tile in self.tiles(start, stop):
            run, rows = tile.place
            result[run.start - start : run.stop - start, rows] = np.where(
                tile.exposed, value(tile), fill
            )
        if not self.network.directed:
            below = np.tri(nodes, k=-1, dtype=bool)
            for square in result:
                square[below] = square.T[below]
        return result

    def without_smooth_variance(self, cov: np.ndarray) -> "Surface":
        """With another `cov`, and smooths as if known: for callers that add their covariance."""
        parts = (
            p._replace(variance=0 * p.variance) if p.block.kind == "smooth" else p
            for p in self.parts
        )
        return replace(self, cov=cov, parts=tuple(parts))

    def _tile(self, run: slice, rows: slice) -> Tile:
        responses, options = self.responses, self.problem.options
        nodes = self.network.shape[1]
        where: Any = np.ix_(
            np.arange(run.start, run.stop), np.arange(rows.start, rows.stop), np.arange(nodes)
        )
        shape = tuple(index.size for index in where)
        zero, off_diagonal = np.zeros(shape), np.broadcast_to(where[1] != where[2], shape)
        exposed, observed = (
            functools.reduce(np.logical_and, (pick(mask, where) for mask in masks), off_diagonal)
            for masks in (responses.exposed, responses.masks)
        )
        mean = sum((part.share(part.mean, where) for part in self.parts), zero)
        mean = sum((pick(offset, where) for offset in self.offsets), mean)
        uncertain = (part for part in self.parts if part.block.kind != "fixed")
        variance = sum((part.share(part.variance, where, 2) for part in uncertain), zero)
        trials = zero + (1 if responses.trials is None else pick(responses.trials, where))

        response = np.zeros(shape)
        low, high = np.searchsorted(responses.where[0], (run.start, run.stop))
        interval, sender, receiver = (index[low:high] for index in responses.where)
        inside = (sender >= rows.start) & (sender < rows.stop)
        spot = interval[inside] - run.start, sender[inside] - rows.start, receiver[inside]
        response[spot] = responses.value[low:high][inside]

        with driver.engine_context():
            cells = driver.compiled(cellwise.describe)(
                options.family,
                options.distance,
                self.ends(where),
                (mean, variance),
                response,
                trials,
                self.log_dispersion,
            )
        counted = observed if self.network.directed else observed & (where[1] < where[2])
        return Tile(
            (run, rows), where, response, trials, exposed, observed, counted, jax.device_get(cells)
        )


def node_blocks(cov: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Each node's own (d, d) covariance, given the shape of the means."""
    return cov if cov.ndim == 4 else np.einsum("kiaib->kiab", cov.reshape(*shape, *shape[1:]))


def _run(start: int, stop: int | None, intervals: int) -> tuple[int, int]:
    """The bounds of a slice of the intervals that is not empty."""
    try:
        first, last, _ = slice(start, stop).indices(intervals)
    except TypeError:
        raise InputError(
            f"start and stop count intervals from 0, and cannot be {start!r} and {stop!r}."
        ) from None
    if first >= last:
        raise InputError(f"start={start} and stop={stop} hold none of the {intervals} intervals.")
    return first, last


def _mirrored(part: Part) -> Part:
    return Part(part.block, *(np.triu(x, 1) + np.triu(x, 1).T for x in (part.mean, part.variance)))


@jax.jit
def _spell_summaries(spells: Any, coefficients: Any) -> tuple:
    columns = spells.linearised(coefficients).values
    return spells.predict(coefficients), columns, spells.timing(coefficients)
