"""P-splines in mixed-model form.

A cubic B-spline with a second-difference penalty is the sum of an unpenalised straight line and a
penalised part. The coefficients of that part are independent random effects with one variance.
"""

from dataclasses import dataclass

import numpy as np

DEFAULT_BASIS = 10
_DEGREE = 3


def _knots(size: int) -> np.ndarray:
    return np.arange(-_DEGREE, size + 1) / (size - _DEGREE)


@dataclass(frozen=True)
class Spline:
    """A basis with equally spaced knots on [low, high]. Its straight line is `x - centre`.

    `wiggles`, of shape (B-spline, column), holds the B-spline coefficients of each penalised
    column.
    """

    low: float
    high: float
    centre: float
    wiggles: np.ndarray

    def columns(self, x: np.ndarray) -> np.ndarray:
        """The penalised columns, (column, *x.shape). They are linear beyond [low, high]."""
        from scipy.interpolate import BSpline

        curves = BSpline(_knots(len(self.wiggles)), self.wiggles, _DEGREE)
        unit = (x.ravel() - self.low) / (self.high - self.low)
        inside = np.clip(unit, 0.0, 1.0)
        values = curves(inside)
        beyond = np.flatnonzero(unit != inside)
        values[beyond] += curves(inside[beyond], nu=1) * (unit - inside)[beyond, None]
        return np.ascontiguousarray(values.T).reshape(-1, *x.shape)


def learn_spline(x: np.ndarray, weights: np.ndarray, size: int) -> Spline:
    """A basis of `size` B-splines for the values `x`, which have these working weights.

    Under the weights, the line and the penalised columns have mean zero and are orthogonal, which
    suits a posterior with diagonal covariance. The penalised columns are scaled so that, with
    coefficients of variance one, their expected squared deviation from a straight line averages one
    over the range.
    """
    from scipy.interpolate import BSpline

    low, high = float(x.min()), float(x.max())
    unit = (x - low) / (high - low)
    weights = weights / weights.sum()
    knots = _knots(size)
    basis = BSpline.design_matrix(unit, knots, _DEGREE, extrapolate=True)
    gram = (basis.T @ basis.multiply(weights[:, None])).toarray()

    # Evenly spaced B-spline coefficients give a straight line, so all matrices are size × size.
    centre = float(weights @ unit)
    line = np.column_stack([np.ones(size), knots[2:-2] - centre])
    wiggles = np.linalg.pinv(np.diff(np.eye(size), n=2, axis=0))
    overlap = (line.T @ gram @ wiggles) / np.diag(line.T @ gram @ line)[:, None]
    wiggles = wiggles - line @ overlap
    wiggles = wiggles @ np.linalg.eigh(wiggles.T @ gram @ wiggles).eigenvectors[:, ::-1]
    wiggles *= np.sign(wiggles[np.abs(wiggles).argmax(axis=0), np.arange(size - 2)])

    grid = np.linspace(0.0, 1.0, 201)
    drawn = BSpline(knots, wiggles, _DEGREE)(grid)
    straight = np.vander(grid, 2)
    bends = drawn - straight @ np.linalg.lstsq(straight, drawn)[0]
    wiggles /= np.sqrt(np.square(bends).sum(axis=1).mean())
    return Spline(low, high, low + centre * (high - low), wiggles)
