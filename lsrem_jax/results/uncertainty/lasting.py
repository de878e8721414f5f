"""What a node's own effects and its dyad effects add to the uncertainty of its state.

As the data see it, they shift the state by the same at all times. So they compete with a lasting
change of position or activity for the same information. Each node is worked out on its own.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from lsrem_jax.results.uncertainty.joint import Uncertainty
from lsrem_jax.results.uncertainty.linear import LinearChain

#: The role of each term that has a level per node.
ROLES = {"node": 0, "sender": 0, "receiver": 1}


class Lasting(NamedTuple):
    """Of the shift, whose entries are those of `Totals.own`. Matrices are (node, state, state).

    Attributes:
        response: (interval, node, width, state): how far the states give way to it.
        gain: The information on it, with the states and its own prior integrated out.
        noise: The covariance with which the data, less the dyads' share, see a lasting change.
        prior, own: Its prior covariance, and the part of that from the node's own effects.
    """

    response: np.ndarray
    gain: np.ndarray
    noise: np.ndarray
    prior: np.ndarray
    own: np.ndarray

    @classmethod
    def of(cls, uncertainty: Uncertainty, known: Collection[str] = ()) -> "Lasting":
        """Given the levels of the `known` terms."""
        surface, totals, width = uncertainty.surface, uncertainty.totals, uncertainty.width
        seen, identity = totals.own[:, :, :width], np.eye(totals.own.shape[-1])
        response, chain = 0 * seen, uncertainty.chain
        if width:
            if uncertainty.members > 1:
                chain = LinearChain(seen[..., :width], uncertainty.dynamics(1))
            response = chain.solve(seen)
        whole = totals.own.sum(0)
        left = whole - (seen.swapaxes(2, 3) @ response).sum(0)

        own = 0 * identity
        for block, effect in zip(surface.problem.blocks, surface.outcome.effects, strict=False):
            if block.name in ROLES and block.name not in known:
                place = uncertainty.dim + ROLES[block.name]
                own[place, place] = np.exp(np.asarray(effect.log_variance))
        whole = whole + 1e-9 * (1 + np.einsum("iaa->i", whole))[:, None, None] * identity
        noise = np.linalg.inv(whole - totals.absorbed)
        prior = own + np.linalg.solve(whole, totals.absorbed @ noise)
        return cls(response, np.linalg.solve(identity + left @ prior, left), noise, prior, own)

    def posterior(self, prior: np.ndarray) -> np.ndarray:
        """The covariance of a part of the shift that has this prior."""
        return prior - prior @ self.gain @ prior

    def on_positions(self, dim: int) -> np.ndarray:
        """(interval, node, dim, state): a factor of what it adds to the positions' covariance."""
        values, axes = np.linalg.eigh(self.posterior(self.prior))
        return self.response[:, :, :dim] @ (axes * np.sqrt(np.maximum(values, 0))[:, None])

    def on_levels(self, dim: int) -> np.ndarray:
        """(interval, node, role): what it adds to the variance of activity plus own effect."""
        moved, mixed = self.response[:, :, dim:], self.own - self.own @ self.gain @ self.prior
        added = ((moved @ self.posterior(self.prior) - 2 * mixed[:, dim:]) * moved).sum(-1)
        return np.maximum(added + np.einsum("iaa->ia", self.posterior(self.own))[:, dim:], 0)
