"""Network, design and options put together as the engine's model and first parameters."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lsrem_jax.common.memory import require_memory
from lsrem_jax.effects.blocks import Block
from lsrem_jax.effects.design import Design, build_design
from lsrem_jax.effects.separation import separation_warnings
from lsrem_jax.engine.dynamics.activity import Activity
from lsrem_jax.engine.dynamics.walks import Spherical, Static, Walk
from lsrem_jax.engine.em.evaluation import Task
from lsrem_jax.engine.likelihood.model import Method, Model, NoSpace
from lsrem_jax.engine.model.covariance import Covariance
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.terms import ModelTerm
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.pairs.pairs import Pairs
from lsrem_jax.engine.search import acceleration
from lsrem_jax.engine.search.state import Control
from lsrem_jax.engine.variational.variational import Variational
from lsrem_jax.network.network import Network
from lsrem_jax.problem import sampling, starting
from lsrem_jax.problem.options import Options
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.problem.responses import Responses
from lsrem_jax.problem.resuming import Start
from lsrem_jax.problem.tabulation import is_dyad, spell_term, term_of


@dataclass(frozen=True)
class Problem:
    """A network with the model that is to be fitted to it.

    Attributes:
        options: With `pairs` decided, and with a walk that suits the network's span.
        start: An earlier fit to start from, and what to hold at its values.
        jitter: Seeds a change of the usual starting values.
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
            options = start.with_walk(options, network)
            options.check(network)
        walk = options.walk.for_span(float(network.lengths.sum()))
        options = replace(options, walk=walk, pairs=sampling.choose(network, options))
        if check_memory:
            _require_memory(network, options, ())
        Responses(network, options.family).check()
        design = build_design(
            effects,
            network,
            covariates,
            continuous=options.continuous,
            weight=options.family.pilot_weight,
        )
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
        return self.options.method if self.options.dim else NoSpace()

    @property
    def walk(self) -> Walk:
        return self.options.walk if self.options.dim else Static()

    @property
    def sampled(self) -> bool:
        return self.options.pairs == "sampled"

    @property
    def blocks(self) -> tuple[Block, ...]:
        """Those that are terms of the engine's model: all but the activity."""
        return tuple(block for block in self.design.blocks if block.kind != "dynamic")

    @property
    def has_activity(self) -> bool:
        return len(self.blocks) < len(self.design.blocks)

    @cached_property
    def responses(self) -> Responses:
        prior = self.start and self.start.prior
        earlier = prior.network if prior else None
        return Responses(self.network, self.options.family, self.design.offset, earlier)

    def terms(self, cells: Cells, counts: np.ndarray | None = None) -> tuple[ModelTerm, ...]:
        """For these pairs: one term for each of `blocks`, then one for any spells."""
        made = [term_of(block, cells) for block in self.blocks]
        if self.design.spells is not None:
            counts = self.responses.on_pairs(*cells[:2]) if counts is None else counts
            made.append(spell_term(self.design.spells, self.network, cells, counts))
        return tuple(made)

    def model(self, pairs: Pairs, response: np.ndarray | None = None) -> Model:
        network, options = self.network, self.options
        data, lengths, activity = self.responses.data(pairs, response), network.lengths, None
        if self.has_activity:
            gaps = (lengths + np.append(lengths[0], lengths[:-1])) / 2
            random = {x.name: place for place, x in enumerate(self.blocks) if x.kind == "random"}
            names = ("sender", "receiver") if network.directed else ("node",)
            continues = self.start is not None and self.start.prior is not None
            constants = () if continues else tuple(map(random.get, names))
            activity = Activity(gaps, self.responses.roles(), None, constants)
        model = Model(
            data,
            self.terms(pairs.cells, np.asarray(data.response)),
            activity,
            options.family,
            options.distance,
            self.walk,
            self.method,
            lengths,
            np.ones(len(network.nodes), bool),
            None,
            options.dim,
        )
        return model if self.start is None else self.start.continuing(model, network)

    def task(self) -> tuple[Task, tuple[np.ndarray, Covariance] | None]:
        """The engine's input, and the positions that its method is to resume from, if any."""
        network, options, start = self.network, self.options, self.start
        if self.sampled:
            pairs = next(sampling.draws(self.responses, options.seed)).striped()
        elif network.two_mode:
            pairs = Pairs.of(*network.pairs(), network.shape[0])
        else:
            pairs = Pairs.among(len(network.nodes), network.shape[0], network.directed)
        model = self.model(pairs)
        if start is not None and start.prior is not None:
            first = starting.neutral(model)
        else:
            first = starting.parameters(model, self.responses, self.jitter)
        free, positions = starting.all_free(first), None
        if start is not None:
            first, free, positions = start.applied(model, first, network, self.design)
        return Task(model, first, free, self._control()), positions

    def draws(self, task: Task) -> Iterator[Model] | None:
        """For a sampled fit, its model on one fresh sample of pairs after another."""
        if not self.sampled:
            return None
        samples = map(Pairs.striped, sampling.draws(self.responses, self.options.seed))
        next(samples)
        return (self.model(pairs, np.asarray(task.model.data.response)) for pairs in samples)

    def pilot(self) -> "Problem | None":
        """The variational fit that must come first, if there is one.

        A filter finds modes, which lie a little outside the posterior means. Effects per node or
        per dyad can follow a map that swells, so the two would chase each other without end. A
        filter therefore takes those effects, and its start, from the variational fit.
        """
        if self.method.factorised or not self._node_terms():
            return None
        walk = Spherical() if self.walk.coupled else self.walk
        return replace(self, options=replace(self.options, method=Variational(), walk=walk))

    def after(self, pilot: Outcome) -> "Problem":
        """Started from the outcome of `pilot`, and holding its effects per node and per dyad."""
        # One mode can move away from the other as the intercept rises, and a filter would follow.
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
        return _bytes_needed(self.network, self.options, self.design.blocks)

    def require_memory(self) -> None:
        _require_memory(self.network, self.options, self.design.blocks)

    def _node_terms(self) -> list[str]:
        """The random effects that differ between pairs."""
        return [
            block.name
            for block in self.design.blocks
            if block.kind in ("random", "dynamic")
            and (block.index is None or max(block.index.shape[1:]) > 1)
        ]

    def _control(self) -> Control:
        """The tolerance is per observed non-zero cell, so it means the same at any size.

        In an exact fit of a very sparse network zeros count too, 200 for one. Its thousands of
        barely seen nodes keep trading places long after the fitted rates have settled.
        """
        options, responses = self.options, self.responses
        each = np.asarray(options.tolerance * (1 if options.dim or self.has_activity else 1e-6))
        zeros = 0 if self.sampled else responses.count / 200
        warm_up = TUNING.warm_up * (1 + self.sampled) if options.dim and self.start is None else 0
        return Control(
            each * max(len(responses.value), zeros, 100),
            np.asarray(options.max_iterations, np.int32),
            np.asarray(warm_up, np.int32),
            each / 10,
        )


