"""Network, design and options put together as the engine's model and first parameters."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lsrem_jax.data.memory import require_memory
from lsrem_jax.data.network import Network
from lsrem_jax.effects.blocks import Block
from lsrem_jax.effects.design import Design, build_design
from lsrem_jax.engine import acceleration, terms
from lsrem_jax.engine.em import Control
from lsrem_jax.engine.model import Effect, Method, Model, NoSpace, Origin, Parameters
from lsrem_jax.engine.walks import Static
from lsrem_jax.problem.options import Options
from lsrem_jax.problem.responses import Responses
from lsrem_jax.problem.starting import guess

import os
WARM=int(os.environ.get("WARM",4)); S0=float(os.environ.get("S0",0.05))

class Task(NamedTuple):
    """All the arrays of one fit. The leaves are NumPy arrays until the engine takes them."""

    model: Model
    parameters: Parameters
    control: Control


@dataclass(frozen=True)
class Problem:
    """A network with the model that is to be fitted to it."""

    network: Network
    design: Design
    options: Options

    @classmethod
    def of(cls, network: Network, effects: Any, covariates: Any, options: Options) -> "Problem":
        """Check everything that can be checked before fitting, memory first."""
        options.check(network)
        _require_memory(network, options, ())
        Responses(network, options.family).check()
        design = build_design(
            effects,
            network,
            covariates,
            continuous=options.continuous,
            weight=options.family.pilot_weight,
        )
        _require_memory(network, options, design.blocks)
        return cls(network, design, options)

    @property
    def method(self) -> Method:
        return self.options.method if self.options.dim else NoSpace()

    def responses(self) -> Responses:
        return Responses(self.network, self.options.family, self.design.offset)

    def terms(self, responses: Responses) -> tuple[terms.Term, ...]:
        """One term for each block of the design, then one for the spells if there are any."""
        made = [term_of(block, len(self.network.nodes)) for block in self.design.blocks]
        if (spells := self.design.spells) is not None:
            arrays: Any = spells.cell, spells.share, spells.values, spells.at_events, responses.dense()
            made.append(terms.Spells(False, *arrays))
        return tuple(made)

    def model(self, responses: Responses, origin: Origin | None = None) -> Model:
        options = self.options
        return Model(
            responses.cells(dense=self.method.joint),
            self.terms(responses),
            options.family,
            options.distance,
            options.walk if options.dim else Static(),
            self.method,
            self.network.lengths,  # pyright: ignore[reportArgumentType]
            origin,
            options.dim,
        )

    def control(self, responses: Responses) -> Any:
        """The tolerance is per observed non-zero cell, so it means the same at any size."""
        options = self.options
        tolerance = options.tolerance * max(len(responses.value), 100) * (1 if options.dim else 1e-6)
        warm_up = WARM if options.dim else 0
        values: Any = np.float64(tolerance), np.int32(options.max_iterations), np.int32(warm_up)
        return Control(*values)

    def task(self, seed: int | None = None) -> Task:
        """The engine's input. A `seed` gives another start than the usual one."""
        responses, options = self.responses(), self.options
        model = self.model(responses)
        first = guess(responses, options.dim, options.distance, seed)
        effects = [first_effect(term, 0.2 * first.unit**2) for term in model.terms]
        effects[0] = effects[0]._replace(mean=np.array([first.intercept]))
        variance = S0 * first.unit / self.network.lengths.sum()
        values: Any = (
            model.method.start(first.positions, first.information),
            tuple(effects),
            model.walk.start(len(self.network.nodes), options.dim, variance),
            np.float64(first.log_dispersion),
        )
        return Task(model, Parameters(*values), self.control(responses))

    def bytes_needed(self) -> float:
        return _bytes_needed(self.network, self.options, self.design.blocks)


def term_of(block: Block, nodes: int) -> terms.Term:
    penalised, factor = block.kind != "fixed", block.factor
    if block.columns is not None:
        return terms.Columns(penalised, block.columns, factor)  # pyright: ignore[reportArgumentType]
    if block.index is not None:
        return terms.Levels(penalised, block.index, len(block.labels), factor, block.both_ends)  # pyright: ignore[reportArgumentType]
    return terms.Dyads(penalised, nodes)


def first_effect(term: terms.Term, variance: float) -> Effect:
    zeros: Any = np.zeros(term.shape)
    return Effect(zeros, zeros, np.log(variance)) if term.penalised else Effect(zeros)


def _bytes_needed(network: Network, options: Options, blocks: tuple[Block, ...]) -> float:
    intervals, nodes, _ = network.shape
    pairs, dim = float(nodes) ** 2, options.dim
    total = 8 * 8 * pairs + 60 * len(network.cells.value)
    total += (options.method if dim else NoSpace()).bytes_needed(intervals, nodes, dim)
    for block in blocks:
        arrays = [x for x in (block.columns, block.index, block.factor) if x is not None]
        shape = np.broadcast_shapes(*(array.shape[-3:] for array in arrays))
        total += 3 * sum(array.nbytes for array in arrays)
        if not arrays:
            total += acceleration.bytes_needed(2 * nodes**2)
        elif shape[0] > 1 and max(shape[1:]) > 1:
            total += 8 * 4 * intervals * pairs
    return total


def _require_memory(network: Network, options: Options, blocks: tuple[Block, ...]) -> None:
    intervals, nodes, _ = network.shape
    remedies = ["use longer intervals", "keep fewer nodes"]
    if any(block.name == "dyad" for block in blocks):
        remedies.insert(0, "drop the dyad effect")
    if options.method.joint:
        remedies.insert(0, "use method='variational'")
    require_memory(
        _bytes_needed(network, options, blocks),
        f"this {options.method.name} fit of {nodes:,} nodes and {intervals:,} intervals",
        ", or ".join(remedies),
    )
