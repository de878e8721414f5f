"""`Forecast`: the rates that a fit predicts for the next intervals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import Label, counted
from lsrem_jax.common.memory import require_memory
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.network.time.naming import named_interval
from lsrem_jax.problem import tiling
from lsrem_jax.problem.options import whole_number
from lsrem_jax.results import geometry, queries
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.fitted_values import SPARSE_REMEDY, Tile
from lsrem_jax.results.forecasts.ranking import likeliest_pairs
from lsrem_jax.results.forecasts.steps import ForecastStep, steps_ahead
from lsrem_jax.results.uncertainty.intervals import critical_value


class Forecast:
    """The rates that a fit predicts for the next intervals. Get one from `Fit.forecast`.

    Arrays over cells are (steps, p, p), for p nodes. For a large network use `predict`, `partners`
    or `to_frame(top=)`, which need no such array.

    Attributes:
        intervals: The start of each interval that is forecast.
        nodes: The nodes' labels, in the order of the arrays.
        positions: The (steps, p, d) expected positions. Under a random walk they are the last
            fitted ones, and under `walk="smooth"` they continue with a decaying velocity.
        model_share: The weight of the model in the rates. The rest of the weight goes to a forecast
            from exponentially discounted counts.
    """

    def __init__(self, analysis: Analysis, steps: int, covariates: Any, exposure: Any) -> None:
        steps, self.nodes = whole_number("steps", steps, 1), analysis.problem.network.nodes
        needed = steps * (
            10_000.0 + 200 * len(self.nodes) + 8 * analysis.outcome.last.cov.values.size
        )
        require_memory(needed, f"a forecast of {steps:,} intervals", "Take fewer steps")
        self._steps = list(steps_ahead(analysis, steps, covariates, exposure))
        self._network = analysis.problem.network.extended(steps)[-steps:]
        self.intervals, blend = self._network.intervals, self._steps[0].blend
        self.model_share = 1.0 if blend is None else blend.share
        means = np.concatenate([x.fitted.outcome.mean for x in self._steps])
        moves = means - analysis.outcome.mean[-1]
        moves = geometry.centred(moves, analysis.distance, analysis.founders) @ analysis.rotation
        self.positions = analysis.positions[-1] + moves

    def rates(self) -> np.ndarray:
        """The (steps, p, p) expected counts, indexed by interval, sender and receiver."""
        self._require_memory(16, len(self.nodes) ** 2)
        return np.concatenate([step.fitted.gather(step.rate) for step in self._steps])

    def rate_interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper pointwise bounds on the rates, each (steps, p, p).

        They allow for the uncertainty of the positions, the activity and the effects. `level` is
        their coverage.
        """
        return self._both(ForecastStep.bounds, level)

    def count_interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper prediction bounds on the counts, each (steps, p, p).

        They allow for the uncertainty of the rates, and for the variation of counts about those.
        `level` is their coverage.
        """
        return self._both(ForecastStep.count_bounds, level)

    def to_frame(self, level: float = 0.95, *, top: int | None = None) -> pd.DataFrame:
        """A table with the columns `interval`, `sender`, `receiver`, `rate`, `lower` and `upper`.

        Args:
            level: The coverage of the bounds on each rate.
            top: List only this many pairs for each sender and interval, highest rate first. In an
                undirected network every node is a sender. Beyond a million pairs they are chosen
                among the sender's past partners, the nodes near it on the map and the most popular
                nodes, whereas `partners` always compares all nodes.
        """
        critical_value(level)
        if top is None:
            self._require_memory(120, tiling.pair_count(self._network))
            chosen = [Cells(*self._network.pairs())] * len(self._steps)
        else:
            top = min(whole_number("top", top, 1), len(self.nodes))
            self._require_memory(120, top * len(self.nodes))
            chosen = [likeliest_pairs(step, top) for step in self._steps]
        sender, receiver = np.hstack([pairs[:2] for pairs in chosen])
        step = np.repeat(np.arange(len(chosen)), [len(pairs.sender) for pairs in chosen])
        labels = pd.Index(self.nodes)
        keys = {"sender": labels[sender], "receiver": labels[receiver]}
        table = pd.DataFrame({"interval": self.intervals[step]} | keys)
        return self._with_rates(table, Cells(sender, receiver, step), level)

    def predict(self, pairs: Any, level: float = 0.95) -> pd.DataFrame:
        """The forecast for some pairs: their table, with `rate`, `lower` and `upper` added.

        Args:
            pairs: A table, a path or a list of tuples, with a sender, a receiver and perhaps an
                interval. An interval is named by its start or, if none starts then, by its place in
                `intervals`; `at_time` and `at_place` say which is meant. Without an interval, each
                pair gets a row for every interval.
            level: The coverage of the bounds on each rate.
        """
        return self._with_rates(*queries.asked(self._network, pairs), level)

    def partners(
        self,
        node: Label,
        k: int = 10,
        *,
        interval: Any = None,
        role: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """A node's `k` partners with the highest rates, highest first, in a table like `predict`'s.

        Args:
            node: The node's label.
            k: The largest number of rows.
            interval: Named as in `predict`. By default it is the first interval of the forecast.
            role: "sender" ranks the rates from the node, and "receiver" those to it. The default is
                "sender" or, in a two-mode network, the role of the node's mode.
            level: The coverage of the bounds on each rate.
        """
        place = 0 if interval is None else named_interval(self._network, interval)
        table, pairs = queries.likeliest(self._network, node, k, role, self._steps[place].rates_at)
        step = np.full(len(table), place)
        table = table.assign(interval=self.intervals[step])
        return self._with_rates(table, pairs._replace(interval=step), level)

    def __repr__(self) -> str:
        sizes = counted(len(self.intervals), "interval"), counted(len(self.nodes), "node")
        return f"Forecast({', '.join(sizes)})"

    def _with_rates(self, table: pd.DataFrame, cells: Cells, level: float) -> pd.DataFrame:
        critical_value(level)
        rate, lower, upper = np.zeros((3, len(table)))
        for place, step in enumerate(self._steps):
            if len(rows := np.flatnonzero(cells.interval == place)):
                pairs = Cells(cells.sender[rows], cells.receiver[rows])
                rate[rows] = step.rates_at(pairs)
                bounds = step.fitted_for_intervals.at(partial(step.bounds, level), pairs)
                lower[rows], upper[rows] = bounds[..., 0]
        return table.assign(rate=rate, lower=lower, upper=upper)

    def _both(
        self, bounds: Callable[[ForecastStep, float, Tile], np.ndarray], level: float
    ) -> tuple[np.ndarray, np.ndarray]:
        critical_value(level)
        self._require_memory(32, len(self.nodes) ** 2)
        lower, upper = np.concatenate(
            [x.fitted_for_intervals.gather(partial(bounds, x, level)) for x in self._steps], 1
        )
        return lower, upper

    def _require_memory(self, bytes_per_cell: float, pairs: float) -> None:
        needed = float(bytes_per_cell * len(self.intervals) * pairs)
        remedy = f"{SPARSE_REMEDY}, or for each node's few likeliest, with to_frame(top=) or --top"
        require_memory(needed, f"a forecast of {pairs:,.0f} pairs", remedy)
