"""Network, design and options put together as the engine's model and first parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lsrem_jax.common.memory import require_memory
from lsrem_jax.effects.blocks import Block
from lsrem_jax.effects.design import Design, build_design
from lsrem_jax.effects.separation import separation_warnings
from lsrem_jax.engine.chains.walks import Automatic, Jumping, Spherical, Static, Walk
from lsrem_jax.engine.em.model import Method, Model, Task
from lsrem_jax.engine.em.state import Control
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.terms import ModelTerm
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.pairs.leverage import drawn_count
from lsrem_jax.engine.pairs.tiles import Pairs, Tiles
from lsrem_jax.engine.variational.variational import Variational
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network
from lsrem_jax.problem import starting, tiling, translation
from lsrem_jax.problem.embedding import DENSE_NODES
from lsrem_jax.problem.options import DEFAULT_EFFECTS, Options
from lsrem_jax.problem.outcome import EngineResult, Outcome
from lsrem_jax.problem.responses import Responses
from lsrem_jax.problem.resuming import Start
from lsrem_jax.problem.starting import Free, Tabulated
from lsrem_jax.problem.tabulation import LazyCells, is_dyad, spell_term, term_of


@dataclass(frozen=True)
class Problem:
    """A network with the model that is to be fitted to it.

    Attributes:
        options: The options, with `pairs` decided and the walk's defaults set for this network.
        start: An earlier fit to start from, and what to hold fixed at its values.
        jitter: The seed of a random change to the usual starting values.
    """

    network: Network
    design: Design
    options: Options
    start: Start | None = None
    jitter: int | None = None

    @classmethod
    def of(
        cls,
        network: Network,
        effects: Any,
        covariates: Any,
        options: Options,
        start: Start | None = None,
        check_memory: bool = True,
    ) -> "Problem":
        """Check everything that can be checked before fitting, memory first."""
        options.check(network)
        if start is not None:
            if options.chosen_dim and "walk" in start.fixed:
                raise InputError(
                    "A fixed walk has the dimension of start, so dim cannot be 'auto'."
                )
            options = start.with_walk(options, network)
            options.check(network)
        walk = options.walk.for_span(float(network.lengths.sum()))
        options = replace(options, walk=walk, pairs=tiling.choose(network, options))
        if check_memory:
            _require_memory(_bytes_needed(network, options, ()), network, options, ())
        Responses(network, options.family).check()
        design = build_design(
            _suited(effects, network, start),
            network,
            covariates,
            continuous=options.continuous,
            weight=options.family.pilot_weight,
        )
        if isinstance(walk, Automatic):
            walk = Jumping() if design.has("activity") else Spherical()
            options = replace(options, walk=walk.for_span(float(network.lengths.sum())))
        problem = cls(network, design, options, start)
        if start is not None:
            start.check(network, design, options)
        if check_memory:
            problem.require_memory()
        return problem

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self.network, self.design, self.options, self.start, self.jitter)

    @property
    def method(self) -> Method:
        return self.options.method if self.options.dim else Variational()

    @property
    def walk(self) -> Walk:
        return self.options.walk if self.options.dim else Static()

    @property
    def sampled(self) -> bool:
        return self.options.pairs == "sampled"

    @property
    def blocks(self) -> tuple[Block, ...]:
        """The design's blocks that are terms of the engine's model: all but the `chains`."""
        return tuple(block for block in self.design.blocks if block.kind != "dynamic")

    @property
    def has_activity(self) -> bool:
        return self.design.has("activity")

    @property
    def chains(self) -> tuple[str, ...]:
        """The dynamic terms that are fitted.

        Presence is left out if the network states it, or if the family's values are continuous.
        """
        known = self.network._presence_stated or self.options.family.support in ("positive", "real")
        names = (block.name for block in self.design.blocks if block.kind == "dynamic")
        return tuple(name for name in names if not (name == "presence" and known))

    @cached_property
    def responses(self) -> Responses:
        prior = self.start and self.start.prior
        earlier = prior.network if prior else None
        return Responses(self.network, self.options.family, self.design.offset, earlier)

    @cached_property
    def tiled(self) -> bool:
        return tiling.is_tiled(self.network, self.options)

    @cached_property
    def listed(self) -> bool:
        return tiling.is_listed(self.network, self.options)

    @cached_property
    def tiling(self) -> tiling.Tiling:
        dim = self.options.dim * self.sampled
        points = self.responses.embedding(dim) if dim else None
        return tiling.Tiling(
            self.responses, self.options.seed, self._single, points, "drift" in self.chains
        )

    def terms(self, cells: Cells | LazyCells, counts: Any = None) -> tuple[ModelTerm, ...]:
        """For these pairs: one term for each of `blocks`, then one for any spells."""
        made = [term_of(block, cells) for block in self.blocks]
        if self.design.spells is not None:
            counts = (
                self.responses.on_pairs(cells.sender, cells.receiver) if counts is None else counts
            )
            made.append(spell_term(self.design.spells, self.network, cells, counts))
        return tuple(made)

    def tabulated(self, pairs: Pairs, response: Any = None) -> Tabulated:
        cells, spells = LazyCells(pairs, self.network.directed), self.design.spells
        data = self.responses.data(cells, response)
        sizes = [pairs.stored().size if is_dyad(x) else len(x.labels) for x in self.blocks]
        sizes += [len(spells.labels)] if spells else []
        options = replace(self.options, method=self.method, walk=self.walk)
        terms = self.terms(cells, data.response)
        return Tabulated(self.responses, options, data, terms, sizes, self.chains)

    def task(self, size: tuple[int, int] | None = None) -> Task:
        """The engine's input. Its pairs have room for this many intervals and nodes."""
        intervals, nodes = size or self.network.shape[:2]
        if self.listed:
            pairs = tiling.all_listed(self.network, intervals, nodes)
        elif self.tiled:
            count = self.tiling.sample_size if self.sampled else tiling.pair_count(self.network)
            pairs = self.tiling.pairs(count)
        else:
            tiles = Tiles.covering(nodes, intervals, 1 + self.network.directed)
            pairs = Pairs((replace(tiles, single=self._single and self.responses.small_counts),))
        model, start = self.tabulated(pairs), self.start
        continues = start is not None and start.prior is not None
        rough = model
        if self.tiled and nodes > DENSE_NODES:  # a small sample of the pairs without events
            few = self.tiling.pairs(self.tiling.sample_size / TUNING.sampled_pairs)
            rough = self.tabulated(few, model.data.response)._replace(sizes=model.sizes)
        first = starting.neutral(model) if continues else starting.guess(rough, self.jitter)
        free = Free.all(first)
        if start is not None:
            first, free = start.applied(model, first, self.design)
        return Task(*translation.to_engine(model, self.blocks, first, free, start), self._control())

    def on_sample(self, model: Model, draw: int) -> Model:
        """The model with a new sample of the pairs."""
        pairs = self.tiling.pairs(self.tiling.sample_size, draw, model.data.pairs.groups[-1])
        return translation.on_pairs(model, self.tabulated(pairs, model.data.response))

    def outcome(self, ending: EngineResult) -> Outcome:
        found = translation.from_engine(ending, self.responses, self.blocks, self.options.dim)
        if self.method.factorised or self.start is None or not self.walk.jumps:
            return found
        found = found._replace(excursions=self.start.outcome.excursions)
        return found._replace(last=found.last._replace(mean=found.path[-1]))

    def pilot(self) -> "Problem | None":
        """The variational fit that a filter needs first, if it needs one.

        A filter finds modes, which are a little further apart than the posterior means. Effects per
        node or per dyad would grow to compensate, the map would expand in turn, and EM would
        diverge. A filter therefore takes those effects, its start, and any jumps and excursions,
        from the variational fit.
        """
        if self.method.factorised or not (self._node_terms() or self.walk.jumps):
            return None
        return self.variational()

    def variational(self) -> "Problem":
        walk = Spherical() if self.walk.coupled else self.walk
        return replace(self, options=replace(self.options, method=Variational(), walk=walk))

    def after(self, pilot: Outcome) -> "Problem":
        """This problem, started from `pilot`, with its effects per node and per dyad held fixed."""
        # In a two-mode network the intercept is confounded with the distance between the modes.
        held = frozenset(self._node_terms() + ["intercept"] * self.network.two_mode)
        own = Start(self.network, self.design, self.options, pilot, held)
        return replace(self, start=own if self.start is None else self.start.through(own))

    def separation(self) -> tuple[str, ...]:
        """A sentence for each fixed term whose coefficient has no finite estimate."""
        support = self.options.family.support
        if support in ("positive", "real"):
            return ()
        return separation_warnings(
            self.design, self.network, logit=support == "binary", trials=support == "trials"
        )

    def bytes_needed(self) -> float:
        return self._bytes

    def bytes_held(self) -> float:
        """What a member of a batch takes on the host without working memory: input and result."""
        return _bytes_held(self.network, self.options, self.design.blocks)

    def require_memory(self) -> None:
        _require_memory(self._bytes, self.network, self.options, self.design.blocks)

    def _node_terms(self) -> list[str]:
        """The random effects that differ between pairs."""
        return [
            block.name
            for block in self.design.blocks
            if block.kind in ("random", "dynamic")
            and (block.index is None or max(block.index.shape[1:]) > 1)
        ]

    @cached_property
    def _bytes(self) -> float:
        return _bytes_needed(self.network, self.options, self.design.blocks)

    @property
    def _single(self) -> bool:
        """Tiles in float32 change no result at the usual tolerance, but would at a finer one."""
        return self._tolerance >= 1e-7

    @property
    def _tolerance(self) -> float:
        """A model that is a plain regression is cheap to fit to many digits."""
        return self.options.tolerance * (1 if self.options.dim or self.chains else 1e-6)

    def _control(self) -> Control:
        each, responses = np.asarray(self._tolerance), self.responses
        cells = len(responses.value), 0 if self.sampled else responses.count
        warm_up = TUNING.warm_up * (self.options.dim > 0 and self.start is None)
        return Control.of(each, *cells, self.options.max_iterations, warm_up)


