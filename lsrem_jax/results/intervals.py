"""From moments to intervals."""

import numbers
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lsrem_jax.errors import InputError
from lsrem_jax.results.surface import Surface, Tile


def critical_value(level: Any) -> float:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise InputError(f"level must lie between 0 and 1, as in 0.95, not {level!r}.")
    return NormalDist().inv_cdf(0.5 + float(level) / 2)


def skewed_quantile(mean: Any, variance: Any, third_cumulant: Any, z: float) -> np.ndarray:
    """The quantile of the shifted gamma law with these cumulants (Wilson–Hilferty).

    A squared distance cannot fall below zero, so near nodes have a very lopsided log-rate.
    """
    deviation = np.sqrt(np.maximum(variance, 1e-100))
    skew = np.clip(third_cumulant / deviation**3, -2.9, 2.9)
    skew = np.where(np.abs(skew) < 1e-6, 1e-6, skew)
    cube = np.maximum(1 + skew * z / 6 - skew**2 / 36, 0) ** 3
    return mean + deviation * 2 / skew * (cube - 1)


def rate_bounds(
    surface: Surface, level: float, start: int = 0, stop: int | None = None, extra: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """`extra(where)` is more variance of the linear predictor."""
    z, link = critical_value(level), surface.problem.options.family.link

    def bound(tile: Tile, z: float) -> np.ndarray:
        cells = tile.cells
        variance = cells.eta_variance + (0 if extra is None else extra(tile.where))
        eta = skewed_quantile(cells.eta, variance, cells.eta_third_cumulant, z)
        if link == "logit":
            return tile.trials * special.expit(eta)
        return np.exp(np.minimum(eta, 700)) if link == "log" else eta

    lower, upper = (
        surface.gather(lambda tile, z=sign * z: bound(tile, z), start, stop) for sign in (-1, 1)
    )
    return lower, upper


def normal_table(
    estimate: np.ndarray, variance: np.ndarray, index: pd.Index, level: float = 0.95
) -> pd.DataFrame:
    error = np.sqrt(np.maximum(variance, 0))
    reach = critical_value(level) * error
    columns = {
        "estimate": estimate,
        "std_error": error,
        "lower": estimate - reach,
        "upper": estimate + reach,
    }
    return pd.DataFrame(columns, index=index)
