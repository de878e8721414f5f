"""Design arrays: maps from a block of coefficients to the linear predictor over cells."""

import abc
from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lsrem_jax.engine.pairs.pairs import OverCells


class Term(eqx.Module):
    """A block of coefficients. Penalised ones are independent N(0, σ²), with σ² estimated."""

    penalised: bool = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """Of the coefficients."""

    @abc.abstractmethod
    def predict(self, coefficients: Array) -> OverCells: ...

    @abc.abstractmethod
    def squared(self) -> "Term":
        """The term with each design entry squared: it maps variances as this one maps means."""

    def linearised(self, coefficients: Array) -> "Term":
        """The linear term that has this one's slope at `coefficients`."""
        return self


class Columns(Term):
    """Dense columns: covariates, history statistics or a spline basis."""

    values: Float[Array, "column _ _ _"]
    factor: OverCells | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[:1]

    def predict(self, coefficients: Array) -> OverCells:
        share = jnp.tensordot(coefficients, self.values, 1)
        return share if self.factor is None else share * self.factor

    def scaled(self) -> Float[Array, "column _ _ _"]:
        return self.values if self.factor is None else self.values * self.factor[None]

    def squared(self) -> Term:
        factor = None if self.factor is None else self.factor**2
        return Columns(self.penalised, self.values**2, factor)


class Levels(Term):
    """One coefficient for each level of a grouping. With `both_ends`, a cell gets two."""

    index: Int[Array, "_ _ _"]
    count: int = eqx.field(static=True)
    factor: OverCells | None = None
    both_ends: bool = eqx.field(static=True, default=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count,)

    def predict(self, coefficients: Array) -> OverCells:
        share = coefficients.at[self.index].get(mode="promise_in_bounds")
        if self.both_ends:
            share = share + share.swapaxes(1, 2)
        return share if self.factor is None else share * self.factor

    def squared(self) -> Term:
        factor = None if self.factor is None else self.factor**2
        return Levels(self.penalised, self.index, self.count, factor, self.both_ends)


class Dyads(Term):
    """One coefficient for each dyad. The M-step eliminates these exactly."""

    nodes: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.nodes, self.nodes)

    def predict(self, coefficients: Array) -> OverCells:
        return coefficients[None]

    def squared(self) -> Term:
        return self


class Spells(Term):
    """Columns that change inside intervals, in continuous time.

    The likelihood of event times factors in two. The count of a cell sees the mean of exp(x β)
    over the cell's spells; where in the cell its events fell is `timing`.
    """

    cell: Int[Array, " spell"]
    share: Float[Array, " spell"]
    values: Float[Array, "column spell"]
    at_events: Float[Array, " column"]
    counts: Float[Array, "interval node node"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.at_events.shape

    def predict(self, coefficients: Array) -> OverCells:
        return self._tilted(coefficients)[1].reshape(self.counts.shape)

    def squared(self) -> Term:
        raise TypeError("spells are fixed effects: linearise them first")

    def linearised(self, coefficients: Array) -> Term:
        means = self._means(self._tilted(coefficients)[0])
        return Columns(False, means.reshape(-1, *self.counts.shape))

    def timing(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """Log-likelihood of the event times given the counts, its gradient and its curvature."""
        chance, log_mean = self._tilted(coefficients)
        counts, means = self.counts.ravel(), self._means(chance)
        centred = self.values - means[:, self.cell]
        weight = counts[self.cell] * chance
        curvature = jnp.stack([centred @ (weight * column) for column in centred])
        value = self.at_events @ coefficients - counts @ log_mean
        return value, self.at_events - means @ counts, curvature

    def _tilted(self, coefficients: Array) -> tuple[Array, Array]:
        """Each spell's part of its cell's rate, and each cell's log mean rate."""
        eta, cells = coefficients @ self.values, self.counts.size
        peak = jax.ops.segment_max(eta, self.cell, cells, indices_are_sorted=True)
        mass = self.share * jnp.exp(eta - peak[self.cell])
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


class Split(NamedTuple):
    """A sum over cells kept in two parts, so that levels in time and per dyad need no n × p × p."""

    time: Float[Array, "interval 1 1"]
    pair: OverCells

    @classmethod
    def of(cls, parts: Iterable[OverCells], intervals: int, dtype: jnp.dtype) -> "Split":
        time, pair = jnp.zeros((intervals, 1, 1), dtype), jnp.zeros((1, 1, 1), dtype)
        for part in parts:
            if only_in_time(part.shape):
                time = time + part
            else:
                pair = pair + part
        return cls(time, pair)


def only_in_time(shape: tuple[int, ...]) -> bool:
    return shape[0] > 1 and shape[1:] == (1, 1)
