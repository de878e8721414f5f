"""Fitted values for any list of pairs, evaluated in pieces (tiles) to bound the memory.

A cell is one pair in one interval, and η is its linear predictor.
"""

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
from lsrem_jax.engine.pairs.cellwise import CellSummary, PairMoments
from lsrem_jax.errors import InputError
from lsrem_jax.network.bypair import OverCells
from lsrem_jax.network.network import Network
from lsrem_jax.network.time.naming import FIRST, interval_slice
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.problem.tabulation import PairIndex, table, term_of
from lsrem_jax.runtime import driver

CELLS_PER_TILE = 2**17
#: Compiled functions take this many cells at a time, so that one program serves lists of any
#: length.
_BLOCK = 2**13
ALL = slice(None)
SPARSE_REMEDY = "Ask for some pairs, with predict(pairs) or partners(node)"


class CellSubset(NamedTuple):
    """Some pairs in the intervals `run` or, if `cells.interval` is given, in one interval each."""

    cells: Cells
    run: slice = ALL

    def cut(self, values: Any) -> np.ndarray:
        """Restrict (..., pair, interval) values to `run`. Either axis may have length one."""
        return np.asarray(values if values.shape[-1] == 1 else values[..., self.run])

    def of_nodes(self, values: Any, end: int) -> np.ndarray:
        """Read (interval, node, ...) values at the senders (`end` 0) or at the receivers (1).

        The result is (pair, interval, ...).
        """
        if self.cells.interval is None:
            return values[self.run].swapaxes(0, 1)[self.cells[end]]
        return values[self.cells.interval, self.cells[end]][:, None]


class Tile(NamedTuple):
    """The data and the fitted values of a subset of the cells. Arrays are (pair, interval).

    Attributes:
        rows: The places of these pairs in the list that was asked for.
        terms: The model's terms for these pairs, one for each effect of the outcome. All are linear
            in their coefficients.
        effects: The coefficients of those terms, with the dyad effect restricted to these pairs.
        shares: What each term adds to η, followed by what any activity and drift add.
        linear: The mean and the variance of η without the distance: the shares plus the offsets.
        presence: The probability that both nodes are present.
        moments: Posterior summaries. Those of the response allow for absence, and those of η are
            conditional on presence.
    """

    rows: slice
    subset: CellSubset
    terms: tuple[ModelTerm, ...]
    effects: tuple[Effect, ...]
    shares: list[np.ndarray]
    linear: tuple[np.ndarray, np.ndarray]
    response: np.ndarray
    trials: np.ndarray
    exposed: np.ndarray
    observed: np.ndarray
    presence: np.ndarray
    moments: CellSummary

    @property
    def rate_if_present(self) -> np.ndarray:
        return self.moments.rate / self.presence


