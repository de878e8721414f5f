"""`select`: compare models by cross-validation on held-out cells, and by conditional AIC."""

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.errors import ConvergenceWarning, InputError
from lsrem_jax.fitting.batch import options_of
from lsrem_jax.fitting.progress import progress_bar
from lsrem_jax.fitting.single import fit as fit_one
from lsrem_jax.network.bypair import stays_lazy
from lsrem_jax.network.network import Network
from lsrem_jax.network.reshaping import observed_only
from lsrem_jax.problem.options import whole_number
from lsrem_jax.results.diagnostics import log_density_of
from lsrem_jax.results.fit import Fit
from lsrem_jax.results.totals import estimated, weighted_pairs

#: To be ranked above a simpler model, a model must score higher by this many standard errors, and
#: by this much in the total held-out log-likelihood.
_MARGIN = 2.0
_NOT_OPTIONS = ("effects", "covariates", "starts", "start", "fixed")


def select(
    network: Network, *, folds: int = 5, seed: int = 0, progress: bool = False, **options: Any
) -> pd.DataFrame:
    """Compare models by cross-validation: fit every combination of the options given as lists.

    The observed cells (a cell is one pair in one interval) are split at random into folds. Each
    model is fitted once without each fold, and scored on the cells that it did not see. It is also
    fitted to all cells, so it takes `folds + 1` fits.

    A fold's fit uses nothing from its held-out cells, not even in its starting values or history
    statistics. But `start` and `covariates` are used as you give them, so they must not be derived
    from these counts.

    >>> select(net, dim=[1, 2, 3], walk=["static", "spherical", "smooth"])  # doctest: +SKIP

    Args:
        network: The data, as in `fit`.
        folds: The number of folds, at least two.
        seed: The random seed for the split into folds.
        progress: Show a progress bar on standard error.
        options: Keywords of `fit`. Any that is a list, a tuple or a range is varied, except
            `covariates` and `fixed`. So one model's list of terms goes inside another list. The
            families must all be for counts, or all for continuous values; "quasipoisson" can be
            compared only with itself.

    Returns:
        A table with a row for each model. The first row is the recommended one: the simplest model
            whose score is within two standard errors of the highest. Simplest means fewest
            dimensions, then fewest variances, then lowest `edf`. The other rows follow by falling
            score. There is a column for each varied option, and these:

        score: The mean log-likelihood of a held-out cell. Higher is better.
        score_se: The standard error of the difference between this score and the highest.
        caic: The conditional AIC of the fit to all cells. Lower is better.
        edf: The effective degrees of freedom of that fit.
        converged: Whether all of the model's fits converged.

    Raises:
        InputError: If a model is invalid, or if a fold cannot be fitted.

    Warns:
        ConvergenceWarning: If any fit did not converge.
    """
    varied = {
        k: list(v)
        for k, v in options.items()
        if k not in ("covariates", "fixed") and isinstance(v, list | tuple | range)
    }
    if empty := [name for name, values in varied.items() if not values]:
        raise InputError(f"The list for {empty[0]} is empty.")
    choices = [
        dict(zip(varied, values, strict=True)) for values in itertools.product(*varied.values())
    ]
    _check([options | choice for choice in choices], network)
    networks = _folds(network, whole_number("folds", folds, 2), whole_number("seed", seed, 0))

    rows, scores, cells = [], [], None
    with progress_bar(progress, "Comparing", len(choices)) as report, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for choice in choices:
            *trained, full = _fit_all(networks, options | choice)
            problem = full._analysis.problem
            cells = cells or (*weighted_pairs(problem, seed), estimated(problem))
            scores.append(_held_out(full, trained, *cells))
            rows.append(
                {name: _label(value) for name, value in choice.items()}
                | {"caic": full.caic, "edf": full.degrees_of_freedom}
                | {"converged": all(f.converged for f in (*trained, full))}
                | {"size": (full.positions.shape[2], len(full.variances), full.degrees_of_freedom)}
            )
            report(len(rows))
    table = _ranked(pd.DataFrame(rows), np.array(scores), len(varied), network.count_at_risk())
    if not all(table["converged"]):
        warnings.warn(
            "Some fits did not converge: see `converged`.", ConvergenceWarning, stacklevel=2
        )
    return table


