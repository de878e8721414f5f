"""The network that is fitted: values of dyads in consecutive intervals, held sparsely."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lsrem_jax.common.labels import checked_labels
from lsrem_jax.errors import InputError
from lsrem_jax.network import arrays, modes, reshaping, risk, serialising
from lsrem_jax.network.base import NetworkBase
from lsrem_jax.network.bypair import ByPair, OverCells
from lsrem_jax.network.cells import Entries, Shape
from lsrem_jax.network.joins import exposures, stays
from lsrem_jax.network.lazy import HeldOut, Listed
from lsrem_jax.network.time.timeline import Timeline


@dataclass(frozen=True, eq=False, repr=False)
class Network(NetworkBase):
    """Counts or other values for p nodes in n intervals. It never changes: methods make new ones.

    Make one with `Events.to_network`, `Network.from_counts` or `Network.from_cells`.

    Attributes:
        nodes: The labels, in axis order.
        directed: If False, each pair counts once.
        cells: The non-zero cells, unobserved ones included.
        observed: None, or a mask with three axes, each of full length or 1. In a large network, one
            that varies with both nodes may be a lazy `ByPair`.
        exposures: Arrays of the same kind, whose product is the exposure. Zero is not at risk.
        notes: What was assumed or left out.
        modes: None or, in a two-mode network, 0 for each node that sends and 1 for each that
            receives. Two of `exposures` then keep all other cells out of risk.
        mode_names: What the two modes are called.
    """

    @classmethod
    def from_counts(
        cls,
        counts: Any,
        directed: bool = False,
        observed: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        nodes: Iterable[Any] | None = None,
        lengths: ArrayLike | None = None,
        *,
        two_mode: bool = False,
        mode_names: tuple[str, str] = modes.MODE_NAMES,
    ) -> "Network":
        """A network from an (n, p, p) array, with senders in rows.

        `observed` and `exposure` broadcast to `counts`. A cell that is not observed is left out
        of the likelihood, and only such a cell may be NaN. `lengths` are those of unequal
        intervals. The diagonal is left out.

        With `two_mode`, the array is (n, senders, receivers), and the network is directed. `nodes`
        then lists the senders and the receivers after them, or is a pair of lists.

        >>> Network.from_counts([[[0, 2], [2, 0]]]).cells.value
        array([2.])
        """
        counts, mask = arrays.checked_counts(counts, observed, directed or two_mode, two_mode)
        cells, notes = arrays.cells_of_counts(counts, mask, directed or two_mode, two_mode)
        timeline = Timeline.numbered(len(counts), lengths)
        names = mode_names if two_mode else None
        network = cls._of(cells, counts.shape, timeline, directed, nodes, names, notes)
        if mask is not None:
            network = network.with_observed(mask)
        return network if exposure is None else network._with_exposure_array(exposure)

    @classmethod
    def from_cells(
        cls,
        interval: Any,
        sender: Any,
        receiver: Any,
        value: Any,
        shape: tuple[int, ...],
        directed: bool = False,
        nodes: Iterable[Any] | None = None,
        *,
        two_mode: bool = False,
        mode_names: tuple[str, str] = modes.MODE_NAMES,
    ) -> "Network":
        """A network of `shape` (n, p, p) from the positions and values of its non-zero cells.

        Entries for the same cell add up. If undirected, (i, j) and (j, i) are the same cell.
        With `two_mode`, `shape` is (n, senders, receivers), and each mode counts from zero.
        """
        shape = arrays.checked_shape(shape, two_mode)
        entries = (interval, sender, receiver, value)
        cells, notes = arrays.cells_of_entries(*entries, shape, directed or two_mode, two_mode)
        names = mode_names if two_mode else None
        return cls._of(cells, shape, Timeline.numbered(shape[0]), directed, nodes, names, notes)

    @classmethod
    def _of(
        cls,
        cells: Entries,
        shape: tuple[int, ...],
        timeline: Timeline,
        directed: bool,
        nodes: Iterable[Any] | None,
        mode_names: tuple[str, str] | None,
        notes: tuple[str, ...],
    ) -> "Network":
        if mode_names is None:
            labels = checked_labels(nodes, shape[1])
            return cls(labels, bool(directed), cells, timeline, notes=notes)
        names = modes.checked_names(mode_names)
        labels, kinds = modes.checked_nodes(nodes, shape[1:], names), modes.in_order(*shape[1:])
        return cls(labels, True, cells, timeline, notes=notes, modes=kinds, mode_names=names)

    def with_observed(self, mask: Any) -> "Network":
        """With the cells where `mask` is False unobserved too. Their values are kept."""
        if isinstance(mask, ByPair):
            mask = risk.checked_lazy_mask(mask, self.shape, self.directed)
        else:
            mask = self._checked(risk.real_array(mask, "observed"), risk.checked_mask)
        mask = mask if self.observed is None else risk.product(mask, self.observed)
        return replace(self, observed=mask)

    def with_held_out(
        self, folds: int, fold: int = 0, seed: int = 0, *, invert: bool = False
    ) -> "Network":
        """With one of `folds` random folds of the cells unobserved or, if `invert`, all others.

        A hash of `seed` and the cell's position picks its fold, so this works at any size.

        >>> net = Network.from_counts(np.ones((9, 4, 4)))
        >>> sum(net.with_held_out(3, k, invert=True).count_at_risk() for k in range(3))
        54
        """
        numbers = all(isinstance(x, int | np.integer) for x in (folds, fold, seed))
        if not (numbers and 2 <= folds < 2**16 and 0 <= fold < folds and 0 <= seed < 2**63):
            raise InputError(
                "Give whole numbers: at least two folds, a fold from 0 to folds - 1 and a seed "
                f"that is not negative; not {folds!r}, {fold!r} and {seed!r}."
            )
        choice = (int(folds), int(fold), int(seed))
        return self.with_observed(HeldOut(self.shape, *choice, not self.directed, bool(invert)))

    def _without(self, interval: np.ndarray, sender: np.ndarray, receiver: np.ndarray) -> "Network":
        """With these cells unobserved."""
        if not self.directed:
            interval = np.tile(interval, 2)
            sender, receiver = np.append(sender, receiver), np.append(receiver, sender)
        n, p, _ = self.shape
        keys, pair = np.unique(sender.astype(np.int64) * p + receiver, return_inverse=True)
        observed = np.ones((n, len(keys) + 1), bool)
        observed[interval, pair] = False
        return self.with_observed(Listed(self.shape, keys, observed))

    def with_exposure(self, exposure: Any, *, value: str | None = None) -> "Network":
        """With rates multiplied by an exposure; zero means not at risk.

        `exposure` is an array that broadcasts to `shape`, or a table (a frame or a path) joined by
        label. The table has a `sender`, `receiver` or `node` column, or both of the first two,
        perhaps a `time` column, and the exposure, which `value` names if there are several.
        """
        if not exposures.is_table(exposure):
            return self._with_exposure_array(exposure)
        factors, notes = exposures.from_table(self, exposure, value)
        return replace(self._exposed(*factors), notes=self.notes + notes)

    def _with_exposure_array(self, exposure: Any) -> "Network":
        array = risk.real_array(exposure, "exposure")
        check = partial(risk.checked_exposure, two_mode=bool(modes.across(array, self.modes)))
        checked = self._checked(array, check)
        if isinstance(checked, ByPair) and np.isnan(array).any():
            self._require_unneeded(self._checked(~np.isfinite(array), risk.checked_mask))
            checked = self._checked(np.nan_to_num(array), check)
        return self._exposed(checked)

    def _checked(
        self, array: np.ndarray, check: Callable[[np.ndarray, Shape, bool], np.ndarray]
    ) -> OverCells:
        """A mask or an exposure over all nodes, from one that may be over the two modes."""
        sizes = modes.across(array, self.modes)
        if self.modes is None or sizes is None:
            return check(array, self.shape, self.directed)
        return risk.of_nodes(
            check(array, (self.shape[0], *sizes), True), *modes.places(self.modes), fill=True
        )

    def with_presence(self, table: Any) -> "Network":
        """With nodes at risk only from `enter` until just before `leave`.

        `table` has the columns `node`, `enter` and `leave`, and a row for each stay. An empty time
        is no bound, and a node with no row is always present. A pair's exposure is the fraction of
        the interval for which both nodes are there. An event outside a stay is an error.
        """
        return stays.with_presence(self, table)

    def __getitem__(self, run: slice) -> "Network":
        """A run of intervals, as in `net[10:20]`. For times, use dates or `at_time`."""
        if not isinstance(run, slice) or run.step not in (None, 1):
            raise TypeError("Index a network with a run of intervals, as in net[10:20].")
        return reshaping.between(self, *self._run(run.start, run.stop, warn=False))

    def append(self, other: "Network") -> "Network":
        """Followed by the later intervals of `other`, whose nodes are matched by label.

        New nodes go to the end of `nodes`, and are not at risk before `other` begins. Whole
        intervals between the two are unobserved. If `other` has no exposure, the last interval's
        is carried forward.
        """
        if not isinstance(other, Network):
            raise InputError(
                "Only a Network can be appended. Make one with to_network or from_counts."
            )
        return reshaping.appended(self, other)

    def extended(self, steps: int) -> "Network":
        """With `steps` empty, observed intervals added, which keep the last one's exposures."""
        return reshaping.extended(self, steps)

    def subset(self, nodes: Iterable[Any]) -> "Network":
        """The network among the nodes with these labels, in the order given."""
        return reshaping.subset(self, nodes)

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The whole network as a JSON object and named numeric arrays."""
        return serialising.to_arrays(self)

    @classmethod
    def from_arrays(cls, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> "Network":
        """The inverse of `to_arrays`."""
        return serialising.from_arrays(cls, header, arrays)
