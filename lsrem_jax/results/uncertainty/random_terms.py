"""The errors of random effects and of activity, allowing for all else that can stand in for them.

A variance has two parts. That owed to the fixed coefficients, and to as many random terms as can
be afforded, is solved for exactly. The rest is worked out node by node: a node's own effects, its
dyad effects and a lasting change of its state all compete for the same information.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lsrem_jax.common.chunks import slices
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.results.surface import CELLS_PER_TILE, Spot
from lsrem_jax.results.totals import gradients
from lsrem_jax.results.uncertainty.joint import Links, Uncertainty
from lsrem_jax.results.uncertainty.linear import LinearChain

#: Random terms are solved for exactly, smallest first, while levels × cells stays below this.
#: A `random(...)` term has no approximation of its own, and gets four times the room.
EXACT_WORK = 3_000_000
#: The role of each term that has a level per node.
ROLES = {"node": 0, "sender": 0, "receiver": 1}


class _ByNode(NamedTuple):
    """Posterior (co)variances, given the coefficients that are solved for.

    Attributes:
        effects: (node, role): of a node's own effects.
        levels: (interval, node, role): what those and the dyads add for the whole level.
        lasting: (node, state, state): of the mean state over time, own effects included.
    """

    effects: np.ndarray
    levels: np.ndarray
    lasting: np.ndarray


class LevelErrors:
    def __init__(self, uncertainty: Uncertainty) -> None:
        self.uncertainty, self.surface = uncertainty, uncertainty.surface
        blocks, places = self.surface.problem.blocks, uncertainty.information.places
        terms = list(zip(blocks, self.surface.outcome.effects, places, strict=False))
        self.effects = {block.name: effect for block, effect, _ in terms}
        self.places = {block.name: place for block, _, place in terms}
        self.exact, columns = [], 0
        random = [block for block in blocks if block.kind == "random" and block.labels]
        for block in sorted(random, key=lambda block: len(block.labels)):
            room = EXACT_WORK * (1 if block.name in (*ROLES, "interval") else 4)
            if (columns + len(block.labels)) * len(uncertainty.information.weight) <= room:
                self.exact, columns = [*self.exact, block.name], columns + len(block.labels)

    def of_term(self, name: str) -> np.ndarray:
        """The variance of each level of a random term."""
        effect, owed = self.effects[name], (self._factor.effects[self.places[name]] ** 2).sum(1)
        if name in self.exact:
            return owed
        if name == "dyad":
            return self._of_dyads(np.append(owed, 0))
        if name in ROLES:
            return owed + self._by_node.effects[:, ROLES[name]]
        if name == "interval" and effect.information is not None:
            mimicked = (4 if len(self._common) == 1 else 1) * self._common.sum()
            information = np.maximum(effect.information, 0)
            effect = effect._replace(information=information / (1 + information * mimicked))
        return owed + np.asarray(effect.variance)

    def of_activity(self) -> np.ndarray:
        """(interval, node, role): the variance of a node's activity plus its own effect."""
        uncertainty, dim = self.uncertainty, self.uncertainty.dim
        owed = self._factor.states[:, :, dim:].copy()
        for name in ROLES.keys() & self.exact:
            owed[:, :, ROLES[name]] += self._factor.effects[self.places[name]]
        own = np.einsum("kiaa->kia", uncertainty.own_cov)[..., dim:]
        joint = uncertainty.members > 1 and "interval" not in self.effects.keys() - self.exact
        return own + (owed**2).sum(-1) + self._by_node.levels + (0 if joint else self._common)

    def _of_dyads(self, owed: np.ndarray) -> np.ndarray:
        effect, dyads = self.effects["dyad"], self.surface.outcome.dyads
        assert dyads is not None and effect.information is not None
        ends, middle = dyads.ends, self.uncertainty.shape[0] // 2
        through_nodes = np.zeros(len(dyads))
        for rows in slices(len(dyads), CELLS_PER_TILE):
            pairs = Cells(ends[0][rows], ends[1][rows])
            slopes = gradients(self.surface, Spot(pairs, slice(middle, middle + 1)))[0][:, 0]
            for slope, nodes in zip(slopes.swapaxes(0, 1), pairs, strict=False):
                cov = self._by_node.lasting[nodes]
                through_nodes[rows] += np.einsum("pa,pab,pb->p", slope, cov, slope)
        own = np.asarray(effect.variance)
        through_nodes *= (own * np.maximum(effect.information, 0)) ** 2
        variance = own + through_nodes + owed[self.uncertainty.information.dyads.find(*ends)]
        return np.minimum(variance, np.exp(np.asarray(effect.log_variance)))

    @cached_property
    def _factor(self) -> Links:
        if not self.exact:
            return self.uncertainty.shared
        wanted = np.r_[self.uncertainty.reported, *(self.places[name] for name in self.exact)]
        return self.uncertainty.factor(wanted, 1e-5)

    @cached_property
    def _common(self) -> np.ndarray:
        """The variance of each role's mean activity, which data cannot tell from an interval's."""
        members, activity = self.surface.problem.responses.roles(), self.surface.outcome.activity
        return (0 if activity is None else np.exp(activity.log_variances).sum(0)) / members.sum(1)

    @cached_property
    def _by_node(self) -> _ByNode:
        """Effects and dyads shift a node's state, as the data see it, by the same at all times."""
        uncertainty, dim, width = self.uncertainty, self.uncertainty.dim, self.uncertainty.width
        information, absorbed = uncertainty.totals.own, uncertainty.totals.absorbed
        seen, identity = information[:, :, :width], np.eye(information.shape[-1])
        # How the states give way to such a shift, and the information on it that they leave.
        response = 0 * seen
        if width:
            chain = uncertainty.chain
            if uncertainty.members > 1:
                chain = LinearChain(seen[..., :width], uncertainty.dynamics(1))
            response = chain.solve(seen)
        whole = information.sum(0)
        left = whole - (seen.swapaxes(2, 3) @ response).sum(0)

        own = 0 * identity
        for name in ROLES.keys() & self.effects.keys() - self.exact:
            place = dim + ROLES[name]
            own[place, place] = np.exp(np.asarray(self.effects[name].log_variance))
        whole = whole + 1e-9 * (1 + np.einsum("iaa->i", whole))[:, None, None] * identity
        noise = np.linalg.inv(whole - absorbed)
        prior = own + np.linalg.solve(whole, absorbed @ noise)
        gain = np.linalg.solve(identity + left @ prior, left)
        of_own = np.einsum("iaa->ia", own - own @ gain @ own)[:, dim:]
        levels = np.zeros((len(seen), *of_own.shape))
        if width > dim:
            moved, mixed = response[:, :, dim:], (own - own @ gain @ prior)[:, dim:]
            levels = of_own + ((moved @ (prior - prior @ gain @ prior) - 2 * mixed) * moved).sum(-1)
        return _ByNode(of_own, np.maximum(levels, 0), noise - noise @ gain @ noise)
