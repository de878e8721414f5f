"""Dependence between the counts of a pair's two directions, beyond what their rates explain.

In a mail log one message often gets exactly one answer. Correlated rates cannot reproduce that,
since two independent small counts still differ by chance. So if the model correlates the two
directions, a simulation draws a share of the pairs' intervals at the same quantile in both. This
leaves the distribution of each single cell unchanged. The share is therefore estimated after the
fit, and used only to simulate.
"""

from typing import Any

import numpy as np

from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.problem.tabulation import PairIndex
from lsrem_jax.results.fitted_values import FittedValues

_MOST_CELLS = 60_000


def coupled_share(fitted: FittedValues) -> float:
    """The share at which simulations match the data's mean of √|y_ij − y_ji|."""
    problem, network, rng = fitted.problem, fitted.network, np.random.default_rng(0)
    family, dispersion = problem.options.family, np.exp(fitted.outcome.log_dispersion)
    if fitted.outcome.drift is None or not fitted.outcome.drift.passing:
        return 0.0
    if family.support not in ("count", "binary", "trials"):
        return 0.0
    met = PairIndex.of_cells(*np.sort(problem.responses.met[0].ends, 0), network=network)[0]
    rows = rng.permutation(len(met))[: max(_MOST_CELLS // network.shape[0], 1)]
    ends, sums = [end[rows] for end in met.ends], np.zeros(3)
    for both in zip(fitted.tiles(Cells(*ends)), fitted.tiles(Cells(*ends[::-1])), strict=True):
        at = both[0].observed & both[1].observed
        levels = rng.random((2, at.sum()))
        forth, (apart, together) = (
            quantile(family, x.rate_if_present[at], x.trials[at], dispersion, level)
            for x, level in zip(both, (levels[1], levels), strict=True)
        )
        gaps = both[0].response[at] - both[1].response[at], forth - apart, forth - together
        sums += np.sqrt(np.abs(gaps)) @ both[0].presence[at]
    observed, independent, least = sums
    return float(np.clip((independent - observed) / max(independent - least, 1e-9), 0, 1))


def coupled(levels: np.ndarray, others: np.ndarray, share: float, rng: np.random.Generator) -> Any:
    """Replace each of these uniform draws by that in `others`, with probability `share`."""
    return np.where(rng.random(levels.shape, np.float32) < share, others, levels)


def quantile(family: Any, rate: Any, trials: Any, dispersion: Any, level: np.ndarray) -> np.ndarray:
    """The quantiles of counts. Most are zero, and those are found without inverting the cdf."""
    rate, trials, level = np.broadcast_arrays(np.maximum(rate, 1e-300), trials, level)
    some, found = (
        level > family.distribution(rate, trials, dispersion).pmf(0),
        np.zeros(level.shape),
    )
    found[some] = family.distribution(rate[some], trials[some], dispersion).ppf(level[some])
    return found