def _check(candidates: list[dict[str, Any]], network: Network) -> None:
    """Raise an `InputError` for an invalid candidate, before any is fitted."""
    kinds = set()
    for candidate in candidates:
        own = {k: v for k, v in candidate.items() if k not in _NOT_OPTIONS}
        chosen = options_of(own)
        chosen.check(network)
        support = chosen.family.support
        kinds.add({"positive": "real", "binary": "count", "trials": "count"}.get(support, support))
    if len(kinds) > 1:
        raise InputError(
            "These families' scores are not on one scale. Compare count families with each other, "
            "and Gaussian with Gamma; quasi-Poisson has no likelihood to compare with either."
        )


def _folds(network: Network, folds: int, seed: int) -> list[Network]:
    """The network with each fold held out in turn, followed by the whole network.

    A fold's values are erased as well as masked, so that no part of a fit can read them. A small
    whole network gets a mask too, so that all the fits share one compiled program.
    """
    count = network.count_at_risk()
    if count < 2 * folds:
        raise InputError(f"{count} observed cells are too few for {folds} folds.")
    if stays_lazy(network.shape):
        masked = [network.with_held_out(folds, k, seed) for k in range(folds)]
        return [*map(observed_only, masked), network]
    counted = network.at_risk() if network.directed else np.triu(network.at_risk(), 1)
    fold = np.full(network.shape, -1, np.int32)
    fold[counted] = np.random.default_rng(seed).permutation(counted.sum()) % folds
    fold = fold if network.directed else np.maximum(fold, fold.swapaxes(1, 2))
    *masked, whole = (network.with_observed(fold != number) for number in range(folds + 1))
    return [*map(observed_only, masked), whole]


def _fit_all(networks: list[Network], options: dict[str, Any]) -> list[Fit]:
    """Fit each of `_folds`. No fold takes its start or its dimension from the fit to all cells."""
    full = fit_one(networks[-1], **options)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Separation")
            fits = [fit_one(network, **options) for network in networks[:-1]]
    except InputError as error:
        raise InputError(f"A fold cannot be fitted; try more folds. {error}") from error
    return [*fits, full]


def _held_out(
    full: Fit, trained: list[Fit], pairs: Cells, weight: np.ndarray, by_pair: bool
) -> np.ndarray:
    """The log-likelihood of each observed cell, under the fit from which it was held out.

    With `by_pair`, the result is instead each pair's sum over intervals, times its sampling weight.
    """
    whole, found = full._analysis.fitted, []
    for rows, spot in whole.subsets(pairs):
        values = whole.values(spot.cells)
        observed, scores = np.broadcast_to(whole.known(spot)[2], values.shape), 0 * values
        for fitted in (fit._analysis.fitted for fit in trained):
            (tile,) = fitted.tiles(spot.cells)
            held = observed & ~tile.observed
            scores[held] = log_density_of(fitted, tile, values, held)
        found.append(weight[rows] * scores.sum(1) if by_pair else scores[observed])
    return np.concatenate(found)


def _label(value: Any) -> Any:
    if isinstance(value, str | int | float):
        return value
    return getattr(value, "__name__", None) or str(value)


def _ranked(table: pd.DataFrame, scores: np.ndarray, column: int, cells: int) -> pd.DataFrame:
    """Add `score` and `score_se` at position `column`, and put the recommended model first.

    `scores` has a row for each model, which sums to its log-likelihood over all held-out `cells`.
    """
    means = scores.sum(1) / cells
    possible = np.isfinite(means)
    if not possible.any():
        raise InputError(
            "Every model gives probability zero to some held-out cell. Try another family."
        )
    means[~possible] = -np.inf
    losses = scores[np.argmax(means)] - np.where(possible[:, None], scores, 0)
    errors = np.where(possible, losses.std(1) * np.sqrt(scores.shape[1]) / cells, np.inf)
    table.insert(column, "score", means)
    table.insert(column + 1, "score_se", errors)
    close = np.flatnonzero(
        possible & (losses.sum(1) / cells <= _MARGIN * np.maximum(errors, 1 / cells))
    )
    sizes = table.pop("size").tolist()
    best = min(close.tolist(), key=lambda row: sizes[row])
    order = [best, *(row for row in np.argsort(-means, kind="stable") if row != best)]
    return table.iloc[order].reset_index(drop=True)
