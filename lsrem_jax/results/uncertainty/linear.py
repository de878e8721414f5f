"""The nodes' positions and activity as a linear Gaussian chain: solves, covariances and draws.

Arrays are (interval, group, size, ...). There is one group of all nodes, or one for each node where
the joint matrices would be too large. Node by node, a group holds the position and then any levels.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lsrem_jax.engine.dynamics import activity
from lsrem_jax.engine.dynamics.walks import Walk
from lsrem_jax.engine.model.parameters import ActivityEffect


class Dynamics(NamedTuple):
    """The prior of the chain.

    Attributes:
        step_cov: Σ, as (group, coordinate, coordinate).
        spread: The variance of the first positions.
        members: The number of nodes in a group.
    """

    walk: Walk
    lengths: np.ndarray
    step_cov: np.ndarray
    spread: float
    activity: ActivityEffect | None
    members: int

    def passing(self) -> np.ndarray:
        """The variance that is new in each interval, for each entry that the data see."""
        variances = [] if self.activity is None else np.exp(self.activity.log_variances[1])
        dim = self.step_cov.shape[-1] // self.members
        return np.tile(np.append(np.zeros(dim), variances), self.members)

    def steps(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The transition and the noise of each step. The first noise is the whole first state's.

        The state is what the data see, less the passing activity, and then any velocities.
        """
        lengths, count, seen = self.lengths, self.step_cov.shape[-1], len(self.passing())
        entries = np.arange(seen).reshape(self.members, -1)
        position, level = (x.ravel() for x in np.split(entries, [count // self.members], 1))
        places = [
            position,
            *(seen + np.arange(count * (self.walk.order - 1))).reshape(-1, count or 1),
        ]
        size = seen + count * (self.walk.order - 1)
        slopes, weights = (
            np.array([[entry + 0 * lengths for entry in row] for row in part(lengths)])
            for part in (self.walk.transition, self.walk.step_weights)
        )
        for k in range(len(lengths)):
            transition, noise = np.zeros((size, size)), np.zeros((len(self.step_cov), size, size))
            for a, rows in enumerate(places):
                for b, columns in enumerate(places):
                    transition[rows, columns] = slopes[a, b, k]
                    noise[:, rows[:, None], columns] = weights[a, b, k] * self.step_cov
            noise[:, position, position] += self.spread * (k == 0)
            if self.activity is not None:
                logs, gap = self.activity.log_variances[0], lengths[max(k - 1, 0) : k + 1]
                slope, new = activity.transition(
                    logs, self.activity.log_memory, gap.mean(keepdims=True)
                )
                transition[level, level] = slope
                noise[:, level, level] = np.tile(new if k else np.exp(logs), self.members)
            yield transition, noise


class LinearChain:
    """The posterior of the chain, when it is observed with `information` in each interval."""

    def __init__(self, information: np.ndarray, dynamics: Dynamics) -> None:
        self.information, self.seen = information, slice(information.shape[-1])
        self.passing = dynamics.passing()
        # What the data say of the lasting state, once the passing part has taken its share.
        self.share = None
        if self.passing.any():
            self.share = np.linalg.inv(np.eye(len(self.passing)) + information * self.passing)
        self.gain, self.conditional, cov = [], [], np.zeros(0)
        for k, (transition, noise) in enumerate(dynamics.steps()):
            predicted = noise
            if k:
                moved = transition @ cov
                predicted = moved @ transition.T + noise
                self.gain.append(_transposed(np.linalg.solve(predicted, moved)))
                # Written so, it is exactly zero for what never moves.
                new = self.gain[-1] @ (noise @ np.linalg.inv(transition).T)
                self.conditional.append(_symmetric(new))
            inflation = np.eye(noise.shape[-1]) + 0 * noise
            inflation[..., self.seen] += predicted[..., self.seen] @ self._lasting(
                information[k], k
            )
            cov = _symmetric(np.linalg.solve(inflation, predicted))
        self.conditional.append(cov)

    @property
    def last(self) -> np.ndarray:
        """The covariance of the whole state in the last interval."""
        return self.conditional[-1]

    def solve(self, forces: np.ndarray) -> np.ndarray:
        """The covariance times (interval, group, size, column) forces."""
        carried = np.zeros((len(forces), *self.last.shape[:2], forces.shape[-1]))
        carried[:, :, self.seen] = self._lasting(forces)
        for k, gain in enumerate(self.gain):
            carried[k + 1] += times(_transposed(gain), carried[k])
        own = [times(cov, force) for cov, force in zip(self.conditional, carried, strict=True)]
        return self._whole(self._backward(own) + self.passing[:, None] * forces)

    def marginals(self) -> np.ndarray:
        cov, found = self.last, np.empty_like(self.information)
        for k in reversed(range(len(found))):
            if k < len(self.gain):
                cov = self.conditional[k] + self.gain[k] @ cov @ _transposed(self.gain[k])
            seen = cov[:, self.seen, self.seen]
            if self.share is not None:
                seen = _transposed(self.share[k]) @ (seen @ self.share[k] + np.diag(self.passing))
            found[k] = _symmetric(seen)
        return found

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Whole paths with mean zero, along a new last axis."""
        lasting = self._backward([_normal(cov, count, rng) for cov in self.conditional])
        if self.share is None:
            return lasting
        passing = _symmetric(self.passing[:, None] * self.share)
        return self._whole(lasting) + _normal(passing, count, rng)

    def _lasting(self, forces: np.ndarray, intervals: int | slice = slice(None)) -> np.ndarray:
        return forces if self.share is None else times(self.share[intervals], forces)

    def _whole(self, lasting: np.ndarray) -> np.ndarray:
        return lasting if self.share is None else times(_transposed(self.share), lasting)

    def _backward(self, own: list[np.ndarray]) -> np.ndarray:
        for k in reversed(range(len(self.gain))):
            own[k] += times(self.gain[k], own[k + 1])
        return np.stack([state[:, self.seen] for state in own])


def times(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The matrix product. For many small matrices and one column, `einsum` is twice as quick."""
    if columns.shape[-1] == 1 and matrices.shape[-1] < 10:
        return np.einsum("...ab,...bc->...ac", matrices, columns)
    return matrices @ columns


def _normal(cov: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    values, vectors = np.linalg.eigh(cov)
    noise = rng.normal(size=(*values.shape, count))
    return vectors @ (np.sqrt(np.maximum(values, 0))[..., None] * noise)


def _transposed(matrix: np.ndarray) -> np.ndarray:
    return matrix.swapaxes(-1, -2)


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return 0.5 * (matrix + _transposed(matrix))