def _suited(effects: Any, network: Network, start: Start | None) -> Any:
    """The default effects leave out drift where it would cost much memory and find nothing."""
    default = isinstance(effects, str) and effects == DEFAULT_EFFECTS
    if not default or (start is not None and start.design.has("drift")):
        return effects
    return (
        effects.replace(" + drift()", "") if tiling.is_large_with_few_repeats(network) else effects
    )


def _bytes_by_pair(blocks: tuple[Block, ...]) -> float:
    """Of the terms that differ between pairs, with their shares and gradients."""
    total = 0.0
    for block in blocks:
        shapes = [x.shape for x in (block.columns, block.index, block.factor) if x is not None]
        *columns, times, senders, receivers = np.broadcast_shapes((1, 1, 1), *shapes)
        total += 8 * (3 * np.prod(columns) + 4) * times * (min(senders, receivers) > 1)
    return float(total)


def _pair_counts(network: Network, options: Options) -> tuple[float, float, float]:
    """The numbers of pairs whose cells are stored, that can drift, and that a sweep visits."""
    stored = met = visited = tiling.pair_count(network)
    if tiling.is_tiled(network, options):
        met = tiling.met_count(network)
        stored = met + 2 * drawn_count(network.shape[1], met, options.pairs != "sampled")
        visited = met + tiling.sample_size(network, met) if options.pairs == "sampled" else visited
    return stored, met, visited


