"""`Fit`, the result of fitting a model: its rates, checks of fit and forecasts.

The methods on the map and on the effects are inherited from `results.methods`.
"""

import html
import os
import warnings
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import Label
from lsrem_jax.errors import ConvergenceWarning, InputError
from lsrem_jax.network.network import Network
from lsrem_jax.network.time.naming import FIRST
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import whole_number
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.results import diagnostics, queries, summary, tables
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.diagnostics import generator
from lsrem_jax.results.forecasts.forecast import Forecast
from lsrem_jax.results.forecasts.updating import updated
from lsrem_jax.results.methods.fit_effects import EffectMethods
from lsrem_jax.results.methods.fit_map import MapMethods
from lsrem_jax.results.storage import fitfile


class Fit(MapMethods, EffectMethods):
    """A fitted model. Get one from `fit`, `fit_batch` or `load`.

    There are n intervals, p nodes and d latent dimensions. A cell is one pair of nodes in one
    interval, so arrays over cells are (n, p, p). If a network is too large for such arrays, use
    `predict` and `partners`. The argument `level` is the coverage of the bounds `lower` and
    `upper`, except in `movers`.

    A number that names an interval is read as the interval's start time or, if none starts then,
    as its position in `network.intervals`. `at_time` and `at_place` choose one of these readings.
    In the `start` and `stop` of a method that returns an array, an integer is always a position.
    """

    @staticmethod
    def _of(problem: Problem, outcome: Outcome) -> "Fit":
        if not np.isfinite(outcome.history[-1]):
            raise InputError(
                "The likelihood is not finite even at the starting values. Check the offsets and "
                "any distance function of your own, and use a guarded filter, in float64."
            )
        return Fit(Analysis(problem, outcome))

    def rates(self, start: Any = FIRST, stop: Any = None) -> np.ndarray:
        """The posterior mean count of each cell, from `start` until just before `stop`.

        Cells that were not observed have a rate too. It is zero where the exposure is zero.
        """
        return self._analysis.fitted.gather(lambda tile: tile.moments.rate, start, stop)

    def rate_interval(
        self, level: float = 0.95, start: Any = FIRST, stop: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper pointwise bounds of `rates`."""
        analysis = self._analysis
        analysis.fitted.dense_run(start, stop, arrays=2)
        lower, upper = analysis.fitted_for_intervals.gather(
            analysis.rate_bounds(level), start, stop
        )
        return lower, upper

    def predict(self, pairs: Any, level: float = 0.95) -> pd.DataFrame:
        """The fitted rates of chosen pairs: their table, with `rate`, `lower` and `upper` added.

        Args:
            pairs: A table, a path or a list of tuples, with a sender, a receiver and optionally an
                interval. Without intervals, each pair gets a row for every interval.
            level: The coverage of the bounds.
        """
        return tables.predict(self._analysis, *queries.asked(self.network, pairs), level)

    def partners(
        self,
        node: Label,
        k: int = 10,
        *,
        interval: Any = None,
        role: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The `k` nodes to which `node` has the highest rates, as a table like that of `predict`.

        With `role="receiver"` they are those with the highest rates to `node`. The `interval` is
        by default the last in which the node is at risk.
        """
        return tables.partners(self._analysis, node, k, interval, role, level)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the observed cells, at the posterior mean rates."""
        return float(self._analysis.totals.log_likelihood)

    @property
    def degrees_of_freedom(self) -> float:
        """The effective number of parameters: positions, effects and dispersion."""
        return self._analysis.freedom + self._analysis.problem.options.family.dispersed

    @property
    def caic(self) -> float:
        """The conditional AIC. Lower is better."""
        return -2 * self.log_likelihood + 2 * self.degrees_of_freedom

    def log_densities(self, network: Network) -> np.ndarray:
        """The log-likelihood of each cell of `network` at the fitted rates.

        Use it to score held-out cells. The network must have the fit's nodes and intervals.
        """
        return diagnostics.log_densities(self._analysis.fitted, network)

    def residuals(
        self, kind: str = "studentised", start: Any = FIRST, stop: Any = None, seed: int = 0
    ) -> np.ndarray:
        """The residual of each cell, from `start` until just before `stop`; NaN if not observed.

        `kind` is "studentised", "deviance" or "quantile". The quantile residuals of counts are
        randomised, with `seed`.
        """
        fitted = self._analysis.fitted_for_residuals
        value = diagnostics.residuals(fitted, kind, generator(seed))
        return fitted.gather(value, start, stop, np.nan)

    def simulate(self, seed: int = 0) -> Network:
        """A network with new values in the observed cells, drawn at the fitted rates."""
        return diagnostics.simulate(self._analysis.fitted_for_residuals, generator(seed))

    def check(self, draws: int = 100, seed: int = 0) -> pd.DataFrame:
        """Compare statistics of the data with those of `draws` networks simulated from the fit.

        The statistics are the share of zero cells, the mean, spread and maximum of the degrees
        and, if the network is directed, the share of ties that are reciprocated. A node's degree
        is its number of non-zero cells in one interval, as sender and as receiver together.

        A large sampled fit is checked among a random subset of its nodes, whose size is the
        table's `attrs["nodes"]`.
        """
        draws = whole_number("draws", draws, 1)
        return diagnostics.check(self._analysis.fitted_for_residuals, draws, generator(seed))

    def forecast(self, steps: int = 1, *, covariates: Any = None, exposure: Any = None) -> Forecast:
        """Forecast the next `steps` intervals.

        Covariates and exposures keep their last values, unless new ones are given.
        """
        return Forecast(self._analysis, steps, covariates, exposure)

    def update(self, new_intervals: Network, *, covariates: Any = None) -> "Fit":
        """A new fit that also covers later intervals.

        Only the new intervals are estimated. Earlier positions and effects are held fixed.
        """
        result = Fit(updated(self._analysis, new_intervals, covariates))
        if self.converged and not result.converged:
            warnings.warn(
                "The update did not converge. Fit the model again to all the intervals.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return result

    def summary(self) -> summary.Summary:
        """The model, its estimates and its warnings on one page."""
        names = "converged iterations message log_likelihood degrees_of_freedom caic dispersion"
        return summary.summarise(self._analysis, {x: getattr(self, x) for x in names.split()})

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit and its network to one file, which `load` opens."""
        fitfile.save(path, self._analysis, self._provenance)

    def __repr__(self) -> str:
        options = self._analysis.problem.options
        model = f"dim={options.dim}, {options.method.name}, {options.family.name}"
        return f"Fit({self.network!r}, {model}, converged={self.converged})"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class Unfitted(Fit):
    """The result for a network of a batch that could not be fitted. It has only a `message`."""

    def __init__(self, network: Network, message: str) -> None:
        self._network, self._message = network, message

    @property
    def network(self) -> Network:
        return self._network

    @property
    def message(self) -> str:
        return self._message

    @property
    def converged(self) -> bool:
        return False

    @property
    def history(self) -> np.ndarray:
        return np.zeros(0)

    @property
    def _analysis(self) -> NoReturn:  # pyright: ignore[reportIncompatibleVariableOverride]
        raise InputError(f"This network could not be fitted. {self._message}")

    def __repr__(self) -> str:
        return f"Fit(refused: {self._message})"

    def _repr_html_(self) -> str:
        return html.escape(repr(self))


def load(path: str | os.PathLike, **own: Any) -> Fit:
    """Open a saved fit. Pass again any `distance`, `family`, `walk` or `method` of your own."""
    analysis, provenance = fitfile.load(path, own)
    fit = Fit(analysis)
    fit._provenance = provenance
    return fit
