"""The nodes' states, position and activity together, as blocks of the engine's chain.

There is one block of all nodes, or one for each node where the joint matrices would be too large.
Node by node, a block holds the position and then any levels. The solver keeps these independent,
which would make errors too small and ellipses round.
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
from lsrem_jax.results.uncertainty.irregular import Irregular


class LevelBlock(NamedTuple):
    """A level of each node's chain, which stands for its own effects and its dyad effects.

    As the data see it, those shift the state by the same amount at all times. Entries are those of
    `Totals.own`, and matrices are (node, entry, entry).

    Attributes:
        response: (interval, node, state, entry): how far the states give way to the level.
        gain: The information on it, with the states and its own prior integrated out.
        noise: The covariance with which the data, less the dyads' share, see a lasting change.
        prior, own: Its prior covariance, and the part of that from the node's own effects.
    """

    response: np.ndarray
    gain: np.ndarray
    noise: np.ndarray
    prior: np.ndarray
    own: np.ndarray

    def posterior(self, prior: np.ndarray) -> np.ndarray:
        """The covariance of a part of the level that has this prior."""
        return prior - prior @ self.gain @ prior


@dataclass(frozen=True)
class States:
    """Their posterior given the effects. Unless `jumps_known`, any step may have been a jump."""

    fitted: FittedValues
    totals: Totals
    jumps_known: bool = False

    @property
    def members(self) -> int:
        """The nodes in a block."""
        return 1 if self.totals.mutual is None else self.shape[1]

    @property
    def shape(self) -> tuple[int, int, int]:
        """(interval, node, state)."""
        intervals, nodes, dim = self.fitted.outcome.mean.shape
        width = self.totals.own.shape[-1] if self.fitted.problem.has_activity else dim
        return intervals, nodes, width

    @cached_property
    def apart(self) -> "States":
        """With a block for each node."""
        return (
            self if self.members == 1 else replace(self, totals=self.totals._replace(mutual=None))
        )

    @property
    def smallest(self) -> "States":
        """With the smallest blocks that hold the whole prior."""
        return self if self.fitted.problem.walk.coupled else self.apart

    def by_block(self, columns: np.ndarray) -> np.ndarray:
        """(interval, node, state, column) as the chain's (entry, column, interval, block)."""
        intervals, nodes, width, count = columns.shape
        blocks = columns.reshape(intervals, nodes // self.members, self.members * width, count)
        return blocks.transpose(2, 3, 0, 1)

    def by_node(self, columns: Any) -> np.ndarray:
        """The inverse of `by_block`."""
        return columns.transpose(2, 3, 0, 1).reshape(*self.shape, columns.shape[1])

    @property
    def mean(self) -> np.ndarray:
        """(interval, node, state), without the nodes' constant effects."""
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
    def lasting(self) -> Filtered:
        """Of the states without their passing parts."""
        return self.filtered._replace(share=None)

    def covariance(self, blocks: Any) -> Covariance:
        """From the chain's (entry, entry, interval, block) matrices."""
        values = np.ascontiguousarray(blocks.transpose(2, 3, 0, 1))
        if self.members == 1:
            return NodeCovariance(values)
        return JointCovariance(values[:, 0], self.shape[2])

    def change_cov(self, first: np.ndarray, last: np.ndarray) -> Covariance:
        """Of each node's lasting state in one interval less that in another: the answer to
        opposite forces.
        """
        intervals, _, width = self.shape
        signs = np.eye(intervals)[:, last] - np.eye(intervals)[:, first]
        signs = signs.reshape(intervals, -1, self.members).repeat(width, 2).transpose(2, 0, 1)
        answer = self.lasting.values(np.eye(len(signs))[..., None, None] * signs[:, None])
        return self.covariance((signs[:, None] * answer).sum(2, keepdims=True))

    @cached_property
    def irregular(self) -> Irregular | None:
        """If the walk has jumps."""
        if self.fitted.outcome.excursions is None:
            return None
        dim = self.fitted.problem.options.dim
        weight = np.einsum("kiaa->ki", self.totals.own[..., :dim, :dim]) / dim
        return Irregular(self.fitted.problem, self.fitted.outcome, weight)

    def levels(self, known: Collection[str] = (), dyad_factor: float = 1.0) -> LevelBlock:
        """Given the effects of the `known` terms, and with the dyads' variance times a factor.

        Each node is worked out on its own.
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
        """The state is what the data see, less the passing parts, and then any velocities."""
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
            if self.irregular is not None and not self.jumps_known:
                jumps = self.irregular.jump_variance
            jumps = jumps.reshape(len(lengths), -1, self.members)
            noise = noise + np.zeros(jumps.shape[:2])
            noise[position, position] += jumps.repeat(problem.options.dim, 2).transpose(2, 0, 1)
            passing[position, position] = outcome.excursions.variance
        return Chain(origin, slopes, noise, passing if passing.any() else None)
