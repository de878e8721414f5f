"""The fitted model over any list of pairs, evaluated a tile at a time so that it stays small."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from lsrem_jax.common.chunks import slices
from lsrem_jax.common.labels import quoted
from lsrem_jax.common.memory import require_memory
from lsrem_jax.engine.model.indexing import Cells, Table
from lsrem_jax.engine.model.parameters import DriftEffect, Effect
from lsrem_jax.engine.model.terms import Columns, Dyads, ModelTerm
from lsrem_jax.engine.pairs import cellwise
from lsrem_jax.engine.pairs.cellwise import Described, Ends
from lsrem_jax.errors import InputError
from lsrem_jax.network.bypair import OverCells
from lsrem_jax.network.network import Network
from lsrem_jax.network.time.naming import FIRST, interval_slice
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.problem.tabulation import PairIndex, table, term_of
from lsrem_jax.runtime import driver

CELLS_PER_TILE = 2**17
#: Compiled functions take this many cells at a time, so that every list shares their programs.
_BLOCK = 2**13
ALL = slice(None)
SPARSE_REMEDY = "Ask for some pairs, with predict(pairs) or partners(node)"


class Spot(NamedTuple):
    """Some pairs in a run of intervals or, given `cells.interval`, each pair in one."""

    cells: Cells
    run: slice = ALL

    def cut(self, values: Any) -> np.ndarray:
        """The run's part of (..., pair, interval) values. Either axis may have length one."""
        return np.asarray(values if values.shape[-1] == 1 else values[..., self.run])

    def of_nodes(self, values: Any, end: int) -> np.ndarray:
        """(pair, interval, ...): the senders' (`end` 0) or receivers' (interval, node, ...)."""
        if self.cells.interval is None:
            return values[self.run].swapaxes(0, 1)[self.cells[end]]
        return values[self.cells.interval, self.cells[end]][:, None]


class Tile(NamedTuple):
    """What the fit says of some cells. Arrays are (pair, interval).

    Attributes:
        rows: Which of the pairs that were asked for these are.
        terms: For these pairs, one for each of the outcome's effects. All are linear.
        effects: Theirs, with the dyad effect cut to these pairs.
        shares: What each adds to the linear predictor, and then what any activity and drift add.
        linear: The mean and the variance of all those and the offsets together.
        presence: The probability that both nodes are present. The `moments` of the response allow
            for it, and those of the linear predictor are given it.
    """

    rows: slice
    spot: Spot
    terms: tuple[ModelTerm, ...]
    effects: tuple[Effect, ...]
    shares: list[np.ndarray]
    linear: tuple[np.ndarray, np.ndarray]
    response: np.ndarray
    trials: np.ndarray
    exposed: np.ndarray
    observed: np.ndarray
    presence: np.ndarray
    moments: Described

    @property
    def rate_if_present(self) -> np.ndarray:
        return self.moments.rate / self.presence


