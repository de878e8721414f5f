"""Forecasts: the walk carried on past the last interval."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.data.cells import Cells
from lsrem_jax.data.labels import counted
from lsrem_jax.data.memory import require_memory
from lsrem_jax.data.network import Network
from lsrem_jax.engine.model import Effect
from lsrem_jax.problem.assembly import Outcome, Problem, variance_of
from lsrem_jax.results import diagnostics
from lsrem_jax.results.intervals import critical_value, rate_bounds
from lsrem_jax.results.surface import Surface, Tile


class Forecast:
    """What a fit expects of the next intervals. Arrays are (steps, p, p).

    Attributes:
        intervals: The start of each.
        nodes: The labels, in axis order.
        positions: (steps, p, d). A random walk is expected to stay where it last was.
    """

    def __init__(
        self, steps: list[tuple[Surface, Surface]], positions: np.ndarray, shared_variance: Callable
    ) -> None:
        self._steps, self.positions, self._shared_variance = steps, positions, shared_variance
        first, *rest = (surface.network.intervals for surface, _ in steps)
        self.intervals, self.nodes = first.append(rest), steps[0][0].network.nodes

    def rates(self) -> np.ndarray:
        """Expected counts."""
        return np.concatenate(
            [surface.gather(lambda tile: tile.cells.rate) for surface, _ in self._steps]
        )

    def rate_interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the rates, allowing for the walk and the effects."""
        bounds = (rate_bounds(wide, level, extra=self._extra(wide)) for _, wide in self._steps)
        lower, upper = zip(*bounds, strict=True)
        return np.concatenate(lower), np.concatenate(upper)

    def count_interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the counts themselves, from a law with their predictive mean and variance."""
        critical_value(level)
        return self._quantiles(0.5 - level / 2), self._quantiles(0.5 + level / 2)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row per interval and dyad, with the rate and its bounds."""
        network = self._steps[0][0].network
        dyads = ~np.eye(len(self.nodes), dtype=bool)
        dyads = dyads if network.directed else np.triu(dyads)
        at = np.nonzero(np.broadcast_to(dyads, (len(self.intervals), *dyads.shape)))
        labels, (lower, upper) = pd.Index(self.nodes), self.rate_interval(level)
        keys = {
            "interval": self.intervals[at[0]],
            "sender": labels[at[1]],
            "receiver": labels[at[2]],
        }
        return pd.DataFrame(
            keys | {"rate": self.rates()[at], "lower": lower[at], "upper": upper[at]}
        )

    def __repr__(self) -> str:
        sizes = counted(len(self.intervals), "interval"), counted(len(self.nodes), "node")
        return f"Forecast({', '.join(sizes)})"

    def _extra(self, surface: Surface) -> Callable:
        return functools.partial(self._shared_variance, ahead=surface)

    def _quantiles(self, probability: float) -> np.ndarray:
        return np.concatenate(
            [
                wide.gather(
                    functools.partial(_count_quantile, wide, self._extra(wide), probability)
                )
                for _, wide in self._steps
            ]
        )


def forecast_steps(
    problem: Problem,
    outcome: Outcome,
    wide_cov: np.ndarray,
    step_cov: np.ndarray,
    steps: int,
    covariates: Any,
    exposure: Any,
) -> list[tuple[Surface, Surface]]:
    """For each step, the surface with the method's last covariance, and that with `wide_cov`.

    History statistics beyond the first step see the expected counts of the steps before. In
    continuous time they keep their value through a step: left to decay, with no new events to
    feed them, they would make the forecast too low.
    """
    known, nodes, _ = problem.network.shape
    require_memory(
        24.0 * steps * nodes**2, f"a forecast of {steps:,} intervals", "Take fewer steps"
    )
    network, result = problem.network.extended(steps), []
    network = diagnostics.with_cells(network, network.cells)
    future = network[known:]
    if exposure is not None:
        future = replace(future, exposures=()).with_exposure(exposure)
    for step in range(steps):
        now = known + step
        design = problem.design.apply(network[: now + 1], covariates, now)
        ahead = Problem(future[step : step + 1], design, problem.options)
        effects = list(outcome.parameters.effects)
        for place, block in enumerate(design.blocks):
            if block.name == "interval":
                effects[place] = _next_level(effects[place], step)
        drift, mean = network.lengths[known : now + 1].sum() * step_cov, outcome.mean[-1:]
        surface = Surface.of(
            ahead,
            effects,
            mean,
            widened(outcome.cov[-1:], drift),
            outcome.parameters.log_dispersion,
        )
        result.append((surface, surface.without_smooth_variance(widened(wide_cov[-1:], drift))))
        if design.uses_history and step + 1 < steps:
            network = _with_expected(network, now, surface)
    return result


