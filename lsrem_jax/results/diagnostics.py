"""Residuals, scores of single cells, and simulation from a fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lsrem_jax.common.memory import require_memory
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.errors import InputError
from lsrem_jax.network.cells import Entries
from lsrem_jax.network.network import Network
from lsrem_jax.problem.options import whole_number
from lsrem_jax.results.surface import Surface, Tile


def generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number("seed", seed, 0))


def residuals_at(
    surface: Surface, kind: str, where: tuple[np.ndarray, ...], rng: np.random.Generator
) -> np.ndarray:
    """In the cells listed as (interval, sender, receiver); NaN in those that are not observed."""
    cells = Cells(where[1], where[2], where[0])
    return surface.at(residuals(surface, kind, rng), cells, fill=np.nan)[:, 0]


def residuals(
    surface: Surface, kind: str, rng: np.random.Generator
) -> Callable[[Tile], np.ndarray]:
    family, dispersion = (
        surface.problem.options.family,
        float(np.exp(surface.outcome.log_dispersion)),
    )

    def studentised(tile: Tile) -> np.ndarray:
        cells = tile.moments
        leverage = np.clip(cells.weight * cells.eta_variance, 0, 0.9)
        return (tile.response - cells.rate) / np.sqrt(
            np.maximum(cells.variance, 1e-300) * (1 - leverage)
        )

    def deviance(tile: Tile) -> np.ndarray:
        y, rate = _safe(tile)
        lost = _log_density(family, y, np.where(y == 0, 1e-300, y), tile.trials, dispersion)
        lost -= _log_density(family, y, rate, tile.trials, dispersion)
        return np.sign(y - rate) * np.sqrt(2 * np.maximum(lost, 0))

    def quantile(tile: Tile) -> np.ndarray:
        unit = _unit(family, dispersion)
        y, rate = (x / unit for x in _safe(tile))
        law = family.distribution(rate, tile.trials, dispersion / unit)
        below, above = law.cdf(y), law.sf(y)
        if hasattr(law, "pmf"):
            share = rng.random(y.shape) * law.pmf(np.floor(y))
            below, above = below - share, above + share
        # Each tail is taken from its own side, where it keeps its precision.
        tail = special.ndtri(np.maximum(np.minimum(below, above), 1e-300))
        return np.where(below < above, tail, -tail)

    kinds = {
        "studentised": studentised,
        "studentized": studentised,
        "deviance": deviance,
        "quantile": quantile,
    }
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"Unknown residual {kind!r}. Choose studentised, deviance or quantile.")
    return lambda tile: np.where(tile.observed, kinds[kind](tile), np.nan)


def log_densities(surface: Surface, network: Network) -> np.ndarray:
    """Of `network`'s values, under the fitted rates."""
    if not isinstance(network, Network):
        raise InputError(f"log_densities takes a Network, not {type(network).__name__}.")
    if any(
        getattr(network, x) != getattr(surface.network, x) for x in ("shape", "nodes", "directed")
    ):
        raise InputError("The network to score must have the fit's nodes, intervals and direction.")
    family, dispersion = (
        surface.problem.options.family,
        float(np.exp(surface.outcome.log_dispersion)),
    )
    if family.support == "nonnegative":
        dispersion = 1.0

    remedy = "Compare models with select"
    require_memory(16 * np.prod(network.shape, dtype=float), "a score for every cell", remedy)
    values = network.dense()

    def value(tile: Tile) -> np.ndarray:
        y = values[:, tile.spot.cells.sender, tile.spot.cells.receiver].T
        rate = (
            tile.moments.rate
            if family.link == "identity"
            else np.maximum(tile.moments.rate, 1e-300)
        )
        return _log_density(family, y, rate, tile.trials, dispersion)

    return surface.gather(value)


def simulate(surface: Surface, rng: np.random.Generator) -> Network:
    family, dispersion = (
        surface.problem.options.family,
        float(np.exp(surface.outcome.log_dispersion)),
    )
    found, unit = [], _unit(family, dispersion)
    for tile in surface.tiles(Cells(*surface.network.pairs())):
        at = np.nonzero(tile.observed)
        law = family.distribution(_safe(tile)[1][at] / unit, tile.trials[at], dispersion / unit)
        value = unit * np.asarray(law.rvs(random_state=rng), float).reshape(-1)
        where = at[1].astype(np.int32), *(end[at[0]] for end in tile.spot.cells[:2])
        found.append([column[value != 0] for column in (*where, value)])
    columns = list(map(np.concatenate, zip(*found, strict=True)))
    order = np.argsort(columns[0], kind="stable")
    return with_cells(surface.network, Entries(*(column[order] for column in columns)))


def with_cells(network: Network, cells: Entries) -> Network:
    """The same network with other values, and so without event times."""
    return replace(network, cells=cells, _log=None, notes=())


def check(surface: Surface, draws: int, rng: np.random.Generator) -> pd.DataFrame:
    responses = surface.problem.responses

    def statistics(interval: Any, sender: Any, receiver: Any) -> dict[str, float]:
        intervals, nodes, _ = surface.network.shape
        interval = interval.astype(np.int64) * nodes
        degrees = np.bincount(
            np.concatenate([interval + sender, interval + receiver]), minlength=intervals * nodes
        )
        per_node = degrees.reshape(intervals, nodes).mean(0)
        found = {
            "share of zeros": 1 - len(sender) / responses.count,
            "mean degree": degrees.mean(),
            "spread of degrees": per_node.std(),
            "largest degree": degrees.max(),
        }
        if surface.network.directed:
            forth, back = (
                (interval + sender) * nodes + receiver,
                (interval + receiver) * nodes + sender,
            )
            found["share of ties returned"] = np.isin(forth, back).sum() / max(len(forth), 1)
        return found

    observed = pd.Series(statistics(*responses.where))
    simulated = pd.DataFrame([statistics(*simulate(surface, rng).cells[:3]) for _ in range(draws)])
    tail = np.minimum((simulated >= observed).sum(), (simulated <= observed).sum())
    table = {"observed": observed, "simulated": simulated.mean()}
    table |= {"lower": simulated.quantile(0.025), "upper": simulated.quantile(0.975)}
    return pd.DataFrame(table | {"p_value": np.minimum(2 * (tail + 1) / (draws + 1), 1)})


def _unit(family: Any, dispersion: float) -> float:
    """A quasi-likelihood borrows a law of counts, and none varies less than the Poisson."""
    return min(dispersion, 1.0) if family.support == "nonnegative" else 1.0


def _safe(tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """Responses and rates that every family accepts, also in the cells that do not count."""
    rate = np.where(tile.observed, tile.moments.rate, 1)
    return np.where(tile.observed, tile.response, 1), np.where(rate == 0, 1e-300, rate)


def _log_density(
    family: Any, y: np.ndarray, mean: np.ndarray, trials: np.ndarray, dispersion: float
) -> np.ndarray:
    if family.support == "nonnegative":
        return -special.kl_div(y, mean) / dispersion
    law = family.distribution(mean, trials, dispersion)
    return law.logpmf(y) if hasattr(law, "logpmf") else law.logpdf(y)
