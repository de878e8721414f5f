"""The posterior of the nodes' states, as Gaussian Markov chains of `engine.chains.chain`.

A node's state is its position, followed by its activity in each role if the model has that. One
chain (a block) holds the states of all nodes, or each node has its own where the joint matrices
would be too large. The variational posterior keeps all these entries independent, which would make
the errors too small and the ellipses circular.
"""

import itertools
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lsrem_jax.engine.chains.activity import transition
from lsrem_jax.engine.chains.chain import Chain, Filtered
from lsrem_jax.engine.model.covariance import Covariance, JointCovariance, NodeCovariance
from lsrem_jax.problem.dynamics import gaps_of
from lsrem_jax.problem.translation import ROLES
from lsrem_jax.results.fitted_values import FittedValues
from lsrem_jax.results.totals import Totals
from lsrem_jax.results.uncertainty.jump_errors import JumpErrors


class LevelBlock(NamedTuple):
    """A constant offset (a level) to each node's state, which represents node and dyad effects.

    In the likelihood, those effects act like a shift of the state that is the same at all times.
    The level has the entries of `Totals.own`, and matrices are (node, entry, entry).

    Attributes:
        response: (interval, node, state, entry): minus the derivative of the states' posterior mean
            in the level.
        gain: (I + Λ K)⁻¹ Λ, for the level's prior covariance K and the information Λ on it with the
            states integrated out.
        noise: The inverse of the information on a constant shift, with the dyad effects integrated
            out.
        prior: K.
        own: The part of K that is due to the node's own effects.
    """

    response: np.ndarray
    gain: np.ndarray
    noise: np.ndarray
    prior: np.ndarray
    own: np.ndarray

    def posterior(self, prior: np.ndarray) -> np.ndarray:
        """The posterior covariance of a component of the level that has this prior covariance."""
        return prior - prior @ self.gain @ prior


