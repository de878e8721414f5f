"""`select`: compare models by cross-validation on held-out cells, with cAIC beside it."""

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

#: A model must beat a simpler one by this many standard errors, and this many nats in all.
_MARGIN = 2.0
_NOT_OPTIONS = ("effects", "covariates", "starts", "start", "fixed")


def select(
    network: Network, *, folds: int = 5, seed: int = 0, progress: bool = False, **options: Any
) -> pd.DataFrame:
    """Fit every combination of the options that are given as lists, and rank them.

    Each observed cell is held out once. The first row is the simplest model whose score is within
    two standard errors of the highest; the others follow by score.

    Each fold is fitted afresh, without the values of its held-out cells, which its history
    statistics do not count either. Your own `start` and `covariates` are used as they are, so
    they must not come from these counts.

    >>> select(net, dim=[1, 2, 3], walk=["static", "spherical", "smooth"])  # doctest: +SKIP

    Returns:
        A column per varied option; `score`, the mean log-likelihood of a held-out cell;
        `score_se`, the standard error of its difference from the highest; `caic`; `edf`, the
        effective degrees of freedom; and whether all of the row's fits `converged`.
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
    """Refuse a bad candidate before any is fitted."""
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
    """The network without each fold, and then whole. All have a mask, so they share a program.

    A fold's values are erased as well as masked, so that no part of a fit can read them.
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
    """A fold takes nothing from the fit to all cells: neither its start nor its dimension."""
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
    """The score of each observed cell, from the fit that did not see it, or each pair's sum."""
    whole, found = full._analysis.fitted, []
    for rows, spot in whole.spots(pairs):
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
    """`scores` are (model, part), and the parts add up to the score of all `cells`."""
    means = scores.sum(1) / cells
    possible = np.isfinite(means)
    if not possible.any():
        raise InputError("Every model finds some held-out cell impossible. Try another family.")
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
