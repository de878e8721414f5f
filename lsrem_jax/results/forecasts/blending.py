"""How the model's forecast is blended with that of the discounted counts.

The model cannot be scored fairly on its past without being fitted again, since its smoothed states
have seen what came next. Such scores flatter it, so they can only lower its share.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lsrem_jax.engine.chains.activity import transition
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.results.fitted_values import FittedValues, Tile
from lsrem_jax.results.forecasts.discounting import Discounted, known_factor

#: The most that the model gets. Where fair scores are lacking, equal shares are hard to beat.
_EQUAL = 0.5
#: A model without activity keeps its own forecast, unless the counts add this much log-likelihood.
_CLEAR = 10.0


class Blend(NamedTuple):
    """`share` of the forecast is the model's, and the rest is that of the `counts`."""

    counts: Discounted
    share: float

    @classmethod
    def of(cls, fitted: FittedValues) -> "Blend | None":
        """None if the model is to stand alone: always without a log link, or activity or dyads."""
        has_activity = fitted.problem.has_activity
        if fitted.problem.options.family.link != "log":
            return None
        if not has_activity and fitted.outcome.dyads is None:
            return None
        counts = Discounted(fitted)
        sample, share, gain = counts.sample, 1.0, 0.0
        if len(sample.targets):
            model = sample.given_totals(_carried_on(fitted, sample.pairs, sample.targets)[None])
            (share, _), score = sample.trials.stacked(np.vstack([model, counts.past]), 0)
            gain = score - sample.trials.stacked(model, 0)[1]
        return cls(counts, min(float(share), _EQUAL)) if has_activity or gain > _CLEAR else None

    def scale(self, ahead: FittedValues) -> float:
        """What gives the model's rates the same total as the counts'.

        Its own total is not to be trusted: the mean of a vague log-normal rate is huge.
        """
        rates = _per_exposure(ahead, self.counts.sample.pairs, 0)
        return self.counts.total / max(float(rates @ self.counts.reference), 1e-300)

    def parts(self, ahead: FittedValues, scale: float, tile: Tile) -> np.ndarray:
        """The two forecasts of a tile's rates, stacked."""
        pairs = tile.spot.cells._replace(interval=None)
        counts = self.counts.rates(pairs)[:, None] * known_factor(ahead, pairs)[0]
        return np.maximum([scale * tile.moments.rate, counts], 1e-300)


def mixture_bounds(bounds: np.ndarray, shift: np.ndarray, share: Any, z: float) -> np.ndarray:
    """The bounds of a mixture: `share` of a log-normal law, and that law times exp(`shift`)."""
    logs, sides = np.log(np.maximum(bounds, 1e-300)), z * np.array([-1, 1])[:, None, None]
    deviation = np.maximum((logs[1] - logs[0]) / (2 * z), 1e-9)
    apart = shift / deviation
    low, width = sides + np.minimum(apart, 0), np.abs(apart)
    for _ in range(20):
        width = width / 2
        middle = low + width
        below = share * special.ndtr(middle) + (1 - share) * special.ndtr(middle - apart)
        low = np.where(below < special.ndtr(sides), middle, low)
    return np.exp(np.minimum(logs + deviation * (low + width / 2 - sides), 700))


def _carried_on(fitted: FittedValues, pairs: Cells, targets: np.ndarray) -> np.ndarray:
    """(target, pair): rates per exposure, with the smoothed states of the interval before."""
    activity, moments = fitted.outcome.activity, fitted.outcome.activity_moments
    if activity is not None and moments is not None:
        slope = transition(activity.log_variances[0], activity.log_memory, np.ones(1))[0]
        lasting = moments._replace(mean=slope * activity.persistent, variance=0 * moments.variance)
        fitted = fitted.having(activity_moments=lasting)
    return np.stack([_per_exposure(fitted, pairs, target - 1) for target in targets])


def _per_exposure(fitted: FittedValues, pairs: Cells, interval: int) -> np.ndarray:
    rates = (
        tile.moments.rate[:, 0] / known_factor(fitted, tile.spot.cells)[0][:, interval]
        for tile in fitted.tiles(pairs, slice(interval, interval + 1))
    )
    return np.concatenate([*rates])
