"""`Forecast`: what a fit expects of the next intervals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import counted
from lsrem_jax.common.memory import require_memory
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.problem.options import whole_number
from lsrem_jax.results import geometry
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.forecasts.steps import Ahead, steps_ahead
from lsrem_jax.results.surface import SPARSE_REMEDY, Tile
from lsrem_jax.results.uncertainty.intervals import critical_value


class Forecast:
    """What a fit expects of the next intervals. Get one from `Fit.forecast`.

    Arrays are (steps, p, p). For a large network use `predict`, `partners` or `to_frame(top=)`.

    Attributes:
        intervals: The start of each.
        nodes: The labels, in axis order.
        positions: (steps, p, d). A random walk is expected to stay where it last was.
        model_share: The model's share of the rates. The rest is from discounted counts.
    """

    def __init__(self, analysis: Analysis, steps: int, covariates: Any, exposure: Any) -> None:
        steps, self.nodes = whole_number("steps", steps, 1), analysis.problem.network.nodes
        needed = steps * (
            10_000.0 + 200 * len(self.nodes) + 8 * analysis.outcome.last.cov.values.size
        )
        require_memory(needed, f"a forecast of {steps:,} intervals", "Take fewer steps")
        self._steps = list(steps_ahead(analysis, steps, covariates, exposure))
        first, *rest = (step.surface.network.intervals for step in self._steps)
        self.intervals, blend = first.append(rest), self._steps[0].blend
        self.model_share = 1.0 if blend is None else blend.share
        moves = (
            np.concatenate([x.surface.outcome.mean for x in self._steps])
            - analysis.outcome.mean[-1]
        )
        moves = geometry.centred(moves, analysis.distance, analysis.founders) @ analysis.rotation
        self.positions = analysis.positions[-1] + moves

    def rates(self) -> np.ndarray:
        """Expected counts."""
        self._require_memory(16)
        return np.concatenate([step.surface.gather(step.rate) for step in self._steps])

    def rate_interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the rates, allowing for the walk, the activity and the effects."""
        return self._both(Ahead.bounds, level)

    def count_interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the counts themselves, allowing for the uncertainty of their rates."""
        return self._both(Ahead.count_bounds, level)

    def to_frame(self, level: float = 0.95, *, top: int | None = None) -> pd.DataFrame:
        """A row per interval and pair, with the rate and its bounds."""
        critical_value(level)
        self._require_memory(120)
        pairs = Cells(*self._steps[0].surface.network.pairs())
        return pd.concat(
            [self._table(k, pairs, level) for k in range(len(self._steps))], ignore_index=True
        )

    def __repr__(self) -> str:
        sizes = counted(len(self.intervals), "interval"), counted(len(self.nodes), "node")
        return f"Forecast({', '.join(sizes)})"

    def _table(self, place: int, pairs: Cells, level: float) -> pd.DataFrame:
        step, labels = self._steps[place], pd.Index(self.nodes)
        lower, upper = step.wide.at(partial(step.bounds, level), pairs)[..., 0]
        keys = {
            "interval": self.intervals[np.full(len(lower), place)],
            "sender": labels[pairs.sender],
            "receiver": labels[pairs.receiver],
        }
        rate = step.surface.at(step.rate, pairs)[:, 0]
        return pd.DataFrame(keys | {"rate": rate, "lower": lower, "upper": upper})

    def _both(
        self, bounds: Callable[[Ahead, float, Tile], np.ndarray], level: float
    ) -> tuple[np.ndarray, np.ndarray]:
        critical_value(level)
        self._require_memory(32)
        lower, upper = np.concatenate(
            [x.wide.gather(partial(bounds, x, level)) for x in self._steps], 1
        )
        return lower, upper

    def _require_memory(self, bytes_per_cell: float) -> None:
        needed = bytes_per_cell * len(self.intervals) * float(len(self.nodes)) ** 2
        remedy = f"{SPARSE_REMEDY}, or for each node's likeliest, with top (--top)"
        require_memory(needed, f"the forecast of all pairs of {len(self.nodes):,} nodes", remedy)
