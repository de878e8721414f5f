"""`select`: compare models by cross-validation on held-out cells, with cAIC beside it."""

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.memory import require_memory
from lsrem_jax.errors import ConvergenceWarning, InputError
from lsrem_jax.fitting.batch import fit_batch, options_of
from lsrem_jax.fitting.progress import progress_bar
from lsrem_jax.fitting.single import fit as fit_one
from lsrem_jax.network.network import Network
from lsrem_jax.problem.options import whole_number
from lsrem_jax.results.fit import Fit, Unfitted

#: A model must beat a simpler one by this many standard errors, and this many nats in all.
_MARGIN = 2.0


def select(
    network: Network, *, folds: int = 5, seed: int = 0, progress: bool = False, **options: Any
) -> pd.DataFrame:
    """Fit every combination of the options that are given as lists, and rank them.

    Each observed cell is held out once. The first row is the simplest model whose score is within
    two standard errors of the highest; the others follow by score.

    >>> select(net, dim=[1, 2, 3], walk=["static", "spherical"])  # doctest: +SKIP

    Returns:
        A column per varied option; `score`, the mean log-likelihood of a held-out cell;
        `score_se`, the standard error of its difference from the highest; `caic`; `edf`, the
        effective degrees of freedom; and whether all of the row's fits `converged`.
    """
    varied = {
        k: list(v)
        for k, v in options.items()
        if k != "covariates" and isinstance(v, list | tuple | range)
    }
    if empty := [name for name, values in varied.items() if not values]:
        raise InputError(f"The list for {empty[0]} is empty.")
    choices = [
        dict(zip(varied, values, strict=True)) for values in itertools.product(*varied.values())
    ]
    _check([options | choice for choice in choices], network)
    fold = _deal(network, whole_number("folds", folds, 2), whole_number("seed", seed, 0))
    # The full network gets a mask too, so that it shares the folds' compiled program.
    networks = [network.with_observed(fold != number) for number in range(folds + 1)]

    rows, scores = [], []
    with progress_bar(progress, "Comparing", len(choices)) as report, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for choice in choices:
            *trained, full = _fit_all(networks, options | choice)
            scores.append(
                np.concatenate([_held_out(f, network, fold == i) for i, f in enumerate(trained)])
            )
            rows.append(
                {name: _label(value) for name, value in choice.items()}
                | {"caic": full.caic, "edf": full.degrees_of_freedom}
                | {"converged": all(f.converged for f in (*trained, full))}
                | {"size": (full.positions.shape[2], len(full.variances), full.degrees_of_freedom)}
            )
            report(len(rows))
    table = _ranked(pd.DataFrame(rows), np.array(scores), len(varied))
    if not all(table["converged"]):
        warnings.warn(
            "Some fits did not converge: see `converged`.", ConvergenceWarning, stacklevel=2
        )
    return table


def _check(candidates: list[dict[str, Any]], network: Network) -> None:
    """Refuse a bad candidate before any is fitted."""
    kinds = set()
    for candidate in candidates:
        own = {k: v for k, v in candidate.items() if k not in ("effects", "covariates", "starts")}
        chosen = options_of(own)
        chosen.check(network)
        support = chosen.family.support
        kinds.add({"positive": "real", "binary": "count", "trials": "count"}.get(support, support))
    if len(kinds) > 1:
        raise InputError(
            "These families' scores are not on one scale. Compare count families with each other, "
            "and Gaussian with Gamma; quasi-Poisson has no likelihood to compare with either."
        )


def _deal(network: Network, folds: int, seed: int) -> np.ndarray:
    """Each cell's fold; −1 where it is not observed."""
    size = float(np.prod(network.shape, dtype=float))
    require_memory(
        (40 + 2 * folds) * size, "cross-validation", "Compare fits by their caic instead"
    )
    counted = network.at_risk() if network.directed else np.triu(network.at_risk(), 1)
    if counted.sum() < 2 * folds:
        raise InputError(f"{counted.sum()} observed cells are too few for {folds} folds.")
    fold = np.full(network.shape, -1, np.int32)
    fold[counted] = np.random.default_rng(seed).permutation(counted.sum()) % folds
    return fold if network.directed else np.maximum(fold, fold.swapaxes(1, 2))


def _fit_all(networks: list[Network], options: dict[str, Any]) -> list[Fit]:
    if options.get("starts", 1) != 1:
        return [fit_one(network, **options) for network in networks]
    fits = fit_batch(networks, **{k: v for k, v in options.items() if k != "starts"})
    if refused := [fit for fit in fits if isinstance(fit, Unfitted)]:
        raise InputError(f"A fold cannot be fitted; try more folds. {refused[0].message}")
    return fits


def _held_out(fit: Fit, network: Network, held: np.ndarray) -> np.ndarray:
    return fit.log_densities(network)[held if network.directed else np.triu(held, 1)]


def _label(value: Any) -> Any:
    if isinstance(value, str | int | float):
        return value
    return getattr(value, "__name__", None) or str(value)


def _ranked(table: pd.DataFrame, scores: np.ndarray, column: int) -> pd.DataFrame:
    cells, means = scores.shape[1], scores.mean(1)
    possible = np.isfinite(means)
    if not possible.any():
        raise InputError("Every model finds some held-out cell impossible. Try another family.")
    means[~possible] = -np.inf
    losses = scores[np.argmax(means)] - np.where(possible[:, None], scores, 0)
    errors = np.where(possible, losses.std(1) / np.sqrt(cells), np.inf)
    table.insert(column, "score", means)
    table.insert(column + 1, "score_se", errors)
    close = np.flatnonzero(possible & (losses.mean(1) <= _MARGIN * np.maximum(errors, 1 / cells)))
    sizes = table.pop("size").tolist()
    best = min(close.tolist(), key=lambda row: sizes[row])
    order = [best, *(row for row in np.argsort(-means, kind="stable") if row != best)]
    return table.iloc[order].reset_index(drop=True)
