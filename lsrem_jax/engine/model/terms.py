"""Terms: maps from a block of coefficients to the linear predictor of any cells."""

import abc
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lsrem_jax.engine.model.indexing import AnyArray, Cells, OverPairs, Table, take_rows


class Split(NamedTuple):
    """A sum over cells in two parts, so that levels in time and per pair need no (pair, interval).

    As a predictor it is `time + pair`. As sums over cells, each part is the whole, summed.
    """

    time: Float[AnyArray, "1 interval"]
    pair: OverPairs

    @classmethod
    def of(cls, parts: Iterable[OverPairs], intervals: int, dtype: jnp.dtype) -> "Split":
        time, pair = jnp.zeros((1, intervals), dtype), jnp.zeros((1, 1), dtype)
        for part in parts:
            if only_in_time(part.shape):
                time = time + part
            else:
                pair = pair + part
        return cls(time, pair)

    def summed_to(self, shape: tuple[int, ...]) -> OverPairs:
        source = self.time if shape[0] == 1 else self.pair
        return source.sum(tuple(a for a, size in enumerate(shape) if size == 1), keepdims=True)


def only_in_time(shape: tuple[int, ...]) -> bool:
    return shape[0] == 1 < shape[1]


class ModelTerm(eqx.Module):
    """A block of coefficients. Penalised ones are independent N(0, σ²), with σ² estimated."""

    penalised: bool = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """Of the coefficients."""

    @abc.abstractmethod
    def at(self, coefficients: AnyArray, cells: Cells) -> OverPairs:
        """X β: the term's share of the linear predictor of these cells."""

    @abc.abstractmethod
    def squared(self) -> "ModelTerm":
        """The term with each design entry squared: it maps variances as this one maps means."""

    def transpose(self, sums: Split, cells: Cells) -> Array:
        """X' applied to sums over these cells."""
        zero = jnp.zeros(self.shape, sums.time.dtype)
        share, transposed = jax.vjp(lambda coefficients: self.at(coefficients, cells), zero)
        return transposed(sums.summed_to(share.shape))[0]

    def linearised(self, coefficients: AnyArray) -> "ModelTerm":
        """The linear term that has this one's slope at `coefficients`."""
        return self


class Columns(ModelTerm):
    """Dense columns, (column, row, interval): covariates, history statistics or a spline basis."""

    columns: Table
    factor: Table | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns.values.shape[:1]

    def at(self, coefficients: AnyArray, cells: Cells) -> OverPairs:
        values = self.columns.values
        share = (coefficients @ values.reshape(len(values), -1)).reshape(values.shape[1:])
        return _scaled(self.columns.holding(share).at(cells), self.factor, cells)

    def squared(self) -> ModelTerm:
        return jax.tree.map(lambda values: values**2, self)


class Levels(ModelTerm):
    """One coefficient for each level of a grouping."""

    index: Table
    count: int = eqx.field(static=True)
    factor: Table | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count,)

    def at(self, coefficients: AnyArray, cells: Cells) -> OverPairs:
        levels = take_rows(coefficients[:, None], self.index.values)[..., 0]
        return _scaled(self.index.holding(levels).at(cells), self.factor, cells)

    def squared(self) -> ModelTerm:
        return replace(self, factor=jax.tree.map(lambda values: values**2, self.factor))


class Intervals(Levels):
    """One level for each interval. Activity trades its mean over the nodes with these."""


class Dyads(ModelTerm):
    """One coefficient for each pair of the list. The M-step eliminates these exactly."""

    count: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count,)

    def at(self, coefficients: AnyArray, cells: Cells) -> OverPairs:
        return coefficients[:, None]

    def squared(self) -> ModelTerm:
        return self


class Slopes(ModelTerm):
    """The linearised effect of moving each node, or its level, by the same amount at all times.

    `by_sender` and `by_receiver` hold each pair's derivatives in its two nodes' coefficients.
    """

    by_sender: Float[Array, "_ width"]
    by_receiver: Float[Array, "_ width"]
    nodes: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.nodes, self.by_sender.shape[1])

    def at(self, coefficients: AnyArray, cells: Cells) -> OverPairs:
        share = self.by_sender * take_rows(coefficients, cells.sender)
        share += self.by_receiver * take_rows(coefficients, cells.receiver)
        return sum((share[:, a, None] for a in range(1, share.shape[1])), share[:, :1])

    def squared(self) -> ModelTerm:
        return jax.tree.map(lambda values: values**2, self)


class SpellColumns(ModelTerm):
    """Columns that change inside intervals, in continuous time. They belong to one list of pairs.

    The likelihood of event times factors in two. The count of a cell sees the mean of exp(x β)
    over the cell's spells; where in the cell its events fell is `timing`.
    """

    cell: Int[AnyArray, " spell"]
    share: Float[AnyArray, " spell"]
    values: Float[AnyArray, "column spell"]
    at_events: Float[AnyArray, " column"]
    counts: Float[AnyArray, "pair interval"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.at_events.shape

    def at(self, coefficients: AnyArray, cells: Cells) -> OverPairs:
        return Table(self._tilted(coefficients)[1].reshape(self.counts.shape), "pair").at(cells)

    def squared(self) -> ModelTerm:
        raise TypeError("spells are fixed effects: linearise them first")

    def linearised(self, coefficients: AnyArray) -> ModelTerm:
        means = self._means(self._tilted(coefficients)[0])
        return Columns(False, Table(means.reshape(-1, *self.counts.shape), "pair"))

    def timing(self, coefficients: AnyArray) -> tuple[Array, Array, Array]:
        """Log-likelihood of the event times given the counts, its gradient and its curvature."""
        chance, log_mean = self._tilted(coefficients)
        counts, means = jnp.ravel(self.counts), self._means(chance)
        centred = jnp.asarray(self.values) - means[:, self.cell]
        weight = counts[self.cell] * chance
        curvature = jnp.stack([centred @ (weight * column) for column in centred])
        value = jnp.dot(self.at_events, coefficients) - counts @ log_mean
        return value, -(means @ counts) + self.at_events, curvature

    def _tilted(self, coefficients: AnyArray) -> tuple[Array, Array]:
        """Each spell's part of its cell's rate, and each cell's log mean rate."""
        eta, cells = jnp.dot(coefficients, self.values), self.counts.size
        peak = jax.ops.segment_max(eta, self.cell, cells, indices_are_sorted=True)
        mass = jnp.exp(eta - peak[self.cell]) * self.share
        total = jax.ops.segment_sum(mass, self.cell, cells, indices_are_sorted=True)
        safe = jnp.where(total > 0, total, 1)
        return mass / safe[self.cell], jnp.where(total > 0, peak + jnp.log(safe), 0)

    def _means(self, chance: Array) -> Array:
        sums = (
            jax.ops.segment_sum(
                chance * column, self.cell, self.counts.size, indices_are_sorted=True
            )
            for column in self.values
        )
        return jnp.stack(list(sums))


def _scaled(share: OverPairs, factor: Table | None, cells: Cells) -> OverPairs:
    return share if factor is None else share * factor.at(cells)
