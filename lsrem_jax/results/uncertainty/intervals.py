"""Intervals from the moments of a posterior."""

import numbers
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lsrem_jax.errors import InputError
from lsrem_jax.results.fitted_values import Tile


def critical_value(level: Any) -> float:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise InputError(f"level must lie between 0 and 1, as in 0.95, not {level!r}.")
    return NormalDist().inv_cdf(0.5 + float(level) / 2)


def skewed_quantile(
    mean: np.ndarray, variance: np.ndarray, third_cumulant: np.ndarray, z: float | np.ndarray
) -> np.ndarray:
    """The quantile at the normal score z of a shifted gamma distribution with these cumulants.

    It uses the Wilson–Hilferty approximation. A squared distance cannot fall below zero, so the
    log-rate of two close nodes is strongly skewed.
    """
    deviation = np.sqrt(np.maximum(variance, 1e-100))
    skew = np.clip(third_cumulant / deviation**3, -2.9, 2.9)
    skew = np.where(np.abs(skew) < 1e-6, 1e-6, skew)
    cube = np.maximum(1 + skew * z / 6 - skew**2 / 36, 0) ** 3
    return mean + deviation * 2 / skew * (cube - 1)


def rate_bounds(
    link: str, level: float, extra: Callable[[Tile], np.ndarray]
) -> Callable[[Tile], np.ndarray]:
    """A function that gives the lower and the upper bounds on a tile's rates, stacked.

    `extra(tile)` is added to the variance of the linear predictor.
    """
    z = critical_value(level) * np.array([-1, 1])[:, None, None]

    def bounds(tile: Tile) -> np.ndarray:
        cells, variance = tile.moments, tile.moments.eta_variance + extra(tile)

        def quantiles(z: np.ndarray) -> np.ndarray:
            eta = skewed_quantile(cells.eta, variance, cells.eta_third_cumulant, z)
            if link == "logit":
                return tile.trials * special.expit(eta)
            return np.exp(np.minimum(eta, 700)) if link == "log" else eta

        if (tile.presence == 1).all():
            return quantiles(z)
        chance, absent = given_presence(level, tile.presence)
        lower, upper = np.where(absent, 0, quantiles(special.ndtri(chance)))
        # Where presence is very unlikely, the upper quantile is zero, and so lies below the mean.
        return np.stack([lower, np.maximum(upper, tile.presence * quantiles(z[1]))])

    return bounds


def given_presence(level: float, presence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The quantile levels of the two bounds given presence, and a mask of the bounds that are zero.

    A rate is zero with probability 1 − `presence`. A bound is zero if its level is below that.
    """
    above = (0.5 + level / 2 * np.array([1, -1])[:, None, None]) / presence
    return np.maximum(1 - above, 1e-9), above >= 1


def normal_table(
    estimate: np.ndarray, variance: np.ndarray, index: pd.Index, level: float = 0.95
) -> pd.DataFrame:
    error = np.sqrt(np.maximum(variance, 0))
    half_width = critical_value(level) * error
    bounds = {"lower": estimate - half_width, "upper": estimate + half_width}
    return pd.DataFrame({"estimate": estimate, "std_error": error} | bounds, index=index)
