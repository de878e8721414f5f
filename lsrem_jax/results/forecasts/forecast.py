"""Forecasts: the walk carried on past the last interval."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lsrem_jax.engine.model.model import Effect
from lsrem_jax.network.cells import Cells
from lsrem_jax.network.labels import counted
from lsrem_jax.network.memory import require_memory
from lsrem_jax.network.network import Network
from lsrem_jax.problem.assembly import Problem, held, variance_of
from lsrem_jax.results import diagnostics
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.forecasts.persistence import persistence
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
        """Bounds on the counts themselves, allowing for the uncertainty of their rates."""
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
    analysis: Analysis,
    steps: int,
    covariates: Any,
    exposure: Any,
) -> list[tuple[Surface, Surface]]:
    """For each step, the surface with the method's last covariance, and that for intervals.

    History statistics beyond the first step see the expected counts of the steps before. In
    continuous time they keep their value through a step: left to decay, with no new events to
    feed them, they would make the forecast too low.
    """
    problem, outcome, step_cov = analysis.problem, analysis.outcome, analysis.step_cov
    known, nodes, _ = problem.network.shape
    require_memory(
        24.0 * steps * nodes**2, f"a forecast of {steps:,} intervals", "Take fewer steps"
    )
    network, result = problem.network.extended(steps), []
    network = diagnostics.with_cells(network, network.cells)
    future, recent = network[known:], persistence(analysis.calibrated_surface)
    if exposure is not None:
        future = replace(future, exposures=()).with_exposure(exposure)
    for step in range(steps):
        now = known + step
        design = problem.design.apply(network[: now + 1], covariates, now)
        ahead = Problem(future[step : step + 1], design, problem.options)
        effects = list(outcome.parameters.effects)
        for place, block in enumerate(design.blocks):
            if block.name == "interval":
                effects[place] = _next_level(effects[place], step, problem.options.family.link)
        drift, mean = network.lengths[known : now + 1].sum() * step_cov, outcome.mean[-1:]
        surface = Surface.of(
            ahead, effects, mean, widened(outcome.cov[-1:], drift), np.log(analysis.dispersion)
        )
        if recent is not None:
            surface = replace(surface, offsets=(*surface.offsets, recent.offset(surface, step)))
        wide = widened(analysis.wide_surface.cov[-1:], drift)
        result.append((surface, surface.without_smooth_variance(wide)))
        if design.uses_history and step + 1 < steps:
            network = _with_expected(network, now, surface)
    return result


def widened(cov: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Add a (pd, pd) matrix, or its diagonal, to joint or per-node covariances."""
    if drift.ndim == 2:
        return cov + drift
    return cov + drift.reshape(cov.shape[1:-1])[..., None] * np.eye(cov.shape[-1])


def _next_level(effect: Effect, step: int, link: str) -> Effect:
    """Exponential smoothing of the intervals' levels, at the rate that has forecast them best.

    The fit takes the levels as independent, but activity persists: next week is like this one.
    Under a log link it is the multipliers that are smoothed. A few idle days have logarithms so
    far from normal that exp(mean + variance / 2) would be many times too high.
    """
    assert effect.log_variance is not None
    prior, levels, logged = np.exp(effect.log_variance), np.asarray(effect.mean), link == "log"
    values, reliability = held(effect, link), 1 - variance_of(effect) / prior
    values = np.exp(values) if logged else values
    rates = np.linspace(0, 1, 11)
    smoothed = np.full_like(rates, np.average(values, weights=np.maximum(reliability, 1e-12)))
    loss, squares = np.zeros_like(rates), np.full_like(rates, prior)
    for value, level, trust in zip(values, levels, reliability, strict=True):
        miss = level - (np.log(smoothed) if logged else smoothed)
        squares += trust * miss**2
        loss += trust * (special.kl_div(value, smoothed) if logged else miss**2)
        smoothed = (1 - trust * rates) * smoothed + trust * rates * value
    best = np.argmin(loss)
    variance = squares[best] / (1 + reliability.sum()) * (1 + step * rates[best] ** 2)
    mean = np.log(smoothed[best]) - variance / 2 if logged else smoothed[best]
    moments: Any = np.array([mean]), np.zeros(1), np.log(variance)
    return Effect(*moments)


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
    if family.link == "logit":
        chance = np.clip(rate / np.maximum(tile.trials, 1), 1e-12, 1 - 1e-12)
        size = np.clip(
            1 / np.maximum(cells.eta_variance * chance * (1 - chance), 1e-7) - 1, 0.1, None
        )
        return stats.betabinom.ppf(
            probability, tile.trials.astype(int), size * chance, size * (1 - chance)
        )
    # The rate, times any gamma noise of the family's own, is taken to be gamma.
    lift = np.log(rate) - cells.eta + shared / 2
    if family.dispersed and family.support != "nonnegative":
        lift = lift - np.log(dispersion) - special.digamma(1 / dispersion)
    shape = _gamma_shape(lift)
    if family.support == "positive":
        return stats.gamma.ppf(probability, shape, scale=rate / shape)
    unit = dispersion if family.support == "nonnegative" else 1
    chance = np.minimum(shape / (shape + rate / unit), 1 - 1e-15)
    return unit * stats.nbinom.ppf(probability, shape, chance)


def _gamma_shape(lift: np.ndarray) -> np.ndarray:
    """Of the gamma law whose log E x − E log x is `lift`, to within 1.5%.

    Matching variances instead would let a rate's far tail press every quantile down to zero.
    """
    lift = np.clip(lift, 1e-9, 1e6)
    return (3 - lift + np.sqrt((lift - 3) ** 2 + 24 * lift)) / (12 * lift)
