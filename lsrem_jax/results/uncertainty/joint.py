"""The joint normal approximation of positions, activity and effects at the fit.

The variational posterior ignores how nodes and terms depend on each other, a filter's start has
seen the data, and the M-step takes the positions as known. Each would make intervals too narrow. So
all uncertainty comes from one Fisher information matrix over all of them together.
"""

from functools import cached_property

import numpy as np

from lsrem_jax.engine.model.covariance import Covariance
from lsrem_jax.engine.model.terms import Dyads
from lsrem_jax.results.surface import Spot, Surface, Tile
from lsrem_jax.results.totals import Totals, gradients
from lsrem_jax.results.uncertainty.information import Information, Links
from lsrem_jax.results.uncertainty.states import States


class Uncertainty:
    """A node's state is its position and then its activity in each role, if the model has that."""

    def __init__(self, surface: Surface, totals: Totals) -> None:
        self.surface, self.totals = surface, totals
        _, nodes, self.dim = surface.outcome.mean.shape
        self.members = 1 if totals.mutual is None else nodes
        self.states = States(surface, totals, self.members)
        self.shape, self.width = self.states.shape, self.states.shape[2]

    @cached_property
    def state_cov(self) -> Covariance:
        """Given the coefficients."""
        return self.states.cov if self.width else self.surface.outcome.cov

    @cached_property
    def position_cov(self) -> Covariance:
        """Given the coefficients, with the activity integrated out."""
        if not self.dim:
            return self.surface.outcome.cov
        return self.state_cov.mapped(np.eye(self.dim, self.width))

    @cached_property
    def path_cov(self) -> Covariance:
        """The same, without any excursions."""
        if self.states.irregular is None:
            return self.position_cov
        cov = self.states.covariance(self.states.lasting.covariances())
        return cov.mapped(np.eye(self.dim, self.width))

    def move_cov(self, first: np.ndarray, last: np.ndarray) -> Covariance:
        """Of each node's path in one interval less that in another."""
        return self.states.change_cov(first, last).mapped(np.eye(self.dim, self.width))

    @cached_property
    def state_freedom(self) -> float:
        """Σ_k tr(H_k' R_k⁻¹ H_k V_{k|n})."""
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
        kinds = [block.kind for block in self.surface.problem.blocks] + ["fixed"]
        places = zip(self.information.places, kinds, strict=False)
        return np.r_[tuple(place for place, kind in places if kind != "random")]  # pyright: ignore[reportArgumentType, reportCallIssue]

    @cached_property
    def shared(self) -> Links:
        """A factor of the covariance that everything owes to those coefficients."""
        return self.information.factor(self.reported, 1e-4 if self.totals.sample.thinned else 1e-10)

    @property
    def coefficient_cov(self) -> np.ndarray:
        """Of the fixed and smooth coefficients, with all else integrated out."""
        return self.shared.effects[self.reported] @ self.shared.effects[self.reported].T

    def shared_variance(self, tile: Tile, ahead: bool = False) -> np.ndarray:
        """What the uncertainty of those coefficients adds to the variance of these cells' η.

        If the cells are `ahead` of the fit, the states are the last interval's, and the interval
        levels are new.
        """
        spot, information = tile.spot, self.information
        known = Spot(spot.cells._replace(interval=None), slice(-1, None)) if ahead else spot
        slope = gradients(self.surface, known)[0][..., : self.width]
        names = [block.name for block in self.surface.problem.blocks] + [""]
        pair = information.dyads.find(*spot.cells[:2])
        total = np.zeros(tile.response.shape)
        for effects, states in zip(*(np.moveaxis(x, -1, 0) for x in self.shared[:2]), strict=True):
            change = sum((slope[:, :, end] * known.of_nodes(states, end)).sum(-1) for end in (0, 1))
            for term, place, name in zip(tile.terms, information.places, names, strict=False):
                if isinstance(term, Dyads):
                    change = change + np.where(pair < 0, 0, effects[place][pair])[:, None]
                elif not (ahead and name == "interval"):
                    change = change + spot.cut(term.at(effects[place], spot.cells))
            total += change**2
        return total

    def activity_variance(self, spot: Spot) -> np.ndarray:
        """What activity adds to the variance of these cells' η, its covariances included."""
        if self.width == self.dim:
            return np.zeros((1, 1))
        slope, own = gradients(self.surface, spot)[0], self.own_cov
        blocks = [(end, end, spot.of_nodes(own, end)) for end in (0, 1)]
        if (cross := self.state_cov[spot.run].cross(spot.cells)) is not None:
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