@dataclass(frozen=True)
class FittedValues:
    """An outcome's effects, activity and positions over the cells of a problem's network.

    Attributes:
        offsets: Arrays over cells that are added to the linear predictor.
        past: The fitted values whose data the dyad effects were learned from, if not this one.
    """

    problem: Problem
    outcome: Outcome
    offsets: tuple[OverCells, ...] = ()
    past: "FittedValues | None" = None

    @property
    def network(self) -> Network:
        return self.problem.network

    def having(self, **estimates: Any) -> "FittedValues":
        """With these fields of the outcome replaced. Pairs that never met keep their effects."""
        return replace(self, outcome=self.outcome._replace(**estimates), past=self.past or self)

    def tiles(self, cells: Cells, run: slice = ALL) -> Iterator[Tile]:
        """In the order of the list. In an undirected network a tile has sender < receiver."""
        sender, receiver, interval = cells
        if not self.network.directed:
            sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)
        for rows, spot in self.spots(Cells(sender, receiver, interval), run):
            yield self.tile(spot, rows)

    def spots(self, cells: Cells, run: slice = ALL) -> Iterator[tuple[slice, Spot]]:
        """The cells in pieces. Terms are read in all intervals, but that costs little."""
        (sender, receiver, interval), intervals = cells, self.network.shape[0]
        width = max(len(range(intervals)[run]) if interval is None else 1, intervals // 8)
        width *= _bulk(self.outcome.mean.shape[2])
        for rows in slices(len(sender), max(CELLS_PER_TILE // width, 1)):
            some = Cells(sender[rows], receiver[rows], None if interval is None else interval[rows])
            yield rows, Spot(some, run if interval is None else ALL)

    def at(
        self, value: Callable[[Tile], Any], cells: Cells, run: slice = ALL, fill: float = 0.0
    ) -> np.ndarray:
        """`value(tile)` as (..., pair, interval). Cells that are not exposed get `fill`."""
        found = [np.where(tile.exposed, value(tile), fill) for tile in self.tiles(cells, run)]
        return np.concatenate(found, -2) if found else np.zeros((0, 1))

    def gather(
        self,
        value: Callable[[Tile], Any],
        start: Any = FIRST,
        stop: Any = None,
        fill: float = 0.0,
    ) -> np.ndarray:
        """`value(tile)` for all pairs, as (..., interval, sender, receiver)."""
        run, result = self.dense_run(start, stop, warn=True), np.zeros(0)
        shape = (run.stop - run.start, *self.network.shape[1:])
        for tile in self.tiles(Cells(*self.network.pairs()), run):
            values = np.where(tile.exposed, value(tile), fill).swapaxes(-1, -2)
            if not result.size:
                result = np.full((*values.shape[:-2], *shape), fill, float)
            sender, receiver, _ = tile.spot.cells
            result[..., sender, receiver] = values
            if not self.network.directed:
                result[..., receiver, sender] = values
        return result

    def dense_run(self, start: Any, stop: Any, arrays: int = 1, warn: bool = False) -> slice:
        """These intervals, if there is memory for so many arrays over all of their cells."""
        intervals, nodes, _ = self.network.shape
        run = interval_slice(self.network, start, stop, as_array=True, warn=warn)
        if run.start == run.stop:
            raise InputError(
                f"start={quoted(start)} and stop={quoted(stop)} hold none of the {intervals} "
                "intervals. Integers are places here; for a time, write ls.at_time(...)."
            )
        shape = (run.stop - run.start, nodes, nodes)
        remedy = SPARSE_REMEDY + ", or for fewer intervals, with start and stop" * (shape[0] > 1)
        needed = (8.0 * (1 + arrays) * shape[0] + 10) * nodes**2
        require_memory(needed, f"an array of {shape} cells", remedy)
        return run

    def values(self, pairs: Cells) -> np.ndarray:
        """The (pair, interval) responses, zero where unobserved."""
        return self._met_responses[self.problem.responses.met[0].find(*pairs[:2])].toarray()

    def ends(self, spot: Spot) -> Ends:
        """The moments of the positions of these cells."""
        own = [spot.of_nodes(x, end) for end in (0, 1) for x in self._by_node]
        return Ends._make([*own, self.outcome.cov[spot.run].cross(spot.cells)])

    def slopes(self, spot: Spot, of_rate: bool = False) -> tuple[np.ndarray, Any]:
        """In both positions: `cellwise.slopes`, or else `cellwise.rate_slopes` and None."""
        ends, options = self.ends(spot), self.problem.options
        shape = ends.sender_mean.shape[:2]
        if self.outcome.mean.shape[2] == 0:
            return np.zeros((*shape, 2, 0)), None
        if of_rate:
            model = options.family, options.distance
            return _cell_by_cell(cellwise.rate_slopes, model, (ends,), shape), None
        return _cell_by_cell(cellwise.slopes, (options.distance,), (ends,), shape)

    @property
    def step_variances(self) -> np.ndarray:
        """The diagonal of Σ."""
        sigma = self.outcome.step_cov
        return np.diag(sigma) if self.problem.walk.coupled else sigma

    @cached_property
    def spells(self) -> tuple[PairIndex, cellwise.Spelled] | None:
        """Of a continuous-time fit, for all pairs at once."""
        if self.problem.design.spells is None:
            return None
        index = PairIndex.of_cells(*self.network.pairs(), self.network)[0]
        term = self.problem.terms(Cells(*index.ends))[-1]
        with driver.engine_context():
            found = driver.compiled(cellwise.spelled)(term, self.outcome.effects[-1].mean)
            return index, jax.device_get(found)

    def dyad_effect(self, pairs: Cells, effect: Effect) -> Effect:
        """The dyad effect of these pairs. That of a pair which is not listed is solved for."""
        assert self.outcome.dyads is not None and effect.information is not None
        place = self.outcome.dyads.find(pairs.sender, pairs.receiver)
        mean, information = np.asarray(effect.mean)[place], np.asarray(effect.information)[place]
        unmet, learned = place < 0, self.past or self
        while learned.past is not None:
            learned = learned.past
        if unmet.any():
            sender, receiver = (np.asarray(end)[unmet] for end in pairs[:2])
            index, row = PairIndex.of_cells(sender, receiver, self.network)
            found = [learned._unmet_effect(x, effect) for _, x in learned.spots(Cells(*index.ends))]
            mean[unmet], information[unmet] = np.hstack(found)[:, row]
        return Effect(mean, information, effect.log_variance)

    @cached_property
    def _by_node(self) -> list[np.ndarray]:
        """The positions' means and covariances, laid out so that a node's are read in one piece."""
        moments = map(np.asarray, (self.outcome.mean, self.outcome.cov.own()))
        return [np.ascontiguousarray(x.swapaxes(0, 1)).swapaxes(0, 1) for x in moments]

    @cached_property
    def _met_responses(self) -> sparse.csr_array:
        """A row for each pair that met, and a last one of zeros."""
        responses = self.problem.responses
        (index, row), intervals = responses.met, self.network.shape[0]
        entries = responses.value.astype(float), (row, responses.where[0])
        return sparse.csr_array(entries, (len(index) + 1, intervals))

    def apply(self, function: Callable, spot: Spot, *cells: Any) -> Any:
        """`cellwise.describe` or a function like it, for these effects, responses and trials."""
        options = self.problem.options
        model = options.family, options.distance, self.outcome.log_dispersion
        return _cell_by_cell(function, model, (self.ends(spot), *cells), cells[1].shape)

    def tile(self, spot: Spot, rows: slice = ALL) -> Tile:
        cells, (terms, offset) = spot.cells, self.terms(spot)
        effects = tuple(
            self.dyad_effect(cells, effect) if isinstance(term, Dyads) else effect
            for term, effect in zip(terms, self.outcome.effects, strict=True)
        )
        shares, variance = self._predictor(spot, terms, effects)
        response = spot.cut(Table(self.values(cells), "pair").at(cells))
        trials, exposed, observed = (np.broadcast_to(x, response.shape) for x in self.known(spot))
        linear = sum(shares, offset), variance
        moments = self.apply(cellwise.describe, spot, linear, response, trials)
        presence = np.broadcast_to(self.presence(spot), response.shape)
        if self.outcome.presence is not None:
            moments = moments.allowing_for(presence, response)
        data = response, trials, exposed, observed, presence
        return Tile(rows, spot, terms, effects, shares, linear, *data, moments)

    def presence(self, spot: Spot) -> np.ndarray:
        if (found := self.outcome.presence) is None:
            return np.ones((1, 1))
        return spot.of_nodes(found.probability, 0) * spot.of_nodes(found.probability, 1)

    def drift(self, pairs: Cells) -> DriftEffect:
        assert self.outcome.drift is not None and self.outcome.dyads is not None
        return self.outcome.drift.of_pairs(self.outcome.dyads.find(pairs.sender, pairs.receiver))

    def _unmet_effect(self, spot: Spot, effect: Effect) -> tuple[np.ndarray, np.ndarray]:
        options, (terms, offset) = self.problem.options, self.terms(spot)
        others = (
            x for x in zip(terms, self.outcome.effects, strict=True) if type(x[0]) is not Dyads
        )
        shares, variance = self._predictor(spot, *zip(*others, strict=True))
        trials, _, observed = self.known(spot)
        model = options.family, options.distance, self.outcome.log_dispersion, effect.log_variance
        inputs = (
            self.ends(spot),
            (sum(shares, offset), variance),
            trials,
            observed * self.presence(spot),
        )
        shape = len(spot.cells.sender), self.network.shape[0]
        return _cell_by_cell(cellwise.unmet, model, inputs, shape, whole_pairs=True)

    def terms(self, spot: Spot) -> tuple[tuple[ModelTerm, ...], np.ndarray]:
        """The terms, with any spells linearised, and all that is simply added to theirs."""
        cells = spot.cells
        terms = [term_of(block, cells) for block in self.problem.blocks]
        offsets = [table(x, cells) for x in (*self.problem.responses.offsets, *self.offsets)]
        if self.spells is not None:
            index, spelled = self.spells
            rows = index.find(cells.sender, cells.receiver)
            terms.append(Columns(False, Table(spelled.columns[:, rows], "pair")))
            offsets.append(Table(spelled.remainder[rows], "pair"))
        return tuple(terms), sum((spot.cut(x.at(cells)) for x in offsets), np.zeros((1, 1)))

    def _predictor(
        self, spot: Spot, terms: tuple[ModelTerm, ...], effects: tuple[Effect, ...]
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The mean of each share of the linear predictor, and the variance of their sum."""
        means, variances = [], []
        for term, effect in zip(terms, effects, strict=True):
            means.append(term.at(effect.mean, spot.cells))
            if term.penalised:
                variances.append(term.squared().at(effect.variance, spot.cells))
        if self.outcome.activity_moments is not None:
            mean, variance = self.outcome.activity_moments.at(spot.cells)
            means, variances = [*means, mean], [*variances, variance]
        if self.outcome.drift is not None:
            mean, variance = (Table(x, "pair").at(spot.cells) for x in self.drift(spot.cells)[:2])
            means, variances = [*means, mean], [*variances, variance]
        return list(map(spot.cut, means)), sum(map(spot.cut, variances), np.zeros((1, 1)))

    def known(self, spot: Spot) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The trials of these cells, and whether they are exposed and observed."""
        responses, cells = self.problem.responses, spot.cells

        def read(array: OverCells) -> np.ndarray:
            return spot.cut(table(array, cells).at(cells))

        distinct = np.asarray(cells.sender != cells.receiver)[:, None]
        exposed, observed = (
            functools.reduce(np.logical_and, map(read, masks), distinct)
            for masks in (responses.exposed, responses.masks)
        )
        trials = np.ones((1, 1)) if responses.trials is None else read(responses.trials)
        return trials, exposed, observed


def _bulk(dim: int) -> int:
    """The room that a cell's d×d blocks take, beside those of a plane."""
    return max(dim // 2, 1) ** 2


def _cell_by_cell(
    function: Callable,
    model: tuple,
    inputs: tuple,
    shape: tuple[int, ...],
    whole_pairs: bool = False,
) -> Any:
    """Call a function of `cellwise` on (pair, interval, ...) inputs, as one list of cells."""
    kept = shape[:1] if whole_pairs else shape
    block = _BLOCK // _bulk(inputs[0].sender_mean.shape[-1])
    count, block = int(np.prod(kept)), max(block // shape[1], 1) if whole_pairs else block

    def in_blocks(values: np.ndarray) -> np.ndarray:
        whole = np.broadcast_to(values, (*shape, *values.shape[2:]))
        flat = np.empty((-(-count // block) * block, *whole.shape[len(kept) :]), whole.dtype)
        flat[:count].reshape(whole.shape)[...] = whole
        flat[count:] = flat[:1]
        return flat.reshape(len(flat) // block, block, *flat.shape[1:])

    leaves, structure = jax.tree.flatten(inputs)
    with driver.engine_context():
        program, blocks = driver.compiled(function), zip(*map(in_blocks, leaves), strict=True)
        found = [program(*model, *jax.tree.unflatten(structure, part)) for part in blocks]

    def joined(*parts: jax.Array) -> np.ndarray:
        return np.concatenate(parts)[:count].reshape(*kept, *parts[0].shape[1:])

    return jax.tree.map(joined, *found)
