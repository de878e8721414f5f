"""The groups and the movers of a fit, as labelled tables."""

import numbers
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lsrem_jax.common.labels import counted, quoted
from lsrem_jax.errors import InputError
from lsrem_jax.network.time.naming import interval_slice
from lsrem_jax.problem.options import whole_number
from lsrem_jax.problem.responses import FEW_EVENTS
from lsrem_jax.results import geometry
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.structure.groups import Membership, find_groups
from lsrem_jax.results.structure.movers import Moves, find_moves
from lsrem_jax.results.structure.permutation import jump_test, partner_centres
from lsrem_jax.results.structure.projection import PlaneMap
from lsrem_jax.results.tables import mode_of


class Findings:
    """Computes the groups and the moves once, for all the tables and pictures that use them."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.network = analysis, analysis.problem.network
        self._memberships: dict[int | None, Membership] = {}
        self._latest: dict[tuple[int, int], Moves] = {}

    def membership(self, k: int | None = None) -> Membership:
        positions = self.analysis.positions
        _, nodes, dim = positions.shape
        if k is not None and whole_number("k", k, 1) > nodes:
            raise InputError(f"{counted(nodes, 'node')} cannot form k={k} groups.")
        if k not in (None, 1) and not dim:
            raise InputError("This fit has dim=0, so there is no map to divide into groups.")
        if k not in self._memberships:
            cov = self.analysis.position_cov if dim else np.zeros((*positions.shape, 0))
            problem = self.analysis.problem
            placed = problem.responses.events >= FEW_EVENTS * problem.design.has("presence")
            self._memberships[k] = find_groups(positions, cov, k, placed)
        return self._memberships[k]

    @cached_property
    def projected(self) -> np.ndarray:
        """(interval, node, 2): the paths in a plane that keeps neighbours together."""
        return self._projection(self._median_centred)

    def projected_cov(self, intervals: Any) -> np.ndarray:
        return self._projection.cov(
            self._median_centred[intervals], self.analysis.ellipses[intervals]
        )

    @cached_property
    def _projection(self) -> PlaneMap:
        return PlaneMap.of(self._median_centred)

    @cached_property
    def _median_centred(self) -> np.ndarray:
        """The positions, shifted so that the median step into each interval is zero.

        When one node jumps, centring on the mean shifts all others the opposite way.
        """
        positions = self.analysis.positions
        return (
            positions
            - np.median(np.diff(positions, axis=0, prepend=positions[:1]), 1).cumsum(0)[:, None]
        )

    def groups(self, k: int | None) -> pd.DataFrame:
        group, probability = self.membership(k)
        intervals, nodes = group.shape
        table = self._nodes().iloc[np.tile(np.arange(nodes), intervals)].reset_index()
        table.insert(0, "interval", self.network.intervals.repeat(nodes))
        return table.assign(group=group.ravel(), probability=probability.ravel())

    def movers(self, start: Any, stop: Any, level: float) -> pd.DataFrame:
        if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
            raise InputError(f"level is a false discovery rate, such as 0.05, not {level!r}.")
        count, run = self.network.shape[0], interval_slice(self.network, start, stop)
        first, after = run.start, run.stop
        if after - first < min(2, count):
            raise InputError(
                f"A move needs two intervals, but start={quoted(start)} and stop={quoted(stop)} "
                f"leave {after - first}. As in a slice, stop is not included."
            )
        if (first, after) not in self._latest:
            self._latest = {(first, after): self._moves(first, after - 1)}
        moves, group = self._latest[first, after], self.membership().group
        moved = scipy.stats.false_discovery_control(moves.p_value) <= level
        ends = self._stays(first, after - 1), np.arange(len(moved))

        def times(places: np.ndarray) -> Any:
            intervals = self.network.intervals[first:after]
            if (places < 0).any():
                intervals = intervals.to_series().convert_dtypes()
            return intervals.array.take(places, allow_fill=True)

        return self._nodes().assign(
            distance=moves.distance,
            lower=moves.lower,
            upper=moves.upper,
            fastest=times(moves.fastest),
            left=group[ends][0],
            joined=group[ends][1],
            p_value=moves.p_value,
            moved=moved,
            when=times(np.where(moved, moves.halfway, -1)),
        )

    def _stays(self, first: int, last: int) -> np.ndarray:
        """(2, node): the first and the last of these intervals in which each node is present.

        Both are `first` for a node that is never present. In a model without a presence term,
        they are `first` and `last` for all nodes.
        """
        there = self.analysis.presence[first : last + 1] > 0.5
        there |= not self.analysis.problem.design.has("presence")
        return np.where(
            there.any(0), [first + there.argmax(0), last - there[::-1].argmax(0)], first
        )

    def _nodes(self) -> pd.DataFrame:
        modes = mode_of(self.network, slice(None))
        return pd.DataFrame(modes or None, pd.Index(self.network.nodes, name="node"))

    def _moves(self, first: int, last: int) -> Moves:
        analysis, distance = self.analysis, self.analysis.distance
        ends, nodes = self._stays(first, last), np.arange(self.network.shape[1])
        paths = analysis.outcome.path[np.arange(first, last + 1)[:, None].clip(*ends), nodes]
        if not paths.size:
            none, never = np.zeros(len(nodes)), np.full(len(nodes), -1)
            return Moves(none, none, none, never, never, none + 1)
        cov = geometry.identified_cov(paths[-1:], analysis.uncertainty.move_cov(*ends), distance)
        places, excursions = np.arange(self.network.shape[0])[:, None], analysis.outcome.excursions
        steps = (ends[0] < places) & (places <= ends[1])
        jumps = 0 if excursions is None else excursions.jumps
        jumped = np.any(jumps * steps, 0)
        moves = find_moves(
            paths,
            cov[0],
            self.network.lengths[first : last + 1],
            shift=distance.shift_invariant,
            turn=distance.rotation_invariant,
            seen=ends[0] < ends[1],
            jumped=jumped,
        )
        if not jumped.any():
            return moves
        series = partner_centres(analysis.problem.responses, analysis.outcome.path)
        p_value = jumped * jump_test(series, np.any(jumps, 0), steps)
        return moves._replace(p_value=np.maximum(moves.p_value, p_value))
