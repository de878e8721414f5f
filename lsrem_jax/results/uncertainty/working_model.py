"""The cells and the parameters of a fit's working model, which is linear with normal errors.

`engine.variational.working` defines the model z = J x + u + e, and solves with it.
"""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from lsrem_jax.engine.model.families import Family, Tally
from lsrem_jax.engine.model.terms import Dyads
from lsrem_jax.engine.pairs.cellwise import other_scores
from lsrem_jax.engine.variational.working import WorkingSystem
from lsrem_jax.results.fitted_values import CellSubset, FittedValues, Tile
from lsrem_jax.results.totals import Totals, add_rows, gradients
from lsrem_jax.results.uncertainty.information import (
    Information,
)
from lsrem_jax.results.uncertainty.pair_effects import (
    by_direction,
    directions_of,
    met_and_sampled,
    with_directions,
)
from lsrem_jax.results.uncertainty.states import States
from lsrem_jax.runtime import driver

#: Parameters of the priors that are estimated with the variances, but not reported.
MEMORIES = ACTIVITY_MEMORY, DRIFT_MEMORY = "(activity memory)", "(drift memory)"
DISPERSION = "dispersion"
#: If a pair's two directions are correlated, "dyad" and "drift" name the variance of the component
#: that they share. The variance of the component with opposite signs is a parameter of its own.
OPPOSED = {"dyad": "(dyad, opposed)", "drift": "(drift, opposed)"}
_LEAST_WEIGHT = 1e-30


class Linearisation(NamedTuple):
    """The derivatives of the log-likelihood at the fitted predictors and at some dispersion φ.

    Attributes:
        weight, score: (interval, direction, pair): minus the second derivative, and the first, in
            each cell's linear predictor.
        extra_gradient: (interval, node, state, 1): the gradient in the positions, less J' times the
            scores. It arises because a node that moves also changes the variance of its pairs'
            predictors.
        dispersion_score: The derivative in φ.
        dispersion_scatter: The sum of the squares of the cells' contributions to that derivative.
    """

    weight: np.ndarray
    score: np.ndarray
    extra_gradient: np.ndarray
    dispersion_score: float
    dispersion_scatter: float


