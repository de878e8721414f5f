"""The design of a model: a formula and its covariates, as arrays for the engine."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import listed
from lsrem_jax.effects.blocks import Block, SpellBlock
from lsrem_jax.effects.builders.fixed import aliased_columns, natural_map
from lsrem_jax.effects.builders.interactions import Candidate
from lsrem_jax.effects.builders.penalised import is_of_time, linear_name
from lsrem_jax.effects.building import Arrays, assemble
from lsrem_jax.effects.clock import Clock
from lsrem_jax.effects.covariates.covariate import Covariate
from lsrem_jax.effects.covariates.joining import Tables, join_covariates
from lsrem_jax.effects.domain import Domain
from lsrem_jax.effects.formula.parser import Effects, parse, write
from lsrem_jax.effects.formula.syntax import (
    DYNAMIC,
    Term,
    covariates_in,
    factors,
    function_of,
    label,
    node_covariates_in,
    option,
    statistics_in,
    suggestion,
)
from lsrem_jax.effects.places import Grid, Weight
from lsrem_jax.effects.recipe import Learned, Recipe
from lsrem_jax.errors import InputError
from lsrem_jax.network.bypair import OverCells
from lsrem_jax.network.network import Network


@dataclass(frozen=True, eq=False)
class Curve:
    """A smooth term on a grid: the sum over `matrices` of matrix @ that block's coefficients.

    With `by=`, it is the whole coefficient of that variable, per unit.

    Attributes:
        name: The term.
        variable: What the grid measures.
        grid: (point,) its values; for `time`, counted from the first interval's start.
        display: The grid as the user knows it: for `time`, dates or the network's numbers.
        matrices: (point, coefficient) by block name, for the internal coefficients.
    """

    name: str
    variable: str
    grid: np.ndarray
    display: pd.Index
    matrices: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The effects of a model on one network. Make it with `build_design`.

    Attributes:
        blocks: The intercept, then the terms in the order of the formula.
        spells: The fixed columns that change inside intervals, if there are any.
        offset: Over cells; it is added to the linear predictor.
        fixed_labels: Those of all fixed blocks in order, then those of the spells.
        natural: Maps the internal fixed coefficients, in that order, to the user's scale.
        slopes: For a block with `by=`, coefficient / slopes[name] is per unit of that variable.
    """

    blocks: tuple[Block, ...]
    spells: SpellBlock | None
    offset: OverCells | None
    fixed_labels: tuple[str, ...]
    natural: np.ndarray
    _recipe: Recipe
    _identity: tuple[Any, ...]
    _clock: Clock | None

    def __repr__(self) -> str:
        return f"Design({self.formula!r})"

    @property
    def formula(self) -> str:
        """The effects in their canonical spelling."""
        bare = set(DYNAMIC) - set(self._recipe.covariates)
        return write(
            replace(term, is_covariate=True) if term.name in bare else term
            for term in self._recipe.terms
        )

    def has(self, term: str) -> bool:
        """Whether the model has "activity", "presence" or "drift"."""
        return any(block.kind == "dynamic" and block.name == term for block in self.blocks)

    @property
    def continuous(self) -> bool:
        return self._recipe.continuous

    @property
    def uses_history(self) -> bool:
        """Whether some term depends on earlier events."""
        return bool(statistics_in(self._recipe.terms))

    @property
    def smooths(self) -> tuple[str, ...]:
        """The names of the smooth and time-varying terms."""
        return tuple(block.name for block in self.blocks if block.kind == "smooth")

    @property
    def aliased(self) -> tuple[str, ...]:
        """The columns of interactions whose coefficients are zero by the coding."""
        parts = (*self.blocks, *([self.spells] if self.spells else []))
        return tuple(name for part in parts for name in part.aliased)

    @property
    def slopes(self) -> dict[str, float]:
        return dict(self._recipe.learned.slopes)

    def curve(self, name: str | Term, points: int = 100) -> Curve:
        """One of `smooths`, at evenly spaced points over the range of the data."""
        term, learned = self._smooth(name), self._recipe.learned
        if not isinstance(points, int | np.integer) or not 2 <= points <= 1_000_000:
            raise InputError(f"points must be a whole number from 2 to a million, not {points!r}.")
        name, spline = str(term), learned.splines[str(term)]
        grid = np.linspace(spline.low, spline.high, points)
        line = linear_name(term)
        matrices = {
            line: (grid - spline.centre)[:, None] / learned.scales[line][1],
            name: spline.columns(grid).T / learned.slopes.get(name, 1.0),
        }
        if (by := option(term, "by")) is not None:
            (level,) = next(block.labels for block in self.blocks if block.name == label(by))
            matrices[label(by)] = np.full((points, 1), 1 / learned.scales[level][1])
        clock = self._clock if is_of_time(term) else None
        display = pd.Index(grid) if clock is None else clock.display(grid)
        variable = label(term.arguments[0])
        return Curve(name, variable, grid, display.rename(variable), matrices)

    def apply(self, network: Network, covariates: Tables = None, start: int = 0) -> "Design":
        """The same terms, with all that was learned frozen, on intervals `start:` of `network`.

        The network has the same first interval and the same nodes, perhaps with new ones after
        them. Rows of `covariates` are added to those already held. If it has no event times, a
        continuous design gets one spell per cell, valued at the interval's start.
        """
        nodes, *rest = self._identity
        if (network.nodes[: len(nodes)], *_identity(network)[1:]) != (nodes, *rest):
            raise InputError(
                "The effects apply only to a network with the same nodes, direction and start."
            )
        if not 0 <= start < network.shape[0]:
            raise InputError(f"start must be from 0 to {network.shape[0] - 1}, not {start}.")
        recipe = self._recipe
        sizes = len(nodes), len(network.nodes)
        known = {name: covariate.rekeyed(*sizes) for name, covariate in recipe.covariates.items()}
        of_nodes = node_covariates_in(recipe.terms)
        joined = join_covariates(list(known), covariates, network, known, of_nodes=of_nodes)
        recipe = replace(recipe, covariates=joined, start=int(start))
        return _design(Domain(recipe, Grid(network, start)))

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The recipe and the covariates, as a JSON object and named numeric arrays."""
        return self._recipe.to_arrays()

    @classmethod
    def from_arrays(
        cls, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], network: Network
    ) -> "Design":
        """The inverse of `to_arrays`, given the network that the design was made for."""
        try:
            recipe = Recipe.from_arrays(header, arrays)
            return _design(Domain(recipe, Grid(network, recipe.start)))
        except InputError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"The saved effects are damaged ({error!r}).") from error

    def _smooth(self, name: str | Term) -> Term:
        smooths = [term for term in self._recipe.terms if function_of(term) == "s"]
        wanted = parse(name)
        # `k=` may be left out, and the variable alone will do.
        for key in (str, _without_size, lambda term: str(term.arguments[0])):
            matches = [term for term in smooths if key(term) == write(wanted)]
            if len(matches) == 1:
                return matches[0]
        have = f"They are {listed(self.smooths)}." if smooths else "It has none; add s(x)."
        raise InputError(
            f"{str(name)!r} is not one of the model's smooth terms."
            f"{suggestion(str(name), self.smooths)} {have}"
        )


def _without_size(term: Term) -> str:
    return str(replace(term, options=tuple(pair for pair in term.options if pair[0] != "k")))


def build_design(
    effects: Effects,
    network: Network,
    covariates: Tables = None,
    *,
    continuous: bool = False,
    weight: Weight | None = None,
) -> Design:
    """Turn effects into design arrays for a network.

    Args:
        effects: A formula, a term, or a sequence of them.
        network: Whose cells the arrays cover.
        covariates: A tidy table (a frame, a path or `Covariates`), a dictionary of arrays, or a
            sequence of them.
        continuous: Let history statistics and covariates change inside intervals.
        weight: From responses to rough working weights, which only shape the bases of splines.
            The default is `y + 0.1`, or one if some response is negative.
    """
    terms, joined = _with_covariates(parse(effects), covariates, network)
    domain = Domain(Recipe(terms, joined, Learned(), bool(continuous)), Grid(network))
    candidates: dict[str, Candidate] = {}
    arrays = assemble(domain, weight, candidates)
    fixed = [block for block in arrays.blocks[1:] if block.kind == "fixed"]
    aliased = aliased_columns(fixed, arrays.spells, domain, candidates)
    for name in aliased:
        del domain.recipe.learned.scales[name]
    return _design(domain, None if aliased else arrays)


def _with_covariates(
    terms: tuple[Term, ...], tables: Tables, network: Network
) -> tuple[tuple[Term, ...], dict[str, Covariate]]:
    """The terms and their covariates. A bare word of `DYNAMIC` is a covariate if it can be one."""
    bare = [term for term in terms if term.is_covariate and term.name in DYNAMIC]
    names = covariates_in(term for term in terms if term not in bare)
    optional, of_nodes = [term.name for term in bare], node_covariates_in(terms)
    joined = join_covariates(names, tables, network, optional=optional, of_nodes=of_nodes)
    chains = [x for x in bare if x.name not in joined or joined[x.name].scope == "node"]
    distinct: dict[tuple[str, ...], Term] = {}  # b:a is a:b
    for term in (Term(x.name) if x in chains else x for x in terms):
        distinct.setdefault(tuple(sorted(map(str, factors(term)))), term)
    terms = tuple(distinct.values())
    return terms, {name: joined[name] for name in covariates_in(terms)}


def _design(domain: Domain, arrays: Arrays | None = None) -> Design:
    recipe, network = domain.recipe, domain.grid.network
    blocks, spells, offset = arrays or assemble(domain)
    labels = tuple(name for block in blocks if block.kind == "fixed" for name in block.labels)
    labels += spells.labels if spells else ()
    natural = natural_map(labels, recipe.learned.scales)
    clock = Clock.of(network) if recipe.learned.splines else None
    return Design(blocks, spells, offset, labels, natural, recipe, _identity(network), clock)


def _identity(network: Network) -> tuple[Any, ...]:
    return network.nodes, network.directed, float(network.edges[0])
