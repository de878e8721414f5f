"""`Fit`: the estimates, and every question that can be put to them."""

import html
import os
import warnings
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import Label
from lsrem_jax.engine.em.state import Status
from lsrem_jax.errors import ConfoundingWarning, ConvergenceWarning, InputError
from lsrem_jax.network.network import Network
from lsrem_jax.network.time.naming import FIRST, LAST
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import whole_number
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.results import advice, diagnostics, geometry, queries, summary, tables
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.diagnostics import generator
from lsrem_jax.results.forecasts.forecast import Forecast
from lsrem_jax.results.forecasts.updating import updated
from lsrem_jax.results.inference import clusters, confounding, resampling
from lsrem_jax.results.inference.distance_change import distance_change
from lsrem_jax.results.storage import fitfile
from lsrem_jax.results.structure import graphs
from lsrem_jax.results.structure.findings import Findings
from lsrem_jax.results.uncertainty.intervals import critical_value

if TYPE_CHECKING:
    from networkx import Graph


class Fit:
    """A fitted model. Get one from `fit`, `fit_batch` or `load`.

    Arrays over cells are (n, p, p) NumPy arrays. Read a large network with `predict` and
    `partners`.

    An interval is named by its start or, if none starts then, by its place; `at_time` and
    `at_place` say which. But in the `start` and `stop` of an array, an integer is always a place.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis

    @staticmethod
    def _of(problem: Problem, outcome: Outcome) -> "Fit":
        if not np.isfinite(outcome.history[-1]):
            raise InputError(
                "The likelihood is not finite even at the starting values. Check the offsets and "
                "any distance function of your own, and use a guarded filter, in float64."
            )
        return Fit(Analysis(problem, outcome))

    @property
    def network(self) -> Network:
        return self._analysis.problem.network

    @property
    def nodes(self) -> tuple[Label, ...]:
        return self.network.nodes

    @property
    def converged(self) -> bool:
        return self._analysis.outcome.status == Status.CONVERGED

    @property
    def iterations(self) -> int:
        """The number of passes over the data, those of rejected trials included."""
        return len(self.history)

    @property
    def message(self) -> str:
        """Why EM stopped, and what to try if it had not converged."""
        return advice.message(self._analysis.problem, self._analysis.outcome)

    @property
    def history(self) -> np.ndarray:
        """The objective after each iteration: the ELBO, or a filter's log marginal likelihood."""
        return self._analysis.outcome.history.copy()

    @property
    def positions(self) -> np.ndarray:
        """(n, p, d), centred in each interval and turned to their principal axes."""
        return self._analysis.positions.copy()

    @property
    def position_cov(self) -> np.ndarray:
        """(n, p, d, d), without the common shift and rotation: the matrices of the ellipses."""
        return self._analysis.ellipses.copy()

    def position_interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise bands for each coordinate."""
        reach = critical_value(level) * self._analysis.position_errors
        return self.positions - reach, self.positions + reach

    def draws(self, count: int = 100, seed: int = 0) -> np.ndarray:
        """(count, n, p, d) posterior draws of whole paths, each aligned to `positions`."""
        return self._analysis.draws(whole_number("count", count, 1), generator(seed))

    def aligned(self, target: "Fit | np.ndarray", *, per_interval: bool = False) -> np.ndarray:
        """`positions` after Procrustes alignment to another fit, matched by label, or an array."""
        if isinstance(target, Fit):
            target = target.positions[:, target._analysis.places(self.nodes)]
        return geometry.align(self.positions, target, per_interval=per_interval)

    def distance(self, a: Label, b: Label, level: float = 0.95) -> pd.DataFrame:
        """The Euclidean distance between two nodes' paths, with a pointwise band."""
        table = tables.distance(self._analysis, a, b, level)
        _warn_of(confounding.evident_confounding(self._analysis))
        return table

    def distance_change(
        self, a: Any = None, b: Any = None, start: Any = None, stop: Any = None, level: float = 0.95
    ) -> pd.Series:
        """The change in the mean distance from the nodes `a` to the nodes `b`, with an interval.

        Each is a label, several labels, or None for all nodes. The change runs from the interval
        `start` to the one just before `stop`, which are named as in `movers`. A negative
        `estimate` means that the nodes came closer; `lower` and `upper` bound it.

        Warns:
            ConfoundingWarning: If the effects have no level that varies in time.
        """
        change = distance_change(self._analysis, a, b, start, stop, level)
        _warn_of(confounding.possible_confounding(self._analysis))
        return change

    def test_movement(self, replicates: int = 200, seed: int = 0) -> pd.Series:
        """Test a still map against a moving one: the `statistic`, and its `p_value`.

        The statistic is twice the gain in the evidence lower bound. It is compared with those of
        data sets simulated from the still map, to which both models are fitted in one batch.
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
        """A row per interval and node: its `group`, counted from 1, and the `probability` of that.

        Groups are the crowds on the map, and keep their numbers through time. There are `k` of
        them, if the positions are sure enough to fill that many. Without `k`, there are as many as
        the map shows in each interval: one if it shows none.
        """
        return self._findings.groups(k)

    def movers(self, start: Any = None, stop: Any = None, level: float = 0.05) -> pd.DataFrame:
        """How far each node moved relative to the others, from `start` until just before `stop`.

        A move runs from the node's own first presence to its last. `moved` holds the false
        discovery rate at `level`, and `when` is the interval by which a mover has come halfway.
        `lower` and `upper` are a 95% band, `fastest` is the interval of the fastest change, and
        `left` and `joined` are the groups at the two ends. `start` and `stop` are starts of
        intervals or, if none starts then, places.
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
        """Σ, the (pd, pd) covariance of a step, node by node, on the axes of `positions`."""
        return self._analysis.sigma()

    @property
    def dispersion(self) -> float:
        """φ: one over the size for the negative binomial, and 1 for a family without any."""
        return self._analysis.dispersion

    @property
    def variances(self) -> pd.Series:
        """The mean variance of a step, and that of each random or smooth term."""
        return tables.variances(self._analysis)

    def variance_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """`variances` and any `dispersion`, with intervals: `estimate`, `lower` and `upper`.

        They come from the restricted likelihood of all variances together, in the model linearised
        at the fit. The fit's own estimate can lie far from the middle in a small network.
        """
        return tables.variance_intervals(self._analysis, level)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The fixed effects. Their errors allow for the uncertainty of all else in the model."""
        return tables.coefficients(self._analysis)

    def clustered(self, by: str = "pair", level: float = 0.95) -> pd.DataFrame:
        """`coefficients`, with errors that allow any dependence among the cells of a cluster.

        Args:
            by: "pair", for both of its directions; "dyad", for each direction by itself; "sender",
                "receiver" or "interval"; or "node", for all pairs that share one. An undirected
                network takes "sender" and "receiver" to mean "node".
        """
        critical_value(level)
        cov, count = clusters.clustered_cov(self._analysis, by)
        table = tables.coefficients(self._analysis, cov, level)
        table.attrs["clusters"] = count
        return table

    def bootstrap(self, replicates: int = 200, seed: int = 0, level: float = 0.95) -> pd.DataFrame:
        """The parametric bootstrap of the coefficients, the variances and the dispersion.

        Data sets are simulated with new paths and random effects, and refitted in one batch. The
        columns are `estimate`, `bias`, `std_error`, and bounds that allow for the bias.
        """
        count = whole_number("replicates", replicates, 2)
        return resampling.bootstrap(self._analysis, count, generator(seed), level)

    @property
    def random_terms(self) -> tuple[str, ...]:
        return tuple(b.name for b in self._analysis.problem.design.blocks if b.kind == "random")

    @property
    def smooth_terms(self) -> tuple[str, ...]:
        return self._analysis.problem.design.smooths

    def random_effects(self, name: str, level: float = 0.95) -> pd.DataFrame:
        """The levels of one of `random_terms`, with errors that allow for the rest of the model."""
        return tables.random_effects(self._analysis, name, level)

    def activity(self, level: float = 0.95) -> pd.DataFrame:
        """A row per interval, node and role: what the node adds to the log-rates, with a band.

        That is its `activity` plus its constant effect. Roles are "sender" and "receiver", or
        "node" in an undirected network.
        """
        return tables.activity(self._analysis, level)

    def presence(self) -> pd.DataFrame:
        """A row per interval and node: the `probability` that the node is there at all.

        It is one wherever the node has an event. A presence that the network states is repeated.
        """
        return tables.presence(self._analysis)

    def curve(self, name: str, level: float = 0.95, points: int = 100) -> pd.DataFrame:
        """One of `smooth_terms` over the range of its variable, with a pointwise band."""
        return tables.curve(self._analysis, name, level, points)

    def positions_table(self) -> pd.DataFrame:
        """A row per interval and node: coordinates and their standard errors."""
        return tables.positions(self._analysis)

    def effects_table(self) -> pd.DataFrame:
        """A row per coefficient and per level of a random term, but for the dyads."""
        parts = {name: self.random_effects(name) for name in self.random_terms if name != "dyad"}
        return tables.effects(self.coefficients, parts)

    def rates(self, start: Any = FIRST, stop: Any = None) -> np.ndarray:
        """Posterior mean counts, in unobserved cells too; zero where there is no exposure."""
        return self._analysis.fitted.gather(lambda tile: tile.moments.rate, start, stop)

    def rate_interval(
        self, level: float = 0.95, start: Any = FIRST, stop: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise bounds on the rates."""
        analysis = self._analysis
        analysis.fitted.dense_run(start, stop, arrays=2)
        lower, upper = analysis.fitted_for_intervals.gather(
            analysis.rate_bounds(level), start, stop
        )
        return lower, upper

    def predict(self, pairs: Any, level: float = 0.95) -> pd.DataFrame:
        """A table of sender, receiver and perhaps interval, with `rate`, `lower` and `upper` added.

        An interval is named by its start or, if none starts then, by its place. Without that
        column, each pair gets a row for every interval. `pairs` may also be a path, or a list of
        tuples.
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
        """The `k` nodes with the highest rates from this one, or to it if its `role` is "receiver".

        The `interval` is by default the last in which the node is present.
        """
        return tables.partners(self._analysis, node, k, interval, role, level)

    @property
    def log_likelihood(self) -> float:
        """Of the observed cells, at the posterior mean rates."""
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
        """The log-likelihood of each of a network's cells at the fitted rates: a held-out score."""
        return diagnostics.log_densities(self._analysis.fitted, network)

    def residuals(
        self, kind: str = "studentised", start: Any = FIRST, stop: Any = None, seed: int = 0
    ) -> np.ndarray:
        """Of kind "studentised", "deviance" or "quantile"; NaN in cells not observed."""
        fitted = self._analysis.fitted_for_residuals
        value = diagnostics.residuals(fitted, kind, generator(seed))
        return fitted.gather(value, start, stop, np.nan)

    def simulate(self, seed: int = 0) -> Network:
        """New values for the observed cells, drawn at the fitted rates."""
        return diagnostics.simulate(self._analysis.fitted_for_residuals, generator(seed))

    def check(self, draws: int = 100, seed: int = 0) -> pd.DataFrame:
        """Zeros, degrees and reciprocity of the data, beside those of simulated networks.

        A large sampled fit is checked among a random subset of its nodes, whose size is the
        table's `attrs["nodes"]`.
        """
        draws = whole_number("draws", draws, 1)
        return diagnostics.check(self._analysis.fitted_for_residuals, draws, generator(seed))

    def forecast(self, steps: int = 1, *, covariates: Any = None, exposure: Any = None) -> Forecast:
        """The next intervals. Covariates and exposures keep their last values unless given."""
        return Forecast(self._analysis, steps, covariates, exposure)

    def update(self, new_intervals: Network, *, covariates: Any = None) -> "Fit":
        """A fit that also covers later intervals. Earlier positions and all effects stay put."""
        result = Fit(updated(self._analysis, new_intervals, covariates))
        if self.converged and not result.converged:
            warnings.warn(
                "The update did not converge. Fit anew.", ConvergenceWarning, stacklevel=2
            )
        return result

    def summary(self) -> summary.Summary:
        """The model, its estimates and its warnings on one page."""
        names = "converged iterations message log_likelihood degrees_of_freedom caic dispersion"
        return summary.summarise(self._analysis, {x: getattr(self, x) for x in names.split()})

    def save(self, path: str | os.PathLike) -> None:
        """Write one file, with the network in it, that `load` opens."""
        fitfile.save(path, self._analysis)

    def __repr__(self) -> str:
        options = self._analysis.problem.options
        model = f"dim={options.dim}, {options.method.name}, {options.family.name}"
        return f"Fit({self.network!r}, {model}, converged={self.converged})"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _warn_of(sentences: list[str]) -> None:
    for sentence in sentences:
        warnings.warn(sentence, ConfoundingWarning, stacklevel=3)


class Unfitted(Fit):
    """Stands in for a member of a batch that was refused: a `message`, and no estimates."""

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
    return Fit(fitfile.load(path, own))
