"""One pass over the observed cells: the fit's totals, and a sample for its information matrix."""

from typing import NamedTuple

import jax
import numpy as np

from lsrem_jax.results.surface import Surface, Where
from lsrem_jax.runtime import driver

#: Past this many cells, the information is summed over a weighted sample of about this size.
MOST_CELLS = 400_000


class Totals(NamedTuple):
    """Sums at the posterior mean rates, and cells with their Fisher weights.

    `busy_pearson` gives less weight to cells with a rate below one. They hold almost no evidence
    on the variance, and would drown that of the others in a sparse network. `busy_freedom` is its
    expectation, once the fit has absorbed its share.
    """

    log_likelihood: float
    pearson: float
    busy_pearson: float
    busy_freedom: float
    latent_variance: float
    where: Where
    weight: np.ndarray


def totals(surface: Surface) -> Totals:
    """Cells are kept with probability min(1, weight / threshold), which is unbiased.

    Most cells of a large network weigh next to nothing, so the sample loses very little.
    """
    rng, count = np.random.default_rng(0), surface.responses.count
    sums, threshold = np.zeros(6), 0.0
    kept: list[list[np.ndarray]] = []
    for tile in surface.tiles():
        cells, counted = tile.cells, tile.counted
        squares = (tile.response - cells.rate) ** 2 / np.maximum(cells.variance, 1e-300)
        busy = np.clip(cells.rate, 0, 1)
        unabsorbed = np.maximum(1 - cells.weight * cells.eta_variance, 0)
        terms = cells.likelihood, cells.latent, cells.latent**2
        terms += squares, busy * squares, busy * unabsorbed
        sums += [x.sum(where=counted) for x in terms]
        priority = cells.weight / (1 - rng.random(counted.shape))
        chosen = np.nonzero(counted & (priority > threshold))
        where = (
            index.ravel()[at].astype(np.int32) for index, at in zip(tile.where, chosen, strict=True)
        )
        kept.append([*where, cells.weight[chosen], priority[chosen]])
        if sum(len(part[0]) for part in kept) > 2 * MOST_CELLS:
            merged = [np.concatenate(column) for column in zip(*kept, strict=True)]
            threshold = np.partition(merged[-1], -MOST_CELLS)[-MOST_CELLS]
            kept = [[column[merged[-1] > threshold] for column in merged]]
    interval, sender, receiver, weight, _ = (np.concatenate(x) for x in zip(*kept, strict=True))

    family, tally = surface.problem.options.family, surface.responses.tally()
    with driver.engine_context():
        normaliser = jax.jit(type(family).normaliser)(family, tally, surface.log_dispersion)
    likelihood = sums[0] + float(normaliser) + (surface.timing[0] if surface.timing else 0)
    spread = max(sums[2] / count - (sums[1] / count) ** 2, 0)
    sample = (interval, sender, receiver), np.maximum(weight, threshold)
    return Totals(likelihood, sums[3], sums[4], sums[5], spread, *sample)