def widened(cov: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Add a (pd, pd) matrix, or its diagonal, to joint or per-node covariances."""
    if drift.ndim == 2:
        return cov + drift
    return cov + drift.reshape(cov.shape[1:-1])[..., None] * np.eye(cov.shape[-1])


def _next_level(effect: Effect, step: int) -> Effect:
    """Exponential smoothing of the intervals' levels, at the rate that has forecast them best.

    The fit takes the levels as independent, but activity persists: next week is like this one.
    """
    assert effect.information is not None and effect.log_variance is not None
    prior, levels = np.exp(effect.log_variance), np.asarray(effect.mean)
    reliability = 1 - variance_of(effect) / prior
    rates = np.linspace(0, 1, 11)
    smoothed, squares = np.zeros_like(rates), np.full_like(rates, prior)
    for level, trust in zip(levels, reliability, strict=True):
        squares += trust * (level - smoothed) ** 2
        smoothed += trust * rates * (level - smoothed)
    best = np.argmin(squares)
    variance = squares[best] / (1 + reliability.sum()) * (1 + step * rates[best] ** 2)
    values: Any = smoothed[best : best + 1], np.zeros(1), np.log(variance)
    return Effect(*values)


def _with_expected(network: Network, interval: int, surface: Surface) -> Network:
    rates = surface.gather(lambda tile: tile.cells.rate)[0]
    sender, receiver = np.nonzero(rates if network.directed else np.triu(rates))
    added = np.full(len(sender), interval), sender, receiver, rates[sender, receiver]
    cells = (
        np.concatenate([old, new.astype(old.dtype)])
        for old, new in zip(network.cells, added, strict=True)
    )
    return diagnostics.with_cells(network, Cells(*cells))


def _count_quantile(
    surface: Surface, extra: Callable, probability: float, tile: Tile
) -> np.ndarray:
    from scipy import stats

    family, dispersion = surface.problem.options.family, np.exp(surface.log_dispersion)
    shared = extra(tile.where)
    cells = tile.cells._replace(eta_variance=tile.cells.eta_variance + shared)
    if family.link == "identity":
        return stats.norm.ppf(probability, cells.rate, np.sqrt(cells.variance + cells.eta_variance))
    rate = np.maximum(cells.rate, 1e-12)
    # Half the variance of η lifts log E exp(η) above E η; that lift is small where η is skewed.
    lift = np.log(rate) - cells.eta
    relative = np.expm1(np.clip(2 * lift + shared, 1e-9, 20))
    if family.link == "logit":
        chance = np.clip(rate / np.maximum(tile.trials, 1), 1e-12, 1 - 1e-12)
        size = np.clip(
            1 / np.maximum(cells.eta_variance * chance * (1 - chance), 1e-7) - 1, 0.1, None
        )
        return stats.betabinom.ppf(
            probability, tile.trials.astype(int), size * chance, size * (1 - chance)
        )
    if family.support != "count":
        variance = (
            cells.variance * (1 + relative * (family.support == "positive")) + rate**2 * relative
        )
        return stats.gamma.ppf(probability, rate**2 / variance, scale=variance / rate)
    excess = relative + family.dispersed * dispersion * (1 + relative)
    return stats.nbinom.ppf(probability, 1 / excess, np.minimum(1 / (1 + excess * rate), 1 - 1e-15))