@dataclass(frozen=True)
class States:
    """The posterior of the states, given the effects.

    With `jumps_known`, the fitted jumps are taken as known. Otherwise each other step is a jump
    with its posterior probability.
    """

    fitted: FittedValues
    totals: Totals
    jumps_known: bool = False

    @property
    def members(self) -> int:
        """The number of nodes in a block."""
        return 1 if self.totals.mutual is None else self.shape[1]

    @property
    def shape(self) -> tuple[int, int, int]:
        """(interval, node, state)."""
        intervals, nodes, dim = self.fitted.outcome.mean.shape
        width = self.totals.own.shape[-1] if self.fitted.problem.has_activity else dim
        return intervals, nodes, width

    @cached_property
    def apart(self) -> "States":
        """These states with one block for each node."""
        return (
            self if self.members == 1 else replace(self, totals=self.totals._replace(mutual=None))
        )

    @property
    def smallest(self) -> "States":
        """These states with one block for each node, unless the prior couples the nodes."""
        return self if self.fitted.problem.walk.coupled else self.apart

    def by_block(self, columns: np.ndarray) -> np.ndarray:
        """Rearrange (interval, node, state, column) as (entry, column, interval, block)."""
        intervals, nodes, width, count = columns.shape
        blocks = columns.reshape(intervals, nodes // self.members, self.members * width, count)
        return blocks.transpose(2, 3, 0, 1)

    def by_node(self, columns: Any) -> np.ndarray:
        """The inverse of `by_block`."""
        return columns.transpose(2, 3, 0, 1).reshape(*self.shape, columns.shape[1])

    @property
    def mean(self) -> np.ndarray:
        """(interval, node, state): the posterior means, without the nodes' constant effects."""
        outcome = self.fitted.outcome
        if outcome.activity is None:
            return outcome.mean
        return np.concatenate([outcome.mean, outcome.activity.mean.swapaxes(1, 2)], 2)

    @cached_property
    def precision(self) -> np.ndarray:
        """(entry, entry, interval, block): the information in the data."""
        intervals, nodes, width = self.shape
        information = self.totals.own[..., :width, :width]
        if self.totals.mutual is not None:
            blocks, node = self.totals.mutual[:, :, :width, :, :width], np.arange(nodes)
            blocks = blocks + blocks.transpose(0, 3, 4, 1, 2)
            blocks[:, node, :, node] = information.swapaxes(0, 1)
            information = blocks.reshape(intervals, 1, nodes * width, nodes * width)
        return np.ascontiguousarray(information.transpose(2, 3, 0, 1))

    @cached_property
    def filtered(self) -> Filtered:
        return self.prior.filtered(self.precision)

    @cached_property
    def cov(self) -> Covariance:
        return self.covariance(self.filtered.covariances())

    @property
    def persistent(self) -> Filtered:
        """The forward pass for the states without excursions and without transient activity."""
        return self.filtered._replace(share=None)

    def covariance(self, blocks: Any) -> Covariance:
        """Convert the chain's (entry, entry, interval, block) matrices to a `Covariance`."""
        values = np.ascontiguousarray(blocks.transpose(2, 3, 0, 1))
        if self.members == 1:
            return NodeCovariance(values)
        return JointCovariance(values[:, 0], self.shape[2])

    def change_cov(self, first: np.ndarray, last: np.ndarray) -> Covariance:
        """The covariance of each node's persistent state in interval `last` less that in `first`.

        It is c' V c for that contrast c, and V c takes one pass of the smoother.
        """
        intervals, _, width = self.shape
        signs = np.eye(intervals)[:, last] - np.eye(intervals)[:, first]
        signs = signs.reshape(intervals, -1, self.members).repeat(width, 2).transpose(2, 0, 1)
        answer = self.persistent.values(np.eye(len(signs))[..., None, None] * signs[:, None])
        return self.covariance((signs[:, None] * answer).sum(2, keepdims=True))

    @cached_property
    def jump_errors(self) -> JumpErrors | None:
        """None unless the walk has jumps and excursions."""
        if self.fitted.outcome.excursions is None:
            return None
        dim = self.fitted.problem.options.dim
        weight = np.einsum("kiaa->ki", self.totals.own[..., :dim, :dim]) / dim
        return JumpErrors(self.fitted.problem, self.fitted.outcome, weight)

    def levels(self, known: Collection[str] = (), dyad_factor: float = 1.0) -> LevelBlock:
        """The constant levels, for each node by itself.

        The effects of the `known` terms are taken as known, and the variance of the dyad effects is
        multiplied by `dyad_factor`.
        """
        problem, totals, width = self.fitted.problem, self.totals, self.shape[2]
        seen, identity = totals.own[:, :, :width], np.eye(totals.own.shape[-1])
        response, whole = 0 * seen, totals.own.sum(0)
        if width:
            response = self.apart.by_node(self.apart.filtered.values(self.apart.by_block(seen)))
        left, own = whole - np.einsum("kiab,kiac->ibc", seen, response), 0 * identity
        for block, effect in zip(problem.blocks, self.fitted.outcome.effects, strict=False):
            if block.name in ROLES and block.name not in known:
                place = problem.options.dim + ROLES[block.name]
                own[place, place] = np.exp(np.asarray(effect.log_variance))
        whole = whole + 1e-9 * (1 + np.einsum("iaa->i", whole))[:, None, None] * identity
        noise = np.linalg.inv(whole - totals.absorbed)
        prior = own + dyad_factor * np.linalg.solve(whole, totals.absorbed @ noise)
        information = np.linalg.solve(identity + left @ prior, left)
        return LevelBlock(np.asarray(response), information, noise, prior, own)

    def _step_cov(self) -> np.ndarray:
        """Σ, as (coordinate, coordinate, 1, block or 1)."""
        problem, (_, nodes, dim) = self.fitted.problem, self.fitted.outcome.mean.shape
        sigma, shape = self.fitted.outcome.step_cov, (nodes // self.members, self.members * dim)
        if problem.walk.coupled:
            return np.einsum("gagb->abg", sigma.reshape(*shape, *shape))[:, :, None]
        sigma = sigma.reshape(shape)
        sigma = sigma[:1] if (sigma == sigma[:1]).all() else sigma
        return np.einsum("ga,ab->abg", sigma, np.eye(shape[1]))[:, :, None]

    @cached_property
    def prior(self) -> Chain:
        """The prior of each block.

        The chain's state holds the positions and the activity without their transient parts,
        followed by the velocities of a smooth walk.
        """
        problem, outcome, sigma = self.fitted.problem, self.fitted.outcome, self._step_cov()
        walk, lengths = problem.walk, problem.network.lengths[:, None]
        seen = self.members * self.shape[2]
        entries = np.arange(seen).reshape(self.members, -1)
        position, level = (x.ravel() for x in np.split(entries, [problem.options.dim], 1))
        size = seen + len(position) * (walk.order - 1)
        places = [position, *np.arange(seen, size).reshape(-1, len(position) or 1)]
        origin, noise = (np.zeros((size, size, x, sigma.shape[3])) for x in (1, len(lengths)))
        slopes, passing = np.zeros((size, size, *lengths.shape)), np.zeros((seen, seen, 1, 1))
        (slope, unit), first = walk.dynamics(lengths), walk.origin(0, sigma)
        for (a, rows), (b, columns) in itertools.product(enumerate(places), repeat=2):
            slopes[rows, columns] = slope[a, b]
            noise[rows[:, None], columns] = unit[a, b] * sigma
            origin[rows[:, None], columns] = first[a, b]
        origin[position, position] = outcome.spread
        if outcome.activity is not None:
            logs = np.tile(outcome.activity.log_variances, self.members)[..., None, None]
            gaps = gaps_of(problem.network.lengths)[:, None]
            slopes[level, level], noise[level, level] = transition(
                logs[0], outcome.activity.log_memory, gaps
            )
            origin[level, level], passing[level, level] = np.exp(logs)
        if outcome.excursions is not None:
            jumps = 2 * outcome.spread * outcome.excursions.jumps
            if self.jump_errors is not None and not self.jumps_known:
                jumps = self.jump_errors.jump_variance
            jumps = jumps.reshape(len(lengths), -1, self.members)
            noise = noise + np.zeros(jumps.shape[:2])
            noise[position, position] += jumps.repeat(problem.options.dim, 2).transpose(2, 0, 1)
            passing[position, position] = outcome.excursions.variance
        return Chain(origin, slopes, noise, passing if passing.any() else None)
