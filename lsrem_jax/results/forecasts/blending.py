"""The blend of the model's forecast with the forecast from discounted counts.

A fair backtest of the model would need a refit for each interval, since its smoothed states depend
on later data. Its score without refits is too high, so that score can lower the model's share below
a half, but never raise it above.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lsrem_jax.engine.chains.activity import transition
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.results.fitted_values import FittedValues, Tile
from lsrem_jax.results.forecasts.discounting import Discounted, known_factor

#: The model's largest share in a blend. Without a fair backtest, equal shares are hard to beat.
_LARGEST_SHARE = 0.5
#: A model without activity is blended only if that gains this much log-likelihood in the backtest.
_LEAST_GAIN = 10.0


class Blend(NamedTuple):
    """`share` of the forecast is the model's, and the rest is that of the `counts`."""

    counts: Discounted
    share: float

    @classmethod
    def of(cls, fitted: FittedValues) -> "Blend | None":
        """The blend, or None if the model's forecast is used alone.

        That is always so without a log link, or if the model has no activity, dyad effect or drift.
        """
        has_activity = fitted.problem.has_activity
        if fitted.problem.options.family.link != "log":
            return None
        if not has_activity and fitted.outcome.dyads is None:
            return None
        counts = Discounted(fitted)
        sample, share, gain = counts.sample, 1.0, 0.0
        if len(sample.targets):
            model = sample.given_totals(_lagged_rates(fitted, sample.pairs, sample.targets)[None])
            (share, _), score = sample.backtest.stacked(np.vstack([model, counts.past]), 0)
            gain = score - sample.backtest.stacked(model, 0)[1]
        blended = has_activity or gain > _LEAST_GAIN
        return cls(counts, min(float(share), _LARGEST_SHARE)) if blended else None

    def scale(self, ahead: FittedValues) -> float:
        """The factor that gives the model's rates the same total as the forecast from counts.

        The model's own total is unreliable, since a log-normal rate with a large variance has a
        huge mean.
        """
        rates = _per_exposure(ahead, self.counts.sample.pairs, 0)
        return self.counts.total / max(float(rates @ self.counts.reference), 1e-300)

    def parts(self, ahead: FittedValues, scale: float, tile: Tile) -> np.ndarray:
        """The model's scaled forecast of a tile's rates and the forecast from counts, stacked."""
        pairs = tile.subset.cells._replace(interval=None)
        counts = self.counts.rates(pairs)[:, None] * known_factor(ahead, pairs)[0]
        return np.maximum([scale * tile.moments.rate, counts], 1e-300)


def mixture_bounds(bounds: np.ndarray, shift: np.ndarray, share: Any, z: float) -> np.ndarray:
    """The bounds of a mixture of two log-normal distributions, found by bisection.

    The first has the weight `share`, and the `bounds` at the normal scores ±z. The second is the
    first multiplied by exp(`shift`).
    """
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


def _lagged_rates(fitted: FittedValues, pairs: Cells, targets: np.ndarray) -> np.ndarray:
    """(target, pair): the model's rates per exposure, with the previous interval's states."""
    activity, moments = fitted.outcome.activity, fitted.outcome.activity_moments
    if activity is not None and moments is not None:
        slope = transition(activity.log_variances[0], activity.log_memory, np.ones(1))[0]
        persistent = moments._replace(
            mean=slope * activity.persistent, variance=0 * moments.variance
        )
        fitted = fitted.having(activity_moments=persistent)
    return np.stack([_per_exposure(fitted, pairs, target - 1) for target in targets])


def _per_exposure(fitted: FittedValues, pairs: Cells, interval: int) -> np.ndarray:
    rates = (
        tile.moments.rate[:, 0] / known_factor(fitted, tile.subset.cells)[0][:, interval]
        for tile in fitted.tiles(pairs, slice(interval, interval + 1))
    )
    return np.concatenate([*rates])
