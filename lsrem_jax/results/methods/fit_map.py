"""The methods of `Fit` on the map: the latent positions, their movement and their groups."""

import os
import warnings
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import Label
from lsrem_jax.errors import ConfoundingWarning
from lsrem_jax.network.time.naming import LAST
from lsrem_jax.problem.options import whole_number
from lsrem_jax.results import geometry, tables
from lsrem_jax.results.diagnostics import generator
from lsrem_jax.results.inference import confounding, resampling
from lsrem_jax.results.inference.distance_change import distance_change
from lsrem_jax.results.methods.fit_base import FitBase
from lsrem_jax.results.structure import graphs
from lsrem_jax.results.structure.findings import Findings
from lsrem_jax.results.uncertainty.intervals import critical_value

if TYPE_CHECKING:
    from networkx import Graph


class MapMethods(FitBase):
    """The positions of a `Fit`, and what is derived from them."""

    @property
    def positions(self) -> np.ndarray:
        """The (n, p, d) posterior mean positions.

        They are centred in each interval, and rotated as a whole to their principal axes.
        """
        return self._analysis.positions.copy()

    @property
    def position_cov(self) -> np.ndarray:
        """The (n, p, d, d) posterior covariance of each position, which the maps draw as ellipses.

        A shift or rotation of all nodes together changes no distance, so it is projected out.
        """
        return self._analysis.ellipses.copy()

    def position_interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The (n, p, d) lower and upper pointwise bounds of each coordinate."""
        half_width = critical_value(level) * self._analysis.position_errors
        return self.positions - half_width, self.positions + half_width

    def positions_table(self) -> pd.DataFrame:
        """A row per interval and node, with the coordinates and their standard errors."""
        return tables.positions(self._analysis)

    def draws(self, count: int = 100, seed: int = 0) -> np.ndarray:
        """(count, n, p, d) posterior draws of whole paths, each aligned to `positions`."""
        return self._analysis.draws(whole_number("count", count, 1), generator(seed))

    def aligned(
        self, target: "MapMethods | np.ndarray", *, per_interval: bool = False
    ) -> np.ndarray:
        """`positions` after Procrustes alignment to a target, without scaling.

        Args:
            target: Another fit, whose nodes are matched by label, or an (n, p, d) array.
            per_interval: Rotate each interval by itself. By default one rotation serves all.
        """
        if isinstance(target, MapMethods):
            target = target.positions[:, target._analysis.places(self.nodes)]
        return geometry.align(self.positions, target, per_interval=per_interval)

    def distance(self, a: Label, b: Label, level: float = 0.95) -> pd.DataFrame:
        """The Euclidean distance between two nodes: `estimate`, `lower` and `upper` by interval."""
        table = tables.distance(self._analysis, a, b, level)
        _warn_of(confounding.evident_confounding(self._analysis))
        return table

    def distance_change(
        self, a: Any = None, b: Any = None, start: Any = None, stop: Any = None, level: float = 0.95
    ) -> pd.Series:
        """The change in the mean distance from the nodes `a` to the nodes `b`, with its bounds.

        Each of `a` and `b` is a label, several labels, or None for all nodes. The change runs from
        the interval `start` to the one just before `stop`, which are named as in `movers`. A
        negative `estimate` means that the nodes came closer; `lower` and `upper` bound it.

        Warns:
            ConfoundingWarning: If no effect lets the overall rate vary in time, so that a change
                of all rates could be mistaken for a change of distances.
        """
        change = distance_change(self._analysis, a, b, start, stop, level)
        _warn_of(confounding.possible_confounding(self._analysis))
        return change

    def test_movement(self, replicates: int = 200, seed: int = 0) -> pd.Series:
        """Test a static map against a moving one, and return the `statistic` and its `p_value`.

        The statistic is twice the gain in the evidence lower bound. Its null distribution comes
        from `replicates` data sets that are simulated from the static map. Both models are fitted
        to all of them in one batch.
        """
        count = whole_number("replicates", replicates, 1)
        result = resampling.movement_test(self._analysis, count, generator(seed))
        if result.iloc[0] > 0:
            _warn_of(confounding.evident_confounding(self._analysis))
        return result

    @cached_property
    def _findings(self) -> Findings:
        return Findings(self._analysis)

    def groups(self, k: int | None = None) -> pd.DataFrame:
        """A row per interval and node, with its `group` and the `probability` of being in it.

        Groups are clusters of nodes on the map. They are numbered from 1, largest first, and keep
        their numbers through time.

        Args:
            k: The number of groups; there may be fewer if the positions are too uncertain. By
                default it is chosen for each interval, and is one if the map shows no clusters.
        """
        return self._findings.groups(k)

    def movers(self, start: Any = None, stop: Any = None, level: float = 0.05) -> pd.DataFrame:
        """How far each node moved relative to the others, and whether that is more than noise.

        A node's move runs from the first interval in which it is present to the last.

        Args:
            start, stop: The first interval, and the one after the last. Each is the start time of
                an interval or, if none starts then, its position in `network.intervals`.
            level: The false discovery rate of the column `moved`.

        Returns:
            A row per node. `distance` is the length of the move, and `lower` and `upper` are its
            95% bounds. `p_value` tests for no move, and `moved` is the decision. `when` is the
            interval by which a mover has come halfway, and `fastest` is that of the fastest change.
            `left` and `joined` are the node's groups before and after.
        """
        table = self._findings.movers(start, stop, level)
        _warn_of(confounding.evident_confounding(self._analysis))
        return table

    def to_networkx(self, interval: Any = LAST) -> "Graph":
        """One interval's ties, with each node's coordinates `x1`, `x2`, ... and its group."""
        return graphs.to_networkx(self._findings, interval)

    def to_gexf(self, path: str | os.PathLike[str]) -> Path:
        """Write the ties, coordinates and groups of all intervals as a dynamic graph for Gephi."""
        return graphs.to_gexf(self._findings, path)

    @property
    def sigma(self) -> np.ndarray:
        """Σ, the (pd, pd) covariance of a step, ordered node by node on the axes of `positions`."""
        return self._analysis.sigma()


def _warn_of(sentences: list[str]) -> None:
    for sentence in sentences:
        warnings.warn(sentence, ConfoundingWarning, stacklevel=3)