@dataclass(frozen=True)
class FittedValues:
    """Evaluates the estimates in `outcome` on the cells of the network of `problem`.

    Attributes:
        offsets: Arrays over cells that are added to η.
        past: The fitted values from whose data the dyad effects were estimated, if not these.
    """

    problem: Problem
    outcome: Outcome
    offsets: tuple[OverCells, ...] = ()
    past: "FittedValues | None" = None

    @property
    def network(self) -> Network:
        return self.problem.network

    def having(self, **estimates: Any) -> "FittedValues":
        """A copy with these fields of the outcome replaced.

        The dyad effects of pairs without events are still solved for under the original values.
        """
        return replace(self, outcome=self.outcome._replace(**estimates), past=self.past or self)

    def tiles(self, cells: Cells, run: slice = ALL) -> Iterator[Tile]:
        """Yield tiles in the order of the list. In an undirected network, sender < receiver."""
        sender, receiver, interval = cells
        if not self.network.directed:
            sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)
        for rows, subset in self.subsets(Cells(sender, receiver, interval), run):
            yield self.tile(subset, rows)

    def subsets(self, cells: Cells, run: slice = ALL) -> Iterator[tuple[slice, CellSubset]]:
        """Split the cells into subsets of a tile's size. Yield the rows of each, and the subset.

        Terms are evaluated in all intervals even for a short `run`, but that costs little.
        """
        (sender, receiver, interval), intervals = cells, self.network.shape[0]
        width = max(len(range(intervals)[run]) if interval is None else 1, intervals // 8)
        width *= _bulk(self.outcome.mean.shape[2])
        for rows in slices(len(sender), max(CELLS_PER_TILE // width, 1)):
            some = Cells(sender[rows], receiver[rows], None if interval is None else interval[rows])
            yield rows, CellSubset(some, run if interval is None else ALL)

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
            sender, receiver, _ = tile.subset.cells
            result[..., sender, receiver] = values
            if not self.network.directed:
                result[..., receiver, sender] = values
        return result

    def dense_run(self, start: Any, stop: Any, arrays: int = 1, warn: bool = False) -> slice:
        """The slice of these intervals. It is refused unless so many dense arrays fit in memory."""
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

    def ends(self, subset: CellSubset) -> PairMoments:
        """The posterior moments of the sender's and the receiver's position in these cells."""
        own = [subset.of_nodes(x, end) for end in (0, 1) for x in self._by_node]
        return PairMoments._make([*own, self.outcome.cov[subset.run].cross(subset.cells)])

    def slopes(self, subset: CellSubset, of_rate: bool = False) -> tuple[np.ndarray, Any]:
        """The mean and the covariance of the gradient of η in the two positions of each cell.

        With `of_rate`, the result is the gradient of the log of the posterior mean rate, and None.
        """
        ends, options = self.ends(subset), self.problem.options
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
    def spells(self) -> tuple[PairIndex, cellwise.LinearisedSpells] | None:
        """In continuous time, the linearised terms that change between events, for all pairs."""
        if self.problem.design.spells is None:
            return None
        index = PairIndex.of_cells(*self.network.pairs(), self.network)[0]
        term = self.problem.terms(Cells(*index.ends))[-1]
        with driver.engine_context():
            found = driver.compiled(cellwise.spelled)(term, self.outcome.effects[-1].mean)
            return index, jax.device_get(found)

    def dyad_effect(self, pairs: Cells, effect: Effect) -> Effect:
        """The dyad effect of these pairs. It is solved for if the fit did not store the pair."""
        assert self.outcome.dyads is not None and effect.information is not None
        place = self.outcome.dyads.find(pairs.sender, pairs.receiver)
        mean, information = np.asarray(effect.mean)[place], np.asarray(effect.information)[place]
        unmet, learned = place < 0, self.past or self
        while learned.past is not None:
            learned = learned.past
        if unmet.any():
            sender, receiver = (np.asarray(end)[unmet] for end in pairs[:2])
            index, row = PairIndex.of_cells(sender, receiver, self.network)
            found = [
                learned._unmet_effect(x, effect) for _, x in learned.subsets(Cells(*index.ends))
            ]
            mean[unmet], information[unmet] = np.hstack(found)[:, row]
        return Effect(mean, information, effect.log_variance)

    @cached_property
    def _by_node(self) -> list[np.ndarray]:
        """The positions' means and covariances, with each node's values contiguous in memory."""
        moments = map(np.asarray, (self.outcome.mean, self.outcome.cov.own()))
        return [np.ascontiguousarray(x.swapaxes(0, 1)).swapaxes(0, 1) for x in moments]

    @cached_property
    def _met_responses(self) -> sparse.csr_array:
        """A row for each pair with at least one event, and a last row of zeros for all others."""
        responses = self.problem.responses
        (index, row), intervals = responses.met, self.network.shape[0]
        entries = responses.value.astype(float), (row, responses.where[0])
        return sparse.csr_array(entries, (len(index) + 1, intervals))

    def apply(self, function: Callable, subset: CellSubset, *cells: Any) -> Any:
        """Call `cellwise.describe`, or a function with its signature, on the cells of a subset.

        `cells` are its last arguments: the moments of the effects, the responses and the trials.
        """
        options = self.problem.options
        model = options.family, options.distance, self.outcome.log_dispersion
        return _cell_by_cell(function, model, (self.ends(subset), *cells), cells[1].shape)

    def tile(self, subset: CellSubset, rows: slice = ALL) -> Tile:
        cells, (terms, offset) = subset.cells, self.terms(subset)
        effects = tuple(
            self.dyad_effect(cells, effect) if isinstance(term, Dyads) else effect
            for term, effect in zip(terms, self.outcome.effects, strict=True)
        )
        shares, variance = self._predictor(subset, terms, effects)
        response = subset.cut(Table(self.values(cells), "pair").at(cells))
        trials, exposed, observed = (np.broadcast_to(x, response.shape) for x in self.known(subset))
        linear = sum(shares, offset), variance
        moments = self.apply(cellwise.describe, subset, linear, response, trials)
        presence = np.broadcast_to(self.presence(subset), response.shape)
        if self.outcome.presence is not None:
            moments = moments.allowing_for(presence, response)
        data = response, trials, exposed, observed, presence
        return Tile(rows, subset, terms, effects, shares, linear, *data, moments)

    def presence(self, subset: CellSubset) -> np.ndarray:
        if (found := self.outcome.presence) is None:
            return np.ones((1, 1))
        return subset.of_nodes(found.probability, 0) * subset.of_nodes(found.probability, 1)

    def drift(self, pairs: Cells) -> DriftEffect:
        assert self.outcome.drift is not None and self.outcome.dyads is not None
        return self.outcome.drift.of_pairs(self.outcome.dyads.find(pairs.sender, pairs.receiver))

    def _unmet_effect(self, subset: CellSubset, effect: Effect) -> tuple[np.ndarray, np.ndarray]:
        options, (terms, offset) = self.problem.options, self.terms(subset)
        others = (
            x for x in zip(terms, self.outcome.effects, strict=True) if type(x[0]) is not Dyads
        )
        shares, variance = self._predictor(subset, *zip(*others, strict=True))
        trials, _, observed = self.known(subset)
        model = options.family, options.distance, self.outcome.log_dispersion, effect.log_variance
        inputs = (
            self.ends(subset),
            (sum(shares, offset), variance),
            trials,
            observed * self.presence(subset),
        )
        shape = len(subset.cells.sender), self.network.shape[0]
        return _cell_by_cell(cellwise.unmet, model, inputs, shape, whole_pairs=True)

    def terms(self, subset: CellSubset) -> tuple[tuple[ModelTerm, ...], np.ndarray]:
        """The terms and the total offset. Terms that change between events are linearised."""
        cells = subset.cells
        terms = [term_of(block, cells) for block in self.problem.blocks]
        offsets = [table(x, cells) for x in (*self.problem.responses.offsets, *self.offsets)]
        if self.spells is not None:
            index, spelled = self.spells
            rows = index.find(cells.sender, cells.receiver)
            terms.append(Columns(False, Table(spelled.columns[:, rows], "pair")))
            offsets.append(Table(spelled.remainder[rows], "pair"))
        return tuple(terms), sum((subset.cut(x.at(cells)) for x in offsets), np.zeros((1, 1)))

    def _predictor(
        self, subset: CellSubset, terms: tuple[ModelTerm, ...], effects: tuple[Effect, ...]
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The mean of each of `Tile.shares`, and the variance of their sum."""
        means, variances = [], []
        for term, effect in zip(terms, effects, strict=True):
            means.append(term.at(effect.mean, subset.cells))
            if term.penalised:
                variances.append(term.squared().at(effect.variance, subset.cells))
        if self.outcome.activity_moments is not None:
            mean, variance = self.outcome.activity_moments.at(subset.cells)
            means, variances = [*means, mean], [*variances, variance]
        if self.outcome.drift is not None:
            mean, variance = (
                Table(x, "pair").at(subset.cells) for x in self.drift(subset.cells)[:2]
            )
            means, variances = [*means, mean], [*variances, variance]
        return list(map(subset.cut, means)), sum(map(subset.cut, variances), np.zeros((1, 1)))

    def known(self, subset: CellSubset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The binomial trials of these cells, and whether each is exposed and is observed."""
        responses, cells = self.problem.responses, subset.cells

        def read(array: OverCells) -> np.ndarray:
            return subset.cut(table(array, cells).at(cells))

        distinct = np.asarray(cells.sender != cells.receiver)[:, None]
        exposed, observed = (
            functools.reduce(np.logical_and, map(read, masks), distinct)
            for masks in (responses.exposed, responses.masks)
        )
        trials = np.ones((1, 1)) if responses.trials is None else read(responses.trials)
        return trials, exposed, observed


def _bulk(dim: int) -> int:
    """The memory that a cell's d × d matrices take, relative to that at d = 2."""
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
