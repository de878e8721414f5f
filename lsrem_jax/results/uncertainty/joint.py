"""The joint normal approximation of positions, activity and effects at the fit.

The variational posterior ignores how nodes and terms depend on each other, a filter's start has
seen the data, and the M-step takes the positions as known. Each would make intervals too narrow. So
all uncertainty comes from one Fisher information matrix over all of them together.
"""

import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lsrem_jax.engine.model.covariance import Covariance, JointCovariance, NodeCovariance
from lsrem_jax.engine.model.terms import Dyads
from lsrem_jax.results.surface import Spot, Surface, Tile
from lsrem_jax.results.totals import Totals, gradients
from lsrem_jax.results.uncertainty.information import Information
from lsrem_jax.results.uncertainty.linear import Dynamics, LinearChain, times

_MAX_STEPS = 2000


class Links(NamedTuple):
    """Columns over all that is estimated.

    Attributes:
        effects: (coefficient, column), as `Information.places` lays them out.
        states: (interval, node, state, column).
    """

    effects: np.ndarray
    states: np.ndarray


class Uncertainty:
    """A node's state is its position and then its activity in each role, if the model has that."""

    def __init__(self, surface: Surface, totals: Totals) -> None:
        self.surface, self.totals, problem = surface, totals, surface.problem
        intervals, nodes, self.dim = surface.outcome.mean.shape
        width = totals.own.shape[-1] if problem.has_activity else self.dim
        self.shape, self.width = (intervals, nodes, width), width
        self.members = 1 if totals.mutual is None else nodes
        information = totals.own[..., :width, :width]
        if totals.mutual is not None:
            blocks, node = totals.mutual[:, :, :width, :, :width], np.arange(nodes)
            blocks = blocks + blocks.transpose(0, 3, 4, 1, 2)
            blocks[:, node, :, node] = information.swapaxes(0, 1)
            information = blocks.reshape(intervals, 1, nodes * width, nodes * width)
        self.chain = LinearChain(information, self.dynamics(self.members))

    def dynamics(self, members: int) -> Dynamics:
        """The prior, for groups of this many nodes.

        EM's estimate of Σ is low by about the share of coordinates that only shift or turn the
        map: the E-steps take those as seen, and find that they never move. That is undone here.
        """
        problem, outcome, dim = self.surface.problem, self.surface.outcome, self.dim
        distance, nodes, sigma = problem.options.distance, self.shape[1], outcome.step_cov
        if problem.walk.estimated:
            unseen = dim * distance.shift_invariant
            unseen += dim * (dim - 1) // 2 * distance.rotation_invariant
            sigma = sigma * nodes * dim / max(nodes * dim - unseen, nodes * dim / 2)
        groups, size = nodes // members, members * dim
        if problem.walk.coupled:
            sigma = np.einsum("gagb->gab", sigma.reshape(groups, size, groups, size))
        else:
            sigma = sigma.reshape(groups, size, 1) * np.eye(size)
        spread = np.sum(outcome.mean[0] ** 2) / max(nodes * dim, 1) + 0.1
        lengths = problem.network.lengths
        return Dynamics(problem.walk, lengths, sigma, spread, outcome.activity, members)

    def covariance(self, values: np.ndarray) -> Covariance:
        """(interval, group, size, size) matrices as the covariance of the nodes' states."""
        if self.members == 1:
            return NodeCovariance(values)
        return JointCovariance(values[:, 0], values.shape[-1] // self.members)

    @cached_property
    def state_cov(self) -> Covariance:
        """Given the coefficients."""
        return self.covariance(self.chain.marginals())

    @cached_property
    def position_cov(self) -> Covariance:
        """Given the coefficients, with the activity integrated out."""
        return self.state_cov.mapped(np.eye(self.dim, self.width))

    def move_cov(self, first: int, last: int) -> Covariance:
        """Of the positions in one interval less those in another: the answer to opposite forces."""
        forces = np.zeros(self.chain.information.shape)
        unit = np.eye(self.chain.information.shape[-1])
        forces[last] += unit
        forces[first] -= unit
        answer = self.chain.solve(forces)
        cov = self.covariance((answer[last] - answer[first])[None])
        return cov.mapped(np.eye(self.dim, self.width))

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, interval, node, dim): departures of whole paths from their means."""
        states = self.chain.draws(count, rng).reshape(*self.shape, count)
        return np.moveaxis(states[:, :, : self.dim], -1, 0)

    @cached_property
    def state_freedom(self) -> float:
        """Σ_k tr(H_k' R_k⁻¹ H_k V_{k|n})."""
        return float(np.vdot(self.chain.information, self.state_cov.values))

    @cached_property
    def information(self) -> Information:
        return Information(self.surface, self.totals.sample, self.width)

    @cached_property
    def reported(self) -> np.ndarray:
        """The places of the fixed and smooth coefficients."""
        kinds = [block.kind for block in self.surface.problem.blocks] + ["fixed"]
        places = zip(self.information.places, kinds, strict=False)
        return np.r_[tuple(place for place, kind in places if kind != "random")]

    @cached_property
    def shared(self) -> Links:
        """A factor of the covariance that everything owes to those coefficients."""
        size = 0 if self.members > 1 else self.information.count + np.prod(self.shape)
        return self.factor(self.reported, 1e-9 if size < 1e5 else 1e-4 if size < 1e6 else 1e-3)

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
        for effects, states in zip(*(np.moveaxis(x, -1, 0) for x in self.shared), strict=True):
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

    def factor(self, wanted: np.ndarray, tolerance: float) -> Links:
        """F, such that F F' is the covariance that everything owes to these coefficients.

        Conjugate gradients find all columns at once, preconditioned by the two diagonal blocks.
        The chain's precision times the search direction is carried along instead of computed, so
        Σ⁻¹ is never needed and a static walk is no special case. SciPy's solver cannot do that.
        """
        information, chain, column = self.information, self.chain, np.arange(len(wanted))
        count, shape = information.count, (*chain.information.shape[:3], len(wanted))
        residual = np.zeros((count + int(np.prod(self.shape)), len(wanted)))
        residual[wanted, column] = 1
        solution, direction = np.zeros_like(residual), np.zeros_like(residual)
        previous, carried = np.inf, np.zeros(shape)
        for _ in range(_MAX_STEPS):
            forces = residual[count:].reshape(shape)
            moves = chain.solve(forces).reshape(-1, len(wanted))
            better = np.concatenate([information.solve(residual[:count]), moves])
            size = np.einsum("ic,ic->c", residual, better)
            active = size > tolerance * solution[wanted, column]
            if not active.any():
                break
            ratio = np.where(active, size / previous, 0)
            direction, carried = better + ratio * direction, forces + ratio * carried
            pushed = np.concatenate(information.times(direction[:count], direction[count:]))
            prior = carried - times(chain.information, direction[count:].reshape(shape))
            pushed[count:] += prior.reshape(-1, len(wanted))
            curvature = np.einsum("ic,ic->c", direction, pushed)
            length = np.divide(size, curvature, np.zeros_like(size), where=active)
            solution += length * direction
            residual -= length * pushed
            previous = np.where(active, size, np.inf)
        else:
            warnings.warn("The standard errors did not settle, and may be too small.", stacklevel=2)
        # Scaled by the information on the columns as found, which cancels most of their error.
        gram = solution[wanted] - solution.T @ residual
        scale = np.sqrt(np.diag(gram))
        values, axes = np.linalg.eigh(gram / np.outer(scale, scale))
        solution = solution @ (
            axes / np.sqrt(np.where(values > 1e-13, values, np.inf)) / scale[:, None]
        )
        return Links(solution[:count], solution[count:].reshape(*self.shape, len(wanted)))
