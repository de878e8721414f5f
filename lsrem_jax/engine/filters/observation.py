"""One interval's likelihood as a function of the stacked positions, for a filter's update."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lsrem_jax.engine.model.distances import Distance, over_coordinates
from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.moments import Known
from lsrem_jax.engine.numerics.products import times
from lsrem_jax.engine.pairs.sweep import Likelihood, Predictor


@runtime_checkable
class Linearisable(Protocol):
    """All that a scoring step asks of an interval's data."""

    def log_likelihood(self, state: Array) -> Array: ...

    def linearise(self, state: Array) -> tuple[Array, Array]: ...


class _Side(NamedTuple):
    """(node, node) arrays. `own` and `other` are the distance's gradient in the two positions."""

    residual: Array
    weight: Array
    own: Sequence[Array]
    other: Sequence[Array]


class Observation(eqx.Module):
    """The cells of one interval. The cells' arrays have a leading interval axis before a scan.

    Attributes:
        shift: A known part of the positions, which the state leaves out.
        presence: Each node's probability of presence, which weights its cells.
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

        # Each cell's place in the list of pairs. Those of no pair point past its end.
        place, rows = (
            jnp.full((data.nodes,) * 2, pairs.size),
            jnp.where(pairs.counted, np.arange(pairs.size), pairs.size),
        )
        place = place.at[cells[:2]].min(rows)
        if not data.directed and model.distance.symmetric:
            place = jnp.minimum(place, place.T)

        def square(values: Any) -> Array:
            """(interval, node, node), with zeros wherever no cell is seen."""
            padded = jnp.pad(jnp.where(seen, values, 0).astype(offset.dtype).T, ((0, 0), (0, 1)))
            found = padded.at[:, place].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return jnp.broadcast_to(found, (data.shape[0], *place.shape))

        trials = None if data.trials is None else square(data.trials.at(cells))
        per_interval = jnp.broadcast_to(log_dispersion, data.shape[:1])
        parts = square(data.response), square(1) > 0, square(offset), trials, per_interval
        known: Any = jax.tree.map(jnp.asarray, (shift, predictor.mean.presence))
        return cls(*parts, model.family, model.distance, data.directed, *known)

    @property
    def sizes(self) -> Any:
        return 1.0 if self.trials is None else self.trials

    @property
    def mirrored(self) -> bool:
        """Whether each pair is in both triangles. Then no array has to be transposed."""
        return not self.directed and self.distance.symmetric

    def log_likelihood(self, state: Float[Array, " state"]) -> Float[Array, ""]:
        """Without the family's normaliser."""
        return self._cell_likelihoods(self._predictor(state)).sum() / (1 + self.mirrored)

    def linearise(self, state: Float[Array, " state"]) -> tuple[Array, Array]:
        """The score H' R⁻¹ (y − μ) and the information H' R⁻¹ H at `state`.

        H is never formed. A dyad's row has 2d entries, from `jacfwd` of its linear predictor, and
        its information lands in four d×d blocks.
        """
        sides, axes = self._sides(state), range(len(state) // len(self.response))
        places = [(a, b) for a in axes for b in axes[: a + 1]]
        # A node's sums go down its column, which a CPU does faster than along a row.
        terms = [sum(-x.residual * x.other[a] for x in sides) for a in axes]
        terms += [sum(x.weight * x.other[a] * x.other[b] for x in sides) for a, b in places]
        ones, same_node = jnp.ones_like(sides[0].weight[0]), np.eye(len(self.response), dtype=bool)
        sums = jnp.stack([times(ones, term) for term in terms])

        def block(a: int, b: int) -> Array:
            own = sums[len(axes) + places.index((max(a, b), min(a, b)))]
            between = sum(x.weight * x.own[a] * x.other[b] for x in sides)
            return jnp.where(same_node, own[:, None], between)

        information = jnp.stack([jnp.stack([block(a, b) for b in axes], -1) for a in axes], 1)
        return sums[: len(axes)].T.ravel(), information.reshape(len(state), -1)

    def _sides(self, state: Array) -> list[_Side]:
        """With each cell in the row of its sender, and in that of its receiver."""
        ends, eta = self._ends(state), self._predictor(state)

        def distances(*moves: Array) -> Array:
            moved = (end + by[:, None, None] for end, by in zip(ends, moves, strict=True))
            return over_coordinates(self.distance, *moved)

        zero = jnp.zeros(len(ends[0]), state.dtype)
        slopes = [jnp.unstack(x, axis=2) for x in jax.jacfwd(distances, (0, 1))(zero, zero)]
        residual = jax.jvp(self._cell_likelihoods, (eta,), (jnp.ones_like(eta),))[1]
        weight = self._counted(self.family.weight(eta, self.sizes, self.log_dispersion))
        sent = _Side(residual, weight, *slopes)
        if self.mirrored:
            return [sent]
        if self.distance.symmetric:
            # Cell (j, i) has the slopes of (i, j) with the ends swapped, so it can join that cell.
            return [_Side(residual + residual.T, weight + weight.T, *slopes)]
        return [sent, jax.tree.map(jnp.transpose, _Side(residual, weight, *slopes[::-1]))]

    def _ends(self, state: Array) -> tuple[Array, Array]:
        """The sender's and the receiver's position in every cell, (dim, node, node)."""
        nodes = len(self.response)
        coordinates = (state.reshape(nodes, -1) + (0 if self.shift is None else self.shift)).T
        shape = (*coordinates.shape, nodes)
        receivers = jnp.broadcast_to(coordinates[:, None], shape)
        if self.distance.name == "custom":  # it may have no derivative where a node meets itself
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
