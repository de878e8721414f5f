"""Warnings that a change in the overall rate is confounded with the size of the map.

If no effect can shift all log-rates over time, the model can raise all rates only by bringing all
nodes closer.
"""

import numpy as np

from lsrem_jax.effects.blocks import Block
from lsrem_jax.results.analysis import Analysis

#: The terms can represent a linear trend in time if they explain this share of its variance.
_EXPLAINED = 0.9
_CAUSE = (
    "The effects have no level that varies in time, so the map must shrink to explain a rise in "
    "all rates, and swell to explain a fall."
)
_REMEDY = "Add 'interval' or 's(time)' to the effects."


def possible_confounding(analysis: Analysis) -> list[str]:
    """A warning, in a list, if the model cannot tell a change of all rates from movement."""
    if not _lacks_level(analysis):
        return []
    return [f"{_CAUSE} A change in distances may be no more than that. {_REMEDY}"]


def evident_confounding(analysis: Analysis) -> list[str]:
    """A warning, in a list, if the residuals also show such a change, by a score test.

    The test ignores that the map absorbs part of the change, so it is conservative.
    """
    if not _lacks_level(analysis):
        return []
    (score, information), time = analysis.totals.by_interval, _centred_time(analysis)
    information = np.maximum(information, 1e-300) * max(analysis.pearson_ratio, 1)
    time = time - np.average(time, weights=information)
    trend = (time @ score) ** 2 / max(time**2 @ information, 1e-300)
    levels = (score**2 / information).sum() - len(score)
    if trend < 9 and levels < 4 * np.sqrt(2 * len(score)):
        return []
    return [f"{_CAUSE} These data have such a change, which is drawn as movement. {_REMEDY}"]


def _lacks_level(analysis: Analysis) -> bool:
    """Whether the map can move, while no terms can form a linear trend in time."""
    problem, time = analysis.problem, _centred_time(analysis)
    if len(time) < 2 or not analysis.outcome.step_cov.any():
        return False
    if any(_has_levels_in_time(block, time) for block in problem.blocks):
        return False
    arrays = [x.columns for x in problem.blocks if x.factor is None]
    arrays = [x for x in arrays if isinstance(x, np.ndarray) and x.shape[1] > 1]
    # Columns of time alone, and those of time with either the sender or the receiver.
    for others in (2, 3):
        if chosen := [x for x in arrays if x.shape[others] == 1]:
            shape = np.broadcast_shapes(*(x.shape[1:] for x in chosen))
            columns = np.concatenate([np.broadcast_to(x, (len(x), *shape)) for x in chosen])
            columns = (columns - columns.mean(1, keepdims=True)).reshape(len(columns), -1).T
            target = np.broadcast_to(time[:, None, None], shape).ravel()
            left = target - columns @ np.linalg.lstsq(columns, target)[0]
            if left @ left < (1 - _EXPLAINED) * (target @ target):
                return False
    return True


def _has_levels_in_time(block: Block, time: np.ndarray) -> bool:
    """Whether it is a random term whose levels each belong to about one time."""
    if not isinstance(block.index, np.ndarray) or len(block.index) == 1 or block.factor is not None:
        return False
    index, target = (x.ravel() for x in np.broadcast_arrays(block.index, time[:, None, None]))
    means = np.bincount(index, target) / np.maximum(np.bincount(index), 1)
    return bool(means[index] @ target >= _EXPLAINED * (target @ target))


def _centred_time(analysis: Analysis) -> np.ndarray:
    starts = np.asarray(analysis.problem.network.edges[:-1], float)
    return starts - starts.mean()
