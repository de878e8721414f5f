"""The forecast of one later interval: rates and bounds, a tile at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.network.bypair import is_large
from lsrem_jax.network.cells import Entries
from lsrem_jax.network.network import Network
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.results import diagnostics
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.fitted_values import FittedValues, Tile
from lsrem_jax.results.forecasts import extrapolation
from lsrem_jax.results.forecasts.blending import Blend, mixture_bounds
from lsrem_jax.results.uncertainty.intervals import critical_value, given_presence, rate_bounds


@dataclass(frozen=True)
class ForecastStep:
    """The forecast of one later interval.

    `rate` takes tiles of `fitted`, and the bounds take tiles of `fitted_for_intervals`.
    """

    analysis: Analysis
    fitted: FittedValues
    blend: Blend | None

    @cached_property
    def fitted_for_intervals(self) -> FittedValues:
        return extrapolation.for_intervals(self.analysis, self.fitted)

    def rate(self, tile: Tile) -> np.ndarray:
        if self.blend is None:
            return tile.moments.rate
        model, counts = self._parts(tile)
        return self.blend.share * model + (1 - self.blend.share) * counts

    def rates_at(self, pairs: Cells) -> np.ndarray:
        return self.fitted.at(self.rate, pairs)[:, 0]

    def bounds(self, level: float, tile: Tile) -> np.ndarray:
        """The bounds on a tile's rates.

        For a blend they are quantiles of a mixture of its two forecasts, each of which is given the
        model's uncertainty on the log scale.
        """
        link = self.analysis.problem.options.family.link
        bounds = rate_bounds(link, level, partial(self.analysis.shared_variance, ahead=True))
        if self.blend is None:
            return bounds(tile)
        (model, counts), presence = np.log(self._parts(tile)), self._presence(tile)
        if_present = self._scale * bounds(tile._replace(presence=np.ones((1, 1))))
        shift, share = counts - model + np.log(tile.presence), self.blend.share * tile.presence
        lower, upper = mixture_bounds(if_present, shift, share / presence, critical_value(level))
        return np.stack([np.where(given_presence(level, presence)[1][0], 0, lower), upper])

    def count_bounds(self, level: float, tile: Tile) -> np.ndarray:
        probability, absent = given_presence(level, self._presence(tile))
        return np.where(absent, 0, self._count_quantiles(probability, tile))

    def _presence(self, tile: Tile) -> np.ndarray:
        """The probability that both nodes are present. It is 1 in the forecast from counts."""
        share = 1 if self.blend is None else self.blend.share
        return share * tile.presence + (1 - share)

    def _count_quantiles(self, probability: np.ndarray, tile: Tile) -> np.ndarray:
        """The quantiles of the predictive distribution, given that both nodes are present."""
        from scipy import stats

        family, dispersion = self.analysis.problem.options.family, self.analysis.dispersion
        cells, shared = tile.moments, self.analysis.shared_variance(tile, ahead=True)
        variance = cells.eta_variance + shared
        if family.link == "identity":
            return stats.norm.ppf(probability, cells.rate, np.sqrt(cells.variance + variance))
        rate = np.maximum(self.rate(tile) / self._presence(tile), 1e-12)
        if family.link == "logit":
            chance = np.clip(rate / np.maximum(tile.trials, 1), 1e-12, 1 - 1e-12)
            size = np.maximum(1 / np.maximum(variance * chance * (1 - chance), 1e-7) - 1, 0.1)
            trials = tile.trials.astype(int)
            return stats.betabinom.ppf(probability, trials, size * chance, size * (1 - chance))
        # The rate, times any gamma noise of the family's own, is approximated by a gamma variable
        # with the same mean and the same Jensen gap, log E rate − E log rate.
        jensen_gap = np.log(np.maximum(tile.rate_if_present, 1e-300)) - cells.eta + shared / 2
        if self.blend is not None:
            model, counts = np.log(self._parts(tile))
            share = self.blend.share * tile.presence / self._presence(tile)
            jensen_gap += (
                np.log(rate) - share * (model - np.log(tile.presence)) - (1 - share) * counts
            )
        if family.dispersed and family.support != "nonnegative":
            jensen_gap = jensen_gap - np.log(dispersion) - special.digamma(1 / dispersion)
        shape = _gamma_shape(jensen_gap)
        if family.support == "positive":
            return stats.gamma.ppf(probability, shape, scale=rate / shape)
        unit = dispersion if family.support == "nonnegative" else 1
        chance = np.minimum(shape / (shape + rate / unit), 1 - 1e-15)
        return unit * stats.nbinom.ppf(probability, shape, chance)

    @cached_property
    def _scale(self) -> float:
        return 1.0 if self.blend is None else self.blend.scale(self.fitted)

    def _parts(self, tile: Tile) -> np.ndarray:
        assert self.blend is not None
        return self.blend.parts(self.fitted, self._scale, tile)


def steps_ahead(
    analysis: Analysis, steps: int, covariates: Any, exposure: Any
) -> Iterator[ForecastStep]:
    """Yield the forecast of each of the next `steps` intervals.

    History statistics beyond the first step use the expected counts of the steps before. In
    continuous time they are constant within a step: if they decayed while no new events were added,
    the forecast would be too low.
    """
    problem, known = analysis.problem, analysis.problem.network.shape[0]
    network = problem.network.extended(steps)
    network = diagnostics.with_cells(network, network.cells)
    future, blend = network[known:], Blend.of(analysis.fitted)
    if exposure is not None:
        future = replace(future, exposures=()).with_exposure(exposure)
    for step, now in enumerate(range(known, known + steps)):
        design = problem.design.apply(network[: now + 1], covariates, now)
        later = Problem(future[step : step + 1], design, problem.options)
        fitted = extrapolation.extrapolated(analysis, later, network.lengths[known : now + 1])
        yield (ahead := ForecastStep(analysis, fitted, blend))
        if design.uses_history and step + 1 < steps:
            network = _with_expected(network, now, ahead)


def _with_expected(network: Network, interval: int, ahead: ForecastStep) -> Network:
    """Add an interval's expected counts: in a large network, only those of pairs with events."""
    met = ahead.analysis.problem.responses.met[0]
    sender, receiver = met.ends if is_large(len(network.nodes)) else network.pairs()
    rates = ahead.rates_at(Cells(sender, receiver))
    added = np.full(len(sender), interval), sender, receiver, rates
    cells = (
        np.concatenate([old, new[rates != 0].astype(old.dtype)])
        for old, new in zip(network.cells, added, strict=True)
    )
    return diagnostics.with_cells(network, Entries(*cells))


def _gamma_shape(jensen_gap: np.ndarray) -> np.ndarray:
    """The shape of the gamma distribution whose log E x − E log x is `jensen_gap`, to within 1.5%.

    If the variance were matched instead, a rate's long upper tail would force all quantiles to
    zero.
    """
    jensen_gap = np.clip(jensen_gap, 1e-9, 1e6)
    return (3 - jensen_gap + np.sqrt((jensen_gap - 3) ** 2 + 24 * jensen_gap)) / (12 * jensen_gap)
