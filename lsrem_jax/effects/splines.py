"""P-splines in mixed-model form.

A cubic B-spline with a second-difference penalty is a straight line, which the penalty leaves
alone, plus a wiggle whose coefficients are independent with one variance.
"""

from dataclasses import dataclass

import numpy as np

DEFAULT_BASIS = 10
_DEGREE = 3


def _knots(size: int) -> np.ndarray:
    return np.arange(-_DEGREE, size + 1) / (size - _DEGREE)


@dataclass(frozen=True)
class Spline:
    """Equally spaced knots on [low, high]; the line is `x - centre`.

    `wiggles` (B-spline, column) holds the B-spline coefficients of each penalised column.
    """

    low: float
    high: float
    centre: float
    wiggles: np.ndarray

    def columns(self, x: np.ndarray) -> np.ndarray:
        """The penalised columns, (column, *x.shape); straight beyond the range."""
        from scipy.interpolate import BSpline

        curves = BSpline(_knots(len(self.wiggles)), self.wiggles, _DEGREE)
        unit = (x.ravel() - self.low) / (self.high - self.low)
        inside = np.clip(unit, 0.0, 1.0)
        values = curves(inside)
        beyond = np.flatnonzero(unit != inside)
        values[beyond] += curves(inside[beyond], nu=1) * (unit - inside)[beyond, None]
        return np.ascontiguousarray(values.T).reshape(-1, *x.shape)


def learn_spline(x: np.ndarray, weights: np.ndarray, size: int) -> Spline:
    """A spline of `size` B-splines for the values `x`, which have these working weights.

    Under the weights the line and every wiggle sum to zero and are all orthogonal, which suits
    a diagonal posterior. With unit variance, the wiggle's mean square over the range is one.
    """
    from scipy.interpolate import BSpline

    low, high = float(x.min()), float(x.max())
    unit = (x - low) / (high - low)
    weights = weights / weights.sum()
    knots = _knots(size)
    basis = BSpline.design_matrix(unit, knots, _DEGREE, extrapolate=True)
    gram = (basis.T @ basis.multiply(weights[:, None])).toarray()

    # Coefficients that rise evenly draw a straight line, so all the algebra is size × size.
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
