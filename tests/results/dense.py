"""The joint normal approximation with whole matrices, from a saved file read by NumPy alone."""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy import linalg


def stored(fit, folder):
    """The arrays under `estimate/` in the fit's file."""
    fit.save(folder / "dense.lsrem")
    with np.load(folder / "dense.lsrem") as file:
        names = [name for name in file if name.startswith("estimate/")]
        return {name.removeprefix("estimate/"): file[name] for name in names}


def joint_cov(arrays):
    """The method's own covariance of the positions, as (n, pd, pd)."""
    cov = arrays["position_cov"]
    return cov if cov.ndim == 3 else np.array([linalg.block_diag(*blocks) for blocks in cov])


def counted_cells(network):
    return np.nonzero(network.at_risk() if network.directed else np.triu(network.at_risk()))


def approximation(fit, arrays, design=None, precision=(0.0,)):
    """For the squared distance. `design` has a row per counted cell, and `precision` its prior."""
    mean, own = arrays["position_mean"], joint_cov(arrays)
    intervals, nodes, dim = mean.shape
    cells, size = counted_cells(fit.network), nodes * dim
    rate = fit.rates()[cells]
    weight = rate / (1 + rate * fit.dispersion * (fit.summary().facts["family"] == "negbin"))
    design = np.ones((len(rate), 1)) if design is None else design

    slopes, information = np.zeros((len(rate), intervals, size)), np.zeros((intervals, size, size))
    for row, (k, i, j) in enumerate(zip(*cells, strict=True)):
        to_gap = np.kron(np.eye(nodes)[i] - np.eye(nodes)[j], np.eye(dim))
        gap = to_gap @ mean[k].ravel()
        slopes[row, k] = -2 * gap @ to_gap
        square = np.outer(gap, gap) + to_gap @ own[k] @ to_gap.T
        information[k] += 4 * weight[row] * to_gap.T @ square @ to_gap
    information = linalg.block_diag(*information)

    steps = 1 + np.minimum.outer(np.arange(intervals), np.arange(intervals))
    first = arrays["spread"] * np.eye(size)
    step_cov = np.diag(arrays["step_cov"]) * arrays["step_factor"]
    prior = np.kron(steps, step_cov) + np.kron(np.ones_like(steps), first)
    on_positions = np.linalg.inv(prior) + information
    on_effects = design.T * weight @ design
    on_effects += precision if np.ndim(precision) == 2 else np.diag(precision)
    cross = design.T * weight @ slopes.reshape(len(rate), -1)
    return SimpleNamespace(
        mean=mean,
        rotation=arrays["rotation"],
        information=information,
        on_effects=on_effects,
        precision=precision,
        given_effects=np.linalg.inv(on_positions),
        joint=np.linalg.inv(np.block([[on_effects, cross], [cross.T, on_positions]])),
    )


def projector(points):
    """Takes the common shifts and rotations out of a small change to these (p, d) positions."""
    nodes, dim = points.shape
    motions = [np.tile(axis, nodes) for axis in np.eye(dim)]
    for a, b in itertools.combinations(range(dim), 2):
        turn = np.zeros_like(points)
        turn[:, a], turn[:, b] = -points[:, b], points[:, a]
        motions.append(turn.ravel())
    motions = np.column_stack(motions)
    return np.eye(nodes * dim) - motions @ np.linalg.pinv(motions)


def identified(fit, approximation):
    """The covariance of whole paths on the axes of `fit.positions`, as (n, p, d, n, p, d)."""
    turn = np.kron(np.eye(len(fit.nodes)), approximation.rotation.T)
    change = linalg.block_diag(*(projector(points) @ turn for points in fit.positions))
    return (change @ approximation.given_effects @ change.T).reshape(2 * fit.positions.shape)


def sample(mean, cov, count, seed=0):
    """Draws in the shape of `mean`."""
    flat = np.random.default_rng(seed).multivariate_normal(mean.ravel(), cov, count, method="eigh")
    return flat.reshape(count, *mean.shape)
