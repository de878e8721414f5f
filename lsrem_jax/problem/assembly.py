"""Network, design and options put together as the engine's model and first parameters."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lsrem_jax.effects.blocks import Block
from lsrem_jax.effects.design import Design, build_design
from lsrem_jax.engine.dynamics.walks import Spherical, Static
from lsrem_jax.engine.em import acceleration
from lsrem_jax.engine.em.loop import Control, Status
from lsrem_jax.engine.model import terms
from lsrem_jax.engine.model.model import Effect, Method, Model, NoSpace, Origin, Parameters
from lsrem_jax.engine.variational.variational import Variational
from lsrem_jax.network.memory import require_memory
from lsrem_jax.network.network import Network
from lsrem_jax.problem.options import Options
from lsrem_jax.problem.responses import Responses
from lsrem_jax.problem.starting import guess

#: Σ starts so small that a whole path has this variance, and is held there for the first steps.
_FIRST_PATH_VARIANCE, _WARM_UP = 0.05, 4


class Task(NamedTuple):
    """All the arrays of one fit. The leaves are NumPy arrays until the engine takes them."""

    model: Model
    parameters: Parameters
    control: Control


class Outcome(NamedTuple):
    """Where EM ended, in NumPy float64. `history` is the objective after each iteration."""

    parameters: Parameters
    mean: np.ndarray
    cov: np.ndarray
    history: np.ndarray
    status: Status


@dataclass(frozen=True)
class Problem:
    """A network with the model that is to be fitted to it."""

    network: Network
    design: Design
    options: Options
    #: Jitters the starting values; None is the usual start.
    seed: int | None = None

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
            arrays: Any = (
                spells.cell,
                spells.share,
                np.ascontiguousarray(spells.values.T),
                spells.at_events,
                responses.dense(),
            )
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
        """The tolerance is per observed non-zero cell, so it means the same at any size.

        In a very sparse network zeros count too, 200 for one. Its thousands of barely seen nodes
        keep trading places long after the fitted rates have settled.
        """
        options = self.options
        each = np.float64(options.tolerance * (1 if options.dim else 1e-6))
        values: Any = (
            each * max(len(responses.value), responses.count / 200, 100),
            np.int32(options.max_iterations),
            np.int32(_WARM_UP if options.dim else 0),
            each / 10,
        )
        return Control(*values)

    def from_start(self, seed: int | None) -> "Problem":
        return replace(self, seed=seed)

    def task(self) -> Task:
        """The engine's input."""
        responses, options = self.responses(), self.options
        model = self.model(responses)
        first = guess(responses, self.design.blocks, options.dim, options.distance, self.seed)
        effects = [first_effect(term, 0.2 * first.unit**2) for term in model.terms]
        effects[0] = effects[0]._replace(mean=np.array([first.intercept]))
        variance = _FIRST_PATH_VARIANCE * first.unit / self.network.lengths.sum()
        values: Any = (
            model.method.start(first.positions, first.information),
            tuple(effects),
            model.walk.start(len(self.network.nodes), options.dim, variance),
            np.float64(first.log_dispersion),
        )
        return Task(model, Parameters(*values), self.control(responses))

    def pilot(self) -> "Problem | None":
        """The variational fit that must come first, if there is one.

        A filter finds modes, which lie a little outside the posterior means. Effects per node or
        per dyad can follow a map that swells, so the two would chase each other without end. A
        filter therefore takes those effects, and its start, from the variational fit.
        """
        if not (self.method.joint and self._followers()):
            return None
        walk = Spherical() if self.options.walk.coupled else self.options.walk
        return replace(self, options=replace(self.options, method=Variational(), walk=walk))

    def task_after(self, pilot: Outcome) -> Task:
        """The filter's input, with the pilot's effects per node and per dyad as offsets."""
        (model, parameters, control), places = self.task(), self._followers()
        effects = pilot.parameters.effects
        offsets = (self._held_offset(place, effects[place]) for place in places)
        free = [place for place in range(len(effects)) if place not in places]
        model = replace(
            model,
            terms=tuple(model.terms[place] for place in free),
            cells=replace(model.cells, offsets=(*model.cells.offsets, sum(offsets))),
        )
        walk = pilot.parameters.walk
        if model.walk.coupled:
            walk = model.walk.start(len(self.network.nodes), model.dim, float(np.exp(walk.mean())))
        latent = parameters.latent._replace(mean=pilot.mean[0])
        kept = tuple(effects[place] for place in free)
        values: Any = latent, kept, walk, pilot.parameters.log_dispersion
        return Task(model, Parameters(*values), control._replace(warm_up=0 * control.warm_up))

    def joined(self, pilot: Outcome, outcome: Outcome) -> Outcome:
        """The outcome of `task_after`, with the pilot's effects back in their places."""
        effects = list(outcome.parameters.effects)
        for place in self._followers():
            effects.insert(place, pilot.parameters.effects[place])
        status = outcome.status if pilot.status == Status.CONVERGED else pilot.status
        parameters = outcome.parameters._replace(effects=tuple(effects))
        return outcome._replace(parameters=parameters, status=status)

    def _followers(self) -> list[int]:
        """The places of the random effects that differ between dyads."""
        return [
            place
            for place, block in enumerate(self.design.blocks)
            if block.kind == "random" and (block.index is None or max(block.index.shape[1:]) > 1)
        ]

    def _held_offset(self, place: int, effect: Effect) -> np.ndarray:
        """What gives the same mean rates as these uncertain levels."""
        block = self.design.blocks[place]

        def over_cells(levels: Any, power: int) -> np.ndarray:
            if block.index is None:
                return levels[None]
            share = levels[block.index]
            share = share + share.swapaxes(1, 2) if block.both_ends else share
            return share if block.factor is None else share * block.factor**power

        half = 0.5 * (self.options.family.link == "log")
        return over_cells(effect.mean, 1) + half * over_cells(variance_of(effect), 2)

    def bytes_needed(self) -> float:
        return _bytes_needed(self.network, self.options, self.design.blocks)


def term_of(block: Block, nodes: int) -> terms.Term:
    penalised, factor = block.kind != "fixed", block.factor
    if block.columns is not None:
        return terms.Columns(penalised, block.columns, factor)  # pyright: ignore[reportArgumentType]
    if block.index is not None:
        return terms.Levels(penalised, block.index, len(block.labels), factor, block.both_ends)  # pyright: ignore[reportArgumentType]
    return terms.Dyads(penalised, nodes)


def variance_of(effect: Effect) -> np.ndarray:
    """`Effect.variance` in NumPy; zero for a fixed effect."""
    if effect.information is None or effect.log_variance is None:
        return np.zeros_like(effect.mean)
    return 1 / (np.maximum(effect.information, 0) + np.exp(-effect.log_variance))


def held(effect: Effect, link: str) -> np.ndarray:
    """The offsets that give the same mean rates as these uncertain levels."""
    return np.asarray(effect.mean) + (0.5 * variance_of(effect) if link == "log" else 0)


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
