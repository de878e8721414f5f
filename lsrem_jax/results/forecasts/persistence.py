"""Two ways in which real data stray from the model, and which forecasts allow for.

The fit takes the dyad effects as constant, but a pair that lately ran above its fitted rate tends
to go on doing so. And it takes every move on the map as lasting, but some pass, like a week's
leave. Each correction is made only if it would clearly have helped in the past.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from lsrem_jax.results.surface import Surface, Tile

_DISCOUNTS = np.array([0, 0.3, 0.5, 0.7, 0.85, 0.95])
_CUSHIONS = np.array([1.0, 3, 10, 30, 100])
#: The gain in log-likelihood that counts as clear.
_CLEAR = 10.0
#: Smoothed positions have seen the next counts, so their forecasts are judged this far ahead.
_HORIZON = 3
#: The settings are chosen on the busiest nodes, with about this many cells among them.
_TUNING_CELLS = 300_000


class Persistence(NamedTuple):
    """Discounted sums over each dyad's past, with their settings.

    Attributes:
        weight, surprise: Of Fisher weights, and of those times count over rate.
        nearness: The discounted mean of E exp(−distance), whose discount is `memory`.
    """

    weight: np.ndarray
    surprise: np.ndarray
    nearness: np.ndarray
    discount: float
    cushion: float
    memory: float

    def offset(self, ahead: Surface, step: int) -> np.ndarray:
        """The log of each dyad's multiplier in the forecast that is `step` after the first."""
        left = self.discount**step
        drift = (self.cushion + left * self.surprise) / (self.cushion + left * self.weight)
        nearness = np.maximum(ahead.gather(lambda tile: tile.cells.nearness, fill=1), 1e-100)
        return np.log(drift * (1 - self.memory + self.memory * self.nearness / nearness))


def persistence(surface: Surface) -> Persistence | None:
    """None unless the model has a dyad effect and a log link, and a correction helps."""
    intervals, nodes, _ = surface.network.shape
    family = surface.problem.options.family
    if family.link != "log" or not any(part.is_dyad for part in surface.parts):
        return None
    weight, surprise, nearness, count, rate = _among_the_busiest(surface)
    (discount, cushion), memory = _best_drift(weight, surprise), 0.0
    if family.support == "count":
        size = np.exp(-surface.log_dispersion) if family.dispersed else 1e6
        memory = _best_memory(nearness, count, rate, min(size, 1e6))
    if memory == 0 and cushion == np.inf:
        return None
    ages = np.arange(intervals)[::-1]
    shares = np.stack([discount**ages, discount**ages, memory**ages / np.sum(memory**ages)])
    sums = np.zeros((3, nodes, nodes))
    for tile in surface.tiles():
        run, rows = tile.place
        sums[:, rows] += np.einsum("ck,ckij->cij", shares[:, run], _parts(tile)[:3])
    weight, surprise = sums[:2] * (cushion < np.inf)
    return Persistence(weight, surprise, sums[2], discount, min(cushion, _CUSHIONS[-1]), memory)


def _parts(tile: Tile) -> np.ndarray:
    """Weight, surprise, nearness, count and rate; all but nearness are zero where unobserved."""
    cells = tile.cells
    weight, rate = (np.where(tile.counted, x, 0) for x in (cells.weight, cells.rate))
    surprise = weight * tile.response / np.maximum(rate, 1e-300)
    return np.stack([weight, surprise, cells.nearness, tile.response, rate])


def _among_the_busiest(surface: Surface) -> np.ndarray:
    """`_parts` as (part, interval, dyad)."""
    intervals, nodes, _ = surface.network.shape
    activity = np.bincount(np.concatenate(surface.responses.where[1:]), minlength=nodes)
    kept = max(int((_TUNING_CELLS / intervals) ** 0.5), 2)
    busiest = np.argsort(-activity, kind="stable")[:kept]
    past = np.zeros((5, intervals, len(busiest), len(busiest)))
    for tile in surface.tiles():
        run, rows = tile.place
        inside = (busiest >= rows.start) & (busiest < rows.stop)
        past[:, run, inside] = _parts(tile)[:, :, busiest[inside] - rows.start][..., busiest]
    return past.reshape(5, intervals, -1)


def _best_drift(weight: np.ndarray, surprise: np.ndarray) -> tuple[float, float]:
    """The discount and cushion that did best one step ahead; an infinite cushion if none did."""
    sums, gains = np.zeros((2, len(_DISCOUNTS), 1, weight.shape[1])), 0.0
    for now in np.stack([weight, surprise], axis=1):
        ratio = (_CUSHIONS[:, None] + sums[1]) / (_CUSHIONS[:, None] + sums[0])
        gains = gains + (special.xlogy(now[1], ratio) - now[0] * (ratio - 1)).sum(-1)
        sums = _DISCOUNTS[:, None, None] * sums + now[:, None, None]
    discount, cushion = np.unravel_index(np.argmax(gains), np.shape(gains))
    return _DISCOUNTS[discount], _CUSHIONS[cushion] if np.max(gains) > _CLEAR else np.inf


def _best_memory(nearness: np.ndarray, count: np.ndarray, rate: np.ndarray, size: float) -> float:
    """The discount under which past nearness foretold the counts best."""
    nearness, discounts = np.maximum(nearness, 1e-100), _DISCOUNTS[:, None]
    total, mass, scores = 0.0, 0.0, np.zeros(len(_DISCOUNTS))
    for k in range(_HORIZON, len(count)):
        total, mass = discounts * total + nearness[k - _HORIZON], discounts * mass + 1
        mean = np.maximum(rate[k] / nearness[k] * total / mass, 1e-100)
        scores += (count[k] * np.log(mean) - (count[k] + size) * np.log1p(mean / size)).sum(1)
    return _DISCOUNTS[np.argmax(scores)] if scores.max() > scores[0] + _CLEAR else 0.0