class WorkingModel:
    """The parts of the working model that stay the same while the variances change.

    Attributes:
        em_values: EM's estimates of the variances and of the priors' other parameters, by name.
        own_effects: The fitted dyad effect plus drift of each cell.
        variance: The variance of each cell's linearised predictor, under the posterior of the
            method that made the fit.
    """

    def __init__(self, fitted: FittedValues, totals: Totals, variances: dict[str, float]) -> None:
        self.fitted, self.totals, outcome = fitted, totals, fitted.outcome
        pairs, self.copies = met_and_sampled(fitted, totals)
        self.directions, self.cells = directions_of(fitted), with_directions(fitted, pairs)
        self.em_values = variances | {DISPERSION: float(np.exp(outcome.log_dispersion))}
        for name, part in ((ACTIVITY_MEMORY, outcome.activity), (DRIFT_MEMORY, outcome.drift)):
            self.em_values |= {} if part is None else {name: float(np.exp(part.log_memory))}
        if outcome.drift is not None and self.directions == 2:
            for name, correlation in zip(OPPOSED, outcome.drift.correlations, strict=True):
                if name in variances:
                    self.em_values[name] = variances[name] * (1 + correlation) / 2
                    self.em_values[OPPOSED[name]] = variances[name] * (1 - correlation) / 2
        self.own_effects, self.variance = self._by_cell(
            [*map(self._moments, fitted.tiles(self.cells))]
        )
        self._latest: dict[float, Linearisation] = {}

    def least(self, name: str) -> float:
        """The smallest value that a parameter may take, which represents zero."""
        problem = self.fitted.problem
        if name == DISPERSION:
            return 0.0 if problem.options.family.scaled else 1e-6
        return 0.0 if name in MEMORIES else 1e-10 * problem.responses.unit**2

    def linearised(self, dispersion: float) -> Linearisation:
        """The derivatives at this dispersion. The last two results are cached."""
        if dispersion not in self._latest:
            self._latest = dict([*self._latest.items()][-1:])
            self._latest[dispersion] = self._linearised(dispersion)
        return self._latest[dispersion]

    def _linearised(self, dispersion: float) -> Linearisation:
        fitted, slopes = self.fitted.having(log_dispersion=np.log(dispersion)), self.system.slopes
        (intervals, nodes, dim), problem = fitted.outcome.mean.shape, fitted.problem
        extra_gradient, parts, sums = np.zeros((nodes, intervals, slopes.shape[3])), [], np.zeros(2)
        for tile in fitted.tiles(self.cells):
            seen = tile.observed * np.tile(self.copies, self.directions)[tile.rows, None]
            whole, own = fitted.apply(
                other_scores, tile.subset, tile.linear, tile.response, tile.trials
            )
            left = whole * tile.presence[..., None, None]
            left -= tile.moments.score[..., None, None] * slopes[tile.rows, ..., :dim]
            for end in (0, 1) if dim else ():
                found = np.where(tile.observed[..., None], left[:, :, end], 0) * seen[..., None]
                add_rows(extra_gradient[..., :dim], np.asarray(tile.subset.cells[end]), found)
            own = np.where(tile.observed, own, 0) / dispersion
            sums += [np.vdot(seen * tile.presence, own**power) for power in (1, 2)]
            parts.append(np.where(tile.observed, [tile.moments.curvature, tile.moments.score], 0))
        with driver.engine_context():
            given = problem.options.family, problem.responses.tally, np.log(dispersion)
            sums[0] += float(driver.compiled(_on_normaliser)(*given)) / dispersion
        weight, score = self._by_cell(parts)
        weight = np.maximum(weight, _LEAST_WEIGHT)
        extra_gradient = extra_gradient.swapaxes(0, 1)[..., None]
        return Linearisation(weight, score, extra_gradient, sums[0], sums[1])

    def _moments(self, tile: Tile) -> np.ndarray:
        own = [
            x for x, term in zip(tile.shares, tile.terms, strict=False) if isinstance(term, Dyads)
        ]
        own += tile.shares[-1:] * (self.fitted.outcome.drift is not None)
        ends, variance = self.fitted.ends(tile.subset), tile.linear[1] + 0 * tile.response
        slopes = self.system.slopes[tile.rows, ..., : self.fitted.outcome.mean.shape[2]]
        blocks: Any = (0, 0, ends.sender_cov), (1, 1, ends.receiver_cov), *[(0, 1, ends.cross)] * 2
        for a, b, cov in (x for x in blocks if x[2] is not None):
            variance += np.einsum("pka,pkab,pkb->pk", slopes[:, :, a], cov, slopes[:, :, b])
        return np.where(tile.observed, [sum(own, 0 * variance), variance], 0)

    def _by_cell(self, parts: list[np.ndarray]) -> np.ndarray:
        return by_direction(np.concatenate(parts, -2), self.directions)

    @cached_property
    def terms(self) -> list[int]:
        """The places of all terms but the dyads, in the order of their coefficients."""
        places = Information(States(self.fitted, self.totals)).places
        names = [block.name for block in self.fitted.problem.blocks] + [""]
        return sorted(
            (k for k in range(len(places)) if names[k] != "dyad"), key=lambda k: places[k].start
        )

    @cached_property
    def system(self) -> WorkingSystem:
        """The linear system, with the parts that depend on the variances left empty."""
        fitted, width = self.fitted, States(self.fitted, self.totals).shape[2]
        terms = fitted.terms(CellSubset(self.cells))[0]
        slopes = [gradients(fitted, x, True)[0][..., :width] for _, x in fitted.subsets(self.cells)]
        means = tuple(fitted.outcome.effects[k].mean for k in self.terms)
        known = self.cells, tuple(terms[k] for k in self.terms), means, np.concatenate(slopes)
        return WorkingSystem(*known, np.zeros(0), self.copies, None, np.zeros(0))


def _on_normaliser(family: Family, tally: Tally, log_dispersion: Any) -> Any:
    return jax.grad(family.normaliser, 1)(tally, log_dispersion)
