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
from lsrem_jax.effects.grids import Grid, Weight
from lsrem_jax.effects.interval_times import TimeScale
from lsrem_jax.effects.specification import DesignSpec, Learned
from lsrem_jax.errors import InputError
from lsrem_jax.network.bypair import OverCells
from lsrem_jax.network.network import Network


@dataclass(frozen=True, eq=False)
class Curve:
    """The matrices that evaluate a smooth term on a grid of values of its variable.

    The curve is the sum, over the blocks named in `matrices`, of matrix @ that block's
    coefficients. For `s(t, by=x)` it is the whole coefficient of x, per unit of x.

    Attributes:
        name: The term.
        variable: The name of the variable.
        grid: (point,) its values. Those of `time` count from the start of the first interval.
        display: The grid for tables and plots. For `time`, it has the network's dates or numbers.
        matrices: A (point, coefficient) matrix by block name, for the standardised coefficients.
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
        offset: An array over cells that is added to the linear predictor.
        fixed_labels: The labels of all fixed blocks in order, then those of the spells.
        natural: The matrix that maps the coefficients of the standardised fixed columns, in that
            order, to coefficients in the units of the covariates.
    """

    blocks: tuple[Block, ...]
    spells: SpellBlock | None
    offset: OverCells | None
    fixed_labels: tuple[str, ...]
    natural: np.ndarray
    _spec: DesignSpec
    _identity: tuple[Any, ...]
    _time_scale: TimeScale | None

    def __repr__(self) -> str:
        return f"Design({self.formula!r})"

    @property
    def formula(self) -> str:
        """The effects in their canonical spelling."""
        bare = set(DYNAMIC) - set(self._spec.covariates)
        return write(
            replace(term, is_covariate=True) if term.name in bare else term
            for term in self._spec.terms
        )

    def has(self, term: str) -> bool:
        """Whether the model has "activity", "presence" or "drift"."""
        return any(block.kind == "dynamic" and block.name == term for block in self.blocks)

    @property
    def continuous(self) -> bool:
        return self._spec.continuous

    @property
    def uses_history(self) -> bool:
        """Whether some term depends on earlier events."""
        return bool(statistics_in(self._spec.terms))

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
        """For each block with `by=`: coefficient / slopes[name] is per unit of that variable."""
        return dict(self._spec.learned.slopes)

    def curve(self, name: str | Term, points: int = 100) -> Curve:
        """One of `smooths`, at evenly spaced points over the range of the data."""
        term, learned = self._smooth(name), self._spec.learned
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
        time_scale = self._time_scale if is_of_time(term) else None
        display = pd.Index(grid) if time_scale is None else time_scale.display(grid)
        variable = label(term.arguments[0])
        return Curve(name, variable, grid, display.rename(variable), matrices)

    def apply(self, network: Network, covariates: Tables = None, start: int = 0) -> "Design":
        """The design for intervals `start:` of `network`, with the same scales, levels and knots.

        The network must have the same first interval and the same nodes, perhaps with new ones
        after them. Rows of `covariates` are added to those that the design already has. If the
        network has no event times, a continuous design gets one spell per cell, with the values at
        the interval's start.
        """
        nodes, *rest = self._identity
        if (network.nodes[: len(nodes)], *_identity(network)[1:]) != (nodes, *rest):
            raise InputError(
                "The effects apply only to a network with the same nodes, direction and start."
            )
        if not 0 <= start < network.shape[0]:
            raise InputError(f"start must be from 0 to {network.shape[0] - 1}, not {start}.")
        spec = self._spec
        sizes = len(nodes), len(network.nodes)
        known = {name: covariate.rekeyed(*sizes) for name, covariate in spec.covariates.items()}
        of_nodes = node_covariates_in(spec.terms)
        joined = join_covariates(list(known), covariates, network, known, of_nodes=of_nodes)
        spec = replace(spec, covariates=joined, start=int(start))
        return _design(Domain(spec, Grid(network, start)))

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The specification and the covariates, as a JSON object and named numeric arrays."""
        return self._spec.to_arrays()

    @classmethod
    def from_arrays(
        cls, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], network: Network
    ) -> "Design":
        """The inverse of `to_arrays`, given the network that the design was made for."""
        try:
            spec = DesignSpec.from_arrays(header, arrays)
            return _design(Domain(spec, Grid(network, spec.start)))
        except InputError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"The saved effects are damaged ({error!r}).") from error

    def _smooth(self, name: str | Term) -> Term:
        smooths = [term for term in self._spec.terms if function_of(term) == "s"]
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
        network: The network whose cells the arrays cover.
        covariates: A tidy table (a frame, a path or `Covariates`), a dictionary of arrays, or a
            sequence of them.
        continuous: Let history statistics and covariates change inside intervals.
        weight: A function from responses to approximate GLM working weights, which are used only
            to centre and orthogonalise spline bases. The default is `y + 0.1`, or one if some
            response is negative.
    """
    terms, joined = _with_covariates(parse(effects), covariates, network)
    domain = Domain(DesignSpec(terms, joined, Learned(), bool(continuous)), Grid(network))
    candidates: dict[str, Candidate] = {}
    arrays = assemble(domain, weight, candidates)
    fixed = [block for block in arrays.blocks[1:] if block.kind == "fixed"]
    aliased = aliased_columns(fixed, arrays.spells, domain, candidates)
    for name in aliased:
        del domain.spec.learned.scales[name]
    return _design(domain, None if aliased else arrays)


def _with_covariates(
    terms: tuple[Term, ...], tables: Tables, network: Network
) -> tuple[tuple[Term, ...], dict[str, Covariate]]:
    """The distinct terms, and the covariates that they use.

    A bare `activity`, `presence` or `drift` is the built-in term, unless there is a dyad or global
    covariate of that name.
    """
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
    spec, network = domain.spec, domain.grid.network
    blocks, spells, offset = arrays or assemble(domain)
    labels = tuple(name for block in blocks if block.kind == "fixed" for name in block.labels)
    labels += spells.labels if spells else ()
    natural = natural_map(labels, spec.learned.scales)
    time_scale = TimeScale.of(network) if spec.learned.splines else None
    return Design(blocks, spells, offset, labels, natural, spec, _identity(network), time_scale)


def _identity(network: Network) -> tuple[Any, ...]:
    return network.nodes, network.directed, float(network.edges[0])
