"""A network's values, exposures and masks as the engine's `Cells`, checked against the family."""

from typing import Any

import numpy as np

from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.pairs.pairs import Cells, Sparse, Tally
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network
from lsrem_jax.network.risk import at_cells

#: Responses are held sparsely once they have more cells than this.
DENSE_LIMIT = 2_000_000


class Responses:
    """What a family sees of a network. Arrays stay at their smallest broadcast shape.

    Attributes:
        masks: A cell is observed where all of these are true.
        offsets: Their sum is added to the linear predictor: log exposures and offset terms.
        trials: Of the binomial family, or None.
        where, value: The observed non-zero cells.
        count: The number of observed cells; an undirected pair counts once.
    """

    def __init__(self, network: Network, family: Family, offset: np.ndarray | None = None) -> None:
        self.network, self.family = network, family
        coverage = network.coverage[:, None, None]
        self.exposed = [
            factor > 0 for factor in (*network.exposures, coverage) if (factor <= 0).any()
        ]
        self.masks = self.exposed + ([] if network.observed is None else [network.observed])
        self.offsets = [] if offset is None else [offset]
        self.trials = None
        if family.support == "trials":
            self.trials = network.exposure()
        elif family.link != "identity":
            factors = network.exposures + ((coverage,) if (coverage != 1).any() else ())
            self.offsets += [np.log(np.where(factor > 0, factor, 1)) for factor in factors]

        *where, value = network.cells
        for mask in self.masks:
            keep = np.broadcast_to(at_cells(mask, *where), value.shape)
            where, value = [index[keep] for index in where], value[keep]
        self.where, self.value = tuple(where), value
        self.count = self._count_observed()

    def check(self) -> None:
        """Raise `InputError` unless the family can be fitted to these values."""
        family, value = self.family, self.value
        if family.support in ("count", "binary", "trials"):
            self.network.require_counts(family.name)
        if self.count == 0:
            raise InputError("No cell is observed, so there is nothing to fit.")
        if len(value) == 0:
            raise InputError("The network has no events in its observed cells: nothing to fit.")
        if family.support in ("nonnegative", "positive"):
            self._refuse(value < 0, "cannot fit negative values", "Use family='gaussian'.")
        if family.support == "positive" and len(value) < self.count:
            raise InputError(
                f"The {family.name} family needs positive values, but {self.count - len(value):,} "
                "observed cells are zero. Leave them out with with_observed(net.counts > 0), or "
                "use family='quasipoisson'."
            )
        if family.support == "binary":
            self._refuse(value > 1, "needs values of 0 or 1", "Use counts > 0, or family='negbin'.")
        if family.support == "trials" and self.trials is not None:
            if (self.trials != np.round(self.trials)).any():
                raise InputError("A binomial network's exposure is its trials: whole numbers.")
            remedy = "Give the number of trials as the network's exposure."
            self._refuse(value > self.trials_of_values(), "has more successes than trials", remedy)
        no_zeros = len(value) == self.count
        if family.link == "logit" and no_zeros and (value == self.trials_of_values()).all():
            raise InputError("Every trial is a success, so the log-odds have no finite fit.")
        if family.link == "identity" and any(
            not np.isin(factor, (0, 1)).all() for factor in self.network.exposures
        ):
            raise InputError(
                f"An exposure multiplies a rate, which the {family.name} family does not have. "
                "Divide the values by it, or use an offset(...) term."
            )
        if family.scaled and no_zeros and np.ptp(value) == 0:
            raise InputError(
                f"All observed values are {value[0]:g}, so the {family.name} family's dispersion "
                "would be zero."
            )

    def trials_of_values(self) -> Any:
        return 1.0 if self.trials is None else at_cells(self.trials, *self.where)

    def cells(self, dense: bool) -> Cells:
        """The engine's view, with NumPy leaves."""
        shape, directed = self.network.shape, self.network.directed
        if dense or np.prod(shape, dtype=float) <= DENSE_LIMIT:
            response: Any = self.dense()
        else:
            response = Sparse.of(self.where, self.value, shape[1], directed)
        masks, offsets, trials = tuple(self.masks), tuple(self.offsets), self.trials
        return Cells(response, masks, offsets, trials, self.tally(), shape[:2], directed)  # pyright: ignore[reportArgumentType]

    def dense(self) -> np.ndarray:
        """Zero where unobserved, and below the diagonal if undirected."""
        response = np.zeros(self.network.shape)
        response[self.where] = self.value
        return response

    def tally(self) -> Tally:
        constant = self.family.constant(self.value, self.trials_of_values()).sum()
        values, frequency = np.zeros(0), np.zeros(0)
        if self.family.dispersed and self.family.support == "count":
            values, frequency = np.unique(self.value, return_counts=True)
        # Few sizes, far apart: networks of one shape then share one compiled program.
        size = 256
        while size <= len(values):
            size *= 16
        padded = np.zeros((2, size))
        padded[:, : len(values)] = values, frequency
        padded[1, -1] = self.count - frequency.sum()
        return Tally(padded[0], padded[1], np.asarray(constant))  # pyright: ignore[reportArgumentType]

    def _count_observed(self) -> int:
        intervals, nodes, _ = self.network.shape
        if self.masks:
            ordered = sum(int(self.network.at_risk(k, k + 1).sum()) for k in self._covered())
        else:
            ordered = intervals * nodes * (nodes - 1)
        return ordered if self.network.directed else ordered // 2

    def _covered(self) -> np.ndarray:
        return np.flatnonzero(self.network.coverage > 0)

    def _refuse(self, bad: np.ndarray, problem: str, remedy: str) -> None:
        if bad.any():
            first = int(np.argmax(bad))
            interval, sender, receiver = (index[first] for index in self.where)
            nodes = self.network.nodes
            raise InputError(
                f"The {self.family.name} family {problem}: the cell from {nodes[sender]!r} to "
                f"{nodes[receiver]!r} in interval {interval} is {self.value[first]:g}. {remedy}"
            )
