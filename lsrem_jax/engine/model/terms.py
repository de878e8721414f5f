"""Terms: maps from a block of coefficients to the linear predictor of any cells."""

import abc
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lsrem_jax.engine.model.indexing import AnyArray, AnyCells, Cells, OverPairs, Table, take_rows


class ModelTerm(eqx.Module):
    """A block of coefficients. Penalised ones are independent N(0, σ²), with σ² estimated."""

    penalised: bool = eqx.field(static=True)

    @property
    def varies_in_time(self) -> bool:
        tables = jax.tree.leaves(self, lambda x: isinstance(x, Table))
        return any(not isinstance(x, Table) or x.values.shape[-1] > 1 for x in tables)

    @property
    def constant(self) -> int | None:
        """What adding one to all coefficients adds to a cell, or None if that differs by cell."""
        return None

    @abc.abstractmethod
    def table(self, coefficients: AnyArray, cells: AnyCells) -> Table:
        """X β, the term's part of the linear predictor, in the most compact kind of table.

        `Columns` and `Levels` also take several rows of coefficients at once.
        """

    def at(self, coefficients: AnyArray, cells: AnyCells) -> OverPairs:
        return self.table(coefficients, cells).at(cells)

    @abc.abstractmethod
    def squared(self) -> "ModelTerm":
        """The term with each design entry squared. It maps the variances of β to those of X β."""

    def linearised(self, coefficients: AnyArray) -> "ModelTerm":
        """The linear term that has the same Jacobian as this one at `coefficients`."""
        return self

    def timing(self, coefficients: AnyArray) -> tuple[Array, Array, Array] | None:
        """Any log-likelihood of the event times given the counts, its gradient and curvature."""
        return None


class Columns(ModelTerm):
    """Dense columns, (column, row, interval): covariates, history statistics or a spline basis."""

    columns: Table
    factor: Table | None = None

    def table(self, coefficients: AnyArray, cells: AnyCells) -> Table:
        values = self.columns.values
        share = (coefficients @ values.reshape(len(values), -1)).reshape(
            *coefficients.shape[:-1], *values.shape[1:]
        )
        return _scaled(self.columns.holding(share), self.factor, cells)

    def squared(self) -> ModelTerm:
        return jax.tree.map(lambda values: values**2, self)


class Levels(ModelTerm):
    """One coefficient for each level of a grouping."""

    index: Table
    factor: Table | None = None

    @property
    def constant(self) -> int | None:
        return 1 + (self.index.by == "node") if self.factor is None else None

    def table(self, coefficients: AnyArray, cells: AnyCells) -> Table:
        levels = take_rows(coefficients[..., None], self.index.values)[..., 0]
        return _scaled(self.index.holding(levels), self.factor, cells)

    def squared(self) -> ModelTerm:
        return replace(self, factor=jax.tree.map(lambda values: values**2, self.factor))


class Dyads(ModelTerm):
    """One coefficient for each pair. The Newton step eliminates these exactly."""

    def table(self, coefficients: AnyArray, cells: AnyCells) -> Table:
        return Table(coefficients[:, None], "pair")

    def squared(self) -> ModelTerm:
        return self


class SpellColumns(ModelTerm):
    """Columns that change inside intervals, in continuous time. They belong to one list of pairs.

    A spell is a stretch of a cell's interval in which the columns are constant. The likelihood of
    the event times has two factors. The cell's count depends on the mean of exp(x β) over its
    spells, and `timing` is the likelihood of the times given that count.
    """

    cell: Int[AnyArray, " spell"]
    share: Float[AnyArray, " spell"]
    values: Float[AnyArray, "column spell"]
    at_events: Float[AnyArray, " column"]
    counts: Float[AnyArray, "pair interval"]

    def table(self, coefficients: AnyArray, cells: AnyCells) -> Table:
        return Table(self._tilted(coefficients)[1].reshape(self.counts.shape), "pair")

    def squared(self) -> ModelTerm:
        raise TypeError("spells are fixed effects: linearise them first")

    def linearised(self, coefficients: AnyArray) -> ModelTerm:
        means = self._means(self._tilted(coefficients)[0])
        return Columns(False, Table(means.reshape(-1, *self.counts.shape), "pair"))

    def timing(self, coefficients: AnyArray) -> tuple[Array, Array, Array]:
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
        rows, cells = jnp.asarray(self.values) * chance[None], self.counts.size
        return jnp.stack([jax.ops.segment_sum(x, self.cell, cells, True) for x in rows])


def _scaled(share: Table, factor: Table | None, cells: AnyCells) -> Table:
    if factor is None:
        return share
    kinds = {share.by, factor.by} - {None}
    if len(kinds) > 1:
        cells = Cells(cells.sender, cells.receiver)
        return Table(share.at(cells) * factor.at(cells), "pair")
    return Table(share.values * factor.values, share.by or factor.by)
