"""`Network`: the data that are fitted, a value for each pair in each interval, stored sparsely."""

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
    """Counts or other values for the pairs of p nodes in n consecutive intervals.

    Make one with `Events.to_network`, `Network.from_counts` or `Network.from_cells`. A network is
    immutable: its methods return new networks.

    A cell is one (interval, sender, receiver). It is at risk, and so enters the likelihood, if it
    is observed, has a positive exposure and is off the diagonal.

    Attributes:
        nodes: The labels of the nodes, in the order of the array axes.
        directed: If False, (i, j) and (j, i) are the same pair, which counts once.
        cells: The non-zero cells, including unobserved ones, as the arrays `interval`, `sender`,
            `receiver` and `value`.
        observed: None if all cells are observed. Otherwise a boolean mask with three axes, each of
            full length or of length 1. In a large network, a mask that varies with both nodes may
            be a `ByPair`, which computes its entries on demand.
        exposures: Arrays with such axes, whose product is the exposure, the known factor that
            multiplies each cell's rate.
        notes: Sentences on what was assumed or left out in making the network.
        modes: None or, in a two-mode network, 0 for each node that sends and 1 for each that
            receives. Two of `exposures` then give all other cells an exposure of zero.
        mode_names: The names of the two modes.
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
        """Make a network from a dense array. The diagonal (self loops) is left out.

        Args:
            counts: An (n, p, p) array, in which `counts[t, i, j]` is the value from sender i to
                receiver j in interval t.
            directed: If False, `counts` must be symmetric, and each pair counts once.
            observed: A mask that broadcasts to `counts`. Cells where it is False are left out of
                the likelihood, and only those may be NaN.
            exposure: An array that broadcasts to `counts` and multiplies the rates.
            nodes: The labels of the nodes; 0, 1, ... by default.
            lengths: The lengths of the n intervals, if they are unequal.
            two_mode: If True, `counts` is (n, senders, receivers), and the network is directed.
                `nodes` then lists the senders followed by the receivers, or is a pair of lists.
            mode_names: The names of the two modes, such as ("user", "item").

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
        """Make a network of `shape` (n, p, p) from a sparse list of its non-zero cells.

        `interval`, `sender` and `receiver` are arrays of indices from 0, and `value` holds the
        values. Entries for the same cell are added up. If the network is undirected, (i, j) and (j,
        i) are the same cell. With `two_mode`, `shape` is (n, senders, receivers), and the nodes of
        each mode are indexed from 0. The other arguments are those of `from_counts`.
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
        """A copy in which the cells where `mask` is False are left out of the likelihood.

        `mask` broadcasts to `shape`. Cells that were unobserved stay so. The values of unobserved
        cells are kept, so that predictions can be scored against them.
        """
        if isinstance(mask, ByPair):
            mask = risk.checked_lazy_mask(mask, self.shape, self.directed)
        else:
            mask = self._checked(risk.real_array(mask, "observed"), risk.checked_mask)
        mask = mask if self.observed is None else risk.product(mask, self.observed)
        return replace(self, observed=mask)

    def with_held_out(
        self, folds: int, fold: int = 0, seed: int = 0, *, invert: bool = False
    ) -> "Network":
        """A copy in which one random fold of the cells is unobserved, for cross-validation.

        The cells are divided into `folds` folds, and number `fold` (from 0) is held out. With
        `invert`, all the others are held out instead. A cell's fold is a hash of `seed` and its
        position, so a large network needs no array over all cells.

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
        """A copy whose rates are multiplied by a known exposure (an offset on the log scale).

        A cell with zero exposure is not at risk. Exposures from repeated calls are multiplied.

        Args:
            exposure: An array that broadcasts to `shape`, or a table (a frame or a path) that is
                matched by label. Besides the exposure, the table has a column `sender`, `receiver`
                or `node`, or both of the first two, and may have a column `time`. An exposure by
                `node` applies to both nodes of a pair.
            value: The table's column of exposures, if there could be several.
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
            self._require_none_at_risk(self._checked(~np.isfinite(array), risk.checked_mask))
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
        """A copy in which each node is at risk only during its stays.

        `table` (a frame or a path) has the columns `node`, `enter` and `leave`, and one row for
        each stay, which lasts from `enter` until just before `leave`. A node may have several
        stays: give it a row for each, all in the same table. Overlapping stays are merged. An empty
        `enter` or `leave` means no bound on that side, and a node with no row is always present.

        A pair's exposure is multiplied by the fraction of the interval during which both nodes are
        present. An event outside a node's stays raises an `InputError`.

        Here node c leaves at time 1 and returns at time 2.5:

        >>> net = Network.from_counts(np.zeros((4, 3, 3)), nodes=["a", "b", "c"])
        >>> stays = {"node": ["c", "c"], "enter": [None, 2.5], "leave": [1, None]}
        >>> net.with_presence(stays).exposure()[:, 0, 2].tolist()
        [1.0, 0.0, 0.5, 1.0]
        """
        return stays.with_presence(self, table)

    def __getitem__(self, run: slice) -> "Network":
        """The network of a range of intervals, as in `net[10:20]`.

        Integers are indices. To give the bounds as times, use dates or `at_time`.
        """
        if not isinstance(run, slice) or run.step not in (None, 1):
            raise TypeError("Index a network with a run of intervals, as in net[10:20].")
        return reshaping.between(self, *self._run(run.start, run.stop, warn=False))

    def append(self, other: "Network") -> "Network":
        """This network followed by the intervals of `other`, with nodes matched by label.

        New nodes go to the end of `nodes`, and are not at risk before `other` begins. Whole
        intervals between the two networks are added as unobserved. If `other` has no exposure, that
        of this network's last interval is carried forward.
        """
        if not isinstance(other, Network):
            raise InputError(
                "Only a Network can be appended. Make one with to_network or from_counts."
            )
        return reshaping.appended(self, other)

    def extended(self, steps: int) -> "Network":
        """A copy with `steps` more intervals, which are observed and have no events.

        They have the exposures of the last interval.
        """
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
