"""One interval's data as a function of the stacked positions: what a filter's update sees."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lsrem_jax.engine.model.distances import Distance, over_coordinates
from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.moments import Known
from lsrem_jax.engine.pairs.sweep import Likelihood, Predictor


class Observation(eqx.Module):
    """The cells of one interval. The cells' arrays have a leading interval axis before a scan.

    Attributes:
        shift: A known part of the positions, which the state leaves out.
        presence: The probability of it, by which each node's cells count.
    """

    response: Float[Array, "*time node node"]
    seen: Bool[Array, "*time node node"]
    offset: Float[Array, "*time node node"]
    trials: Float[Array, "*time node node"] | None
    log_dispersion: Float[Array, "*time"]
    family: Family
    distance: Distance
    directed: bool = eqx.field(static=True)
    shift: Float[Array, "*time node dim"] | None = None
    presence: Float[Array, "*time node"] | None = None

    @classmethod
    def of(
        cls, model: Likelihood, predictor: Predictor, log_dispersion: Array, shift: Any = None
    ) -> "Observation":
        data, pairs = model.data, model.data.pairs
        cells = Cells(pairs.sender, pairs.receiver)
        offset, variance = (x.at(cells) for x in predictor[:2])
        offset = sum((x.at(cells) for x in data.offsets), offset)
        offset += 0.5 * variance * (model.family.link == "log")
        counted = pairs.counted[:, None]
        seen = functools.reduce(jnp.logical_and, (mask.at(cells) for mask in data.masks), counted)

        def square(values: Any) -> Array:
            """(interval, node, node), with zeros wherever no cell is seen."""
            rows = jnp.broadcast_to(jnp.where(seen, values, 0), data.response.shape)
            blank = jnp.zeros((data.nodes, data.nodes, data.shape[0]), offset.dtype)
            return jnp.moveaxis(blank.at[cells[:2]].add(rows.astype(offset.dtype)), 2, 0)

        trials = None if data.trials is None else square(data.trials.at(cells))
        per_interval = jnp.broadcast_to(log_dispersion, data.shape[:1])
        parts = square(data.response), square(1) > 0, square(offset), trials, per_interval
        known: Any = jax.tree.map(jnp.asarray, (shift, predictor.mean.presence))
        return cls(*parts, model.family, model.distance, data.directed, *known)

    @property
    def sizes(self) -> Any:
        return 1.0 if self.trials is None else self.trials

    def log_likelihood(self, state: Float[Array, " state"]) -> Float[Array, ""]:
        """Without the family's normaliser."""
        return self._cell_likelihoods(self._predictor(state)).sum()

    def linearise(self, state: Float[Array, " state"]) -> tuple[Array, Array]:
        """The score H' R⁻¹ (y − μ) and the information H' R⁻¹ H at `state`.

        H is never formed. A dyad's row has 2d entries, from `jacfwd` of its linear predictor, and
        its information lands in four d×d blocks.
        """
        ends, eta = self._ends(state), self._predictor(state)
        by_sender, by_receiver = over_coordinates(jax.jacfwd(self.distance, (0, 1)), *ends)
        residual = jax.jvp(self._cell_likelihoods, (eta,), (jnp.ones_like(eta),))[1]
        weight = self._counted(self.family.weight(eta, self.sizes, self.log_dispersion))

        def own_blocks(weight: Array, slopes: Array) -> Array:
            """Summed over the last axis, as (node, dim, 1, dim)."""
            weighted, axes = [weight * slope for slope in slopes], range(len(slopes))
            rows = [[(weighted[max(a, b)] * slopes[min(a, b)]).sum(1) for b in axes] for a in axes]
            return jnp.stack([jnp.stack(row, -1) for row in rows], -2)[:, :, None]

        def cross_blocks(weight: Array, left: Array, right: Array) -> Array:
            rows = (weight[None] * left).swapaxes(0, 1)
            return rows[..., None] * jnp.moveaxis(right, 0, 2)[:, None]

        if self.distance.symmetric:
            # Cell (j, i) has the slopes of (i, j) with the ends swapped, so it can join that cell.
            sides = [(residual + residual.T, weight + weight.T, by_sender, by_receiver)]
        else:
            back = (part.swapaxes(-1, -2) for part in (residual, weight, by_receiver, by_sender))
            sides = [(residual, weight, by_sender, by_receiver), tuple(back)]
        score = -sum((residual[None] * mine).sum(2) for residual, _, mine, _ in sides)
        own = sum(own_blocks(weight, mine) for _, weight, mine, _ in sides)
        between = sum(cross_blocks(*side[1:]) for side in sides)
        same_node = jnp.eye(len(eta), dtype=bool)[:, None, :, None]
        information = jnp.where(same_node, own, between)
        return jnp.transpose(score).ravel(), information.reshape(len(state), -1)

    def _ends(self, state: Array) -> tuple[Array, Array]:
        """The sender's and the receiver's position in every cell, (dim, node, node)."""
        nodes = len(self.response)
        coordinates = (state.reshape(nodes, -1) + (0 if self.shift is None else self.shift)).T
        shape = (*coordinates.shape, nodes)
        receivers = jnp.broadcast_to(coordinates[:, None], shape)
        if not self.distance.shift_invariant:
            # A user's function may have no derivative where the two ends meet.
            receivers += jnp.eye(nodes, dtype=state.dtype)[None]
        return jnp.broadcast_to(coordinates[:, :, None], shape), receivers

    def _predictor(self, state: Array) -> Array:
        return self.offset - over_coordinates(self.distance, *self._ends(state))

    def _cell_likelihoods(self, eta: Array) -> Array:
        value = self.family.expected(self.response, self.sizes, Known(eta), self.log_dispersion)
        return self._counted(value)

    def _counted(self, cells: Array) -> Array:
        if self.presence is not None:
            cells *= self.presence[:, None] * self.presence[None]
        return jnp.where(self.seen, cells, 0)