def _bytes_held(network: Network, options: Options, blocks: tuple[Block, ...]) -> float:
    (intervals, nodes, _), (stored, met, visited) = network.shape, _pair_counts(network, options)
    total = 40_000 + stored * (8 * intervals + 64) + 48 * len(network.cells.value)
    total += met * 48 * intervals * any(block.name == "drift" for block in blocks)
    total += visited * _bytes_by_pair(blocks) / 2
    state = options.dim * options.walk.order
    covariances = state**2 * (1 if options.method.factorised else nodes)
    return total + 8 * intervals * nodes * (covariances + 6 * state + 16)


def _bytes_needed(network: Network, options: Options, blocks: tuple[Block, ...]) -> float:
    (intervals, nodes, _), (stored, met, visited) = network.shape, _pair_counts(network, options)
    total = stored * (56 * intervals + 32 + 128 * any(map(is_dyad, blocks)))
    total += met * 200 * intervals * any(block.name == "drift" for block in blocks)
    total += visited * (7 + _bytes_by_pair(blocks)) + 60 * len(network.cells.value)
    method = options.method if options.dim else Variational()
    return total + method.bytes_needed(intervals, nodes, options.dim * options.walk.order)


def _require_memory(
    needed: float, network: Network, options: Options, blocks: tuple[Block, ...]
) -> None:
    intervals, nodes, _ = network.shape
    remedies = ["use longer intervals", "keep fewer nodes"]
    if any(map(is_dyad, blocks)) and not tiling.is_tiled(network, options):
        remedies.insert(0, "drop the dyad effect")
    if any(block.name == "drift" for block in blocks):
        remedies.insert(0, "leave drift out of the effects")
    if options.pairs != "sampled" and not options.obstacle_to_sampling():
        remedies.insert(0, "use pairs='sampled'")
    if not options.method.factorised:
        remedies.insert(0, "use method='variational'")
    require_memory(
        needed,
        f"this {options.method.name} fit of {nodes:,} nodes and {intervals:,} intervals",
        ", or ".join(remedies),
    )