def _bytes_needed(network: Network, options: Options, blocks: tuple[Block, ...]) -> float:
    (intervals, nodes, _), dim = network.shape, options.dim
    pairs = sampling.pairs_visited(network, options.pairs)
    total = pairs * (8 * 16 + 3 * intervals) + 60 * len(network.cells.value)
    states = dim * options.walk.order
    total += (options.method if dim else NoSpace()).bytes_needed(intervals, nodes, states)
    for block in blocks:
        if is_dyad(block) and options.pairs != "sampled":
            total += acceleration.bytes_needed(2 * int(pairs))
        shapes = [x.shape for x in (block.columns, block.index, block.factor) if x is not None]
        *columns, times, senders, receivers = np.broadcast_shapes((1, 1, 1), *shapes)
        rows = pairs if min(senders, receivers) > 1 else senders * receivers
        total += 8 * 3 * np.prod(columns) * times * rows
        if times > 1 and senders * receivers > 1:
            total += 8 * 4 * intervals * pairs
    return float(total)


def _require_memory(network: Network, options: Options, blocks: tuple[Block, ...]) -> None:
    intervals, nodes, _ = network.shape
    remedies = ["use longer intervals", "keep fewer nodes"]
    if options.pairs != "sampled" and any(map(is_dyad, blocks)):
        remedies.insert(0, "drop the dyad effect")
    if options.pairs != "sampled" and not options.obstacle_to_sampling():
        remedies.insert(0, "use pairs='sampled'")
    if not options.method.factorised:
        remedies.insert(0, "use method='variational'")
    require_memory(
        _bytes_needed(network, options, blocks),
        f"this {options.method.name} fit of {nodes:,} nodes and {intervals:,} intervals",
        ", or ".join(remedies),
    )
