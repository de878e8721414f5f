"""The joint normal approximation of positions, activity and effects at the fit.

The variational posterior ignores how nodes and terms depend on each other, a filter's starting
values come from the same data, and the M-step takes the positions as known. Each of these would
make intervals too narrow. So all uncertainty comes from one Fisher information matrix.
"""

from functools import cached_property

import numpy as np

from lsrem_jax.common.chunks import slices
from lsrem_jax.engine.model.covariance import Covariance
from lsrem_jax.engine.model.terms import Dyads
from lsrem_jax.results.fitted_values import ALL, CellSubset, FittedValues, Tile
from lsrem_jax.results.totals import Totals, gradients
from lsrem_jax.results.uncertainty.information import CovFactor, Information
from lsrem_jax.results.uncertainty.states import States

_COLUMNS_AT_ONCE = 8


class Uncertainty:
    """The covariances of that approximation.

    A node's state is its position, followed by its activity in each role if the model has that.
    """

    def __init__(self, fitted: FittedValues, totals: Totals) -> None:
        self.fitted, self.totals = fitted, totals
        self.states, self.dim = States(fitted, totals), fitted.outcome.mean.shape[2]
        self.members = self.states.members
        self.shape, self.width = self.states.shape, self.states.shape[2]

    @cached_property
    def state_cov(self) -> Covariance:
        """The covariance of the states, given the coefficients."""
        return self.states.cov if self.width else self.fitted.outcome.cov

    @cached_property
    def position_cov(self) -> Covariance:
        """The covariance of the positions given the coefficients, with activity integrated out."""
        if not self.dim:
            return self.fitted.outcome.cov
        return self.state_cov.mapped(np.eye(self.dim, self.width))

    @cached_property
    def path_cov(self) -> Covariance:
        """`position_cov` for the paths, which are the positions without any excursions."""
        if self.states.jump_errors is None:
            return self.position_cov
        cov = self.states.covariance(self.states.persistent.covariances())
        return cov.mapped(np.eye(self.dim, self.width))

    def move_cov(self, first: np.ndarray, last: np.ndarray) -> Covariance:
        """The covariance of each node's path in its interval `last` less that in its `first`."""
        return self.states.change_cov(first, last).mapped(np.eye(self.dim, self.width))

    @cached_property
    def state_freedom(self) -> float:
        """The states' effective degrees of freedom, Σ_k tr(H_k' R_k⁻¹ H_k V_{k|n})."""
        if not self.width:
            return 0.0
        cov = self.state_cov.values.reshape(self.shape[0], -1, *[self.members * self.width] * 2)
        return float(np.einsum("abki,kiab->", self.states.filtered.precision, cov))

    @cached_property
    def information(self) -> Information:
        return Information(self.states)

    @cached_property
    def reported(self) -> np.ndarray:
        """The places of the fixed and smooth coefficients."""
        kinds = [block.kind for block in self.fitted.problem.blocks] + ["fixed"]
        places = zip(self.information.places, kinds, strict=False)
        return np.r_[tuple(place for place, kind in places if kind != "random")]  # pyright: ignore[reportArgumentType, reportCallIssue]

    @cached_property
    def shared(self) -> CovFactor:
        """A factor of the part of the joint covariance that is due to those coefficients."""
        return self.information.factor(self.reported, 1e-4 if self.totals.sample.thinned else 1e-10)

    @property
    def coefficient_cov(self) -> np.ndarray:
        """The covariance of the fixed and smooth coefficients, with all else integrated out."""
        return self.shared.effects[self.reported] @ self.shared.effects[self.reported].T

    @property
    def prior_information(self) -> np.ndarray:
        """F' K⁻¹ F, for F = `shared` and the prior covariance K of all but the dyad effects."""
        (effects, states, prior_gradients), prior = self.shared, self.information.prior
        found = effects[: len(prior)].T * prior @ effects[: len(prior)]
        found += np.tensordot(states, prior_gradients, ((0, 1, 2), (0, 1, 2)))
        return (found + found.T) / 2

    def changes(
        self, tile: Tile, ahead: bool = False, dyads: bool = True, columns: slice = ALL
    ) -> np.ndarray:
        """(column, pair, interval): the derivatives of these cells' η along `shared`'s columns.

        `ahead` marks the cells of a forecast. They take the states of the last interval, and their
        `interval` effect is new, so it does not change.
        """
        subset, (effects, states) = tile.subset, (x[..., columns] for x in self.shared[:2])
        known = (
            CellSubset(subset.cells._replace(interval=None), slice(-1, None)) if ahead else subset
        )
        found = np.zeros((effects.shape[1], *tile.response.shape))
        slope = gradients(self.fitted, known)[0][..., : self.width]
        for end in (0, 1):
            found += np.einsum("pka,pkac->cpk", slope[:, :, end], known.of_nodes(states, end))
        names = [block.name for block in self.fitted.problem.blocks] + [""]
        for term, place, name in zip(tile.terms, self.information.places, names, strict=False):
            if isinstance(term, Dyads):
                pair = self.information.dyads.find(*subset.cells[:2])
                found += np.where((pair >= 0) & dyads, effects[place][pair].T, 0)[..., None]
            elif not (ahead and name == "interval"):
                found += subset.cut(term.at(effects[place].T, subset.cells))
        return found

    def shared_variance(self, tile: Tile, ahead: bool = False) -> np.ndarray:
        """What the uncertainty of those coefficients adds to the variance of these cells' η."""
        pieces = slices(self.shared.effects.shape[1], _COLUMNS_AT_ONCE)
        squares = ((self.changes(tile, ahead, columns=x) ** 2).sum(0) for x in pieces)
        return sum(squares, np.zeros(tile.response.shape))

    def variance_along(self, gradient: np.ndarray) -> float:
        """The delta-method variance of a function of the paths, with all else integrated out."""
        independent, on_nodes = 0.0, np.zeros(self.shape)
        if self.states.jump_errors is not None:
            gradient, independent = self.states.jump_errors.through_excursions(gradient)
        on_nodes[..., : self.dim] = gradient
        return max(self.information.variance_along(on_nodes) + independent, 0.0)

    def activity_variance(self, subset: CellSubset) -> np.ndarray:
        """What activity adds to the variance of these cells' η, its covariances included."""
        if self.width == self.dim:
            return np.zeros((1, 1))
        slope, own = gradients(self.fitted, subset)[0], self.own_cov
        blocks = [(end, end, subset.of_nodes(own, end)) for end in (0, 1)]
        if (cross := self.state_cov[subset.run].cross(subset.cells)) is not None:
            blocks.append((0, 1, 2 * np.asarray(cross)))
        levels = np.arange(self.width) >= self.dim
        wanted = levels[:, None] | levels
        parts = (
            np.einsum("pka,pkab,pkb->pk", slope[:, :, a], cov * wanted, slope[:, :, b])
            for a, b, cov in blocks
        )
        return sum(parts, np.zeros((1, 1)))

    @cached_property
    def own_cov(self) -> np.ndarray:
        return np.asarray(self.state_cov.own())
