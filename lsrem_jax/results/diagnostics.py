"""Residuals, log-likelihoods of single cells, simulation from a fit, and predictive checks."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lsrem_jax.common.memory import require_memory
from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.pairs.cellwise import with_absence
from lsrem_jax.errors import InputError
from lsrem_jax.network.cells import Entries
from lsrem_jax.network.network import Network
from lsrem_jax.problem.options import whole_number
from lsrem_jax.problem.tiling import pair_count
from lsrem_jax.results import replies
from lsrem_jax.results.fitted_values import SPARSE_REMEDY, FittedValues, Tile
from lsrem_jax.results.totals import estimated

#: A large fit is checked on about this many cells, or on two for each non-zero one if more.
CHECKED_CELLS = 4_000_000


def generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number("seed", seed, 0))


def residuals_at(
    fitted: FittedValues, kind: str, where: tuple[np.ndarray, ...], rng: np.random.Generator
) -> np.ndarray:
    """The residuals of the cells (interval, sender, receiver); NaN in those not observed."""
    cells = Cells(where[1], where[2], where[0])
    return fitted.at(residuals(fitted, kind, rng), cells, fill=np.nan)[:, 0]


def residuals(
    fitted: FittedValues, kind: str, rng: np.random.Generator
) -> Callable[[Tile], np.ndarray]:
    family, dispersion = _family(fitted)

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
        # The smaller tail probability is used, since one near 1 would lose its precision.
        tail = special.ndtri(np.maximum(np.minimum(below, above), 1e-300))
        return np.where(below < above, tail, -tail)

    kinds = {"studentised": studentised, "deviance": deviance, "quantile": quantile}
    kinds["studentized"] = studentised
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"Unknown residual {kind!r}. Choose studentised, deviance or quantile.")
    return lambda tile: np.where(tile.observed, kinds[kind](tile), np.nan)


def log_densities(fitted: FittedValues, network: Network) -> np.ndarray:
    """The log-likelihood of each of `network`'s cells, under the fitted rates."""
    if not isinstance(network, Network):
        raise InputError(f"log_densities takes a Network, not {type(network).__name__}.")
    if any(
        getattr(network, x) != getattr(fitted.network, x) for x in ("shape", "nodes", "directed")
    ):
        raise InputError("The network to score must have the fit's nodes, intervals and direction.")
    remedy = f"{SPARSE_REMEDY}, or compare models with select"
    require_memory(16 * np.prod(network.shape, dtype=float), "a score for every cell", remedy)
    values = network.dense()

    def value(tile: Tile) -> np.ndarray:
        y = values[:, tile.subset.cells.sender, tile.subset.cells.receiver].T
        return log_density_of(fitted, tile, y, slice(None))

    return fitted.gather(value)


def log_density_of(
    fitted: FittedValues, tile: Tile, values: np.ndarray, chosen: np.ndarray | slice
) -> np.ndarray:
    """The log-likelihood of `values[chosen]` in a tile. A quasi-likelihood is not divided by φ."""
    (family, dispersion), rate = _family(fitted), tile.rate_if_present[chosen]
    rate = rate if family.link == "identity" else np.maximum(rate, 1e-300)
    dispersion = 1.0 if family.support == "nonnegative" else dispersion
    found = _log_density(family, values[chosen], rate, tile.trials[chosen], dispersion)
    return with_absence(found, tile.presence[chosen], values[chosen])


def simulate(fitted: FittedValues, rng: np.random.Generator) -> Network:
    family, dispersion = _family(fitted)
    found, present, pairs = [], drawn_presence(fitted, rng), pair_count(fitted.network)
    require_memory(20 * pairs, f"simulating {pairs:,.0f} pairs", f"{SPARSE_REMEDY}, or use check()")
    for tile, levels in _with_uniforms(fitted, rng):
        at = np.nonzero(
            tile.observed & tile.subset.of_nodes(present, 0) & tile.subset.of_nodes(present, 1)
        )
        rate, trials = (_safe(tile)[1] / tile.presence)[at], tile.trials[at]
        if levels is None:
            values = drawn_values(fitted, rate, trials, rng)
        else:
            values = replies.quantile(family, rate, trials, dispersion, levels[at])
        found.append(non_zero(tile.subset.cells, at, values))
    return network_of(fitted.network, found)


def drawn_values(
    fitted: FittedValues, rate: np.ndarray, trials: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw one value from the family for each of these rates."""
    family, dispersion = _family(fitted)
    unit, rate = _unit(family, dispersion), np.where(rate == 0, 1e-300, rate)
    values = family.distribution(rate / unit, trials, dispersion / unit).rvs(random_state=rng)
    return unit * np.asarray(values, float).reshape(-1)


def non_zero(pairs: Cells, at: tuple[np.ndarray, ...], values: np.ndarray) -> Entries:
    """The non-zero `values` as entries of a network. `at` holds their (pair, interval) places."""
    where = at[1].astype(np.int32), *(np.asarray(end)[at[0]] for end in pairs[:2])
    return Entries._make(column[values != 0] for column in (*where, values))


def network_of(network: Network, parts: list[Entries]) -> Network:
    columns = list(map(np.concatenate, zip(*parts, strict=True)))
    order = np.lexsort(columns[2::-1])
    return with_cells(network, Entries(*(column[order] for column in columns)))


def _with_uniforms(fitted: FittedValues, rng: np.random.Generator) -> Iterator[tuple[Tile, Any]]:
    """Yield the tiles of all pairs, each with uniform draws for its cells or with None.

    There are draws only if the two directions of a pair are coupled: see `replies`.
    """
    sender, receiver = fitted.network.pairs()
    if not (share := replies.coupled_share(fitted)):
        yield from ((tile, None) for tile in fitted.tiles(Cells(sender, receiver)))
        return
    ends = sender[sender < receiver], receiver[sender < receiver]
    for both in zip(fitted.tiles(Cells(*ends)), fitted.tiles(Cells(*ends[::-1])), strict=True):
        forth, back = rng.random((2, *both[0].response.shape))
        yield from zip(both, (forth, replies.coupled(back, forth, share, rng)), strict=True)  # pyright: ignore[reportArgumentType]


def drawn_presence(fitted: FittedValues, rng: np.random.Generator) -> np.ndarray:
    """(interval, node): independent draws of presence, each with its posterior probability."""
    presence, shape = fitted.outcome.presence, fitted.network.shape[:2]
    return np.ones(shape, bool) if presence is None else rng.random(shape) < presence.probability


def with_cells(network: Network, cells: Entries) -> Network:
    """The same network with other values, and so without event times."""
    return replace(network, cells=cells, _log=None, notes=())


def check(fitted: FittedValues, draws: int, rng: np.random.Generator) -> pd.DataFrame:
    """Compare statistics of the ties with those of `draws` simulated networks.

    The statistics depend only on which cells are non-zero, so the probability of that is computed
    once for each cell.
    """
    network, (members, (sender, receiver)) = fitted.network, _checked_pairs(fitted, rng)
    intervals, nodes = network.shape[0], len(members)
    chance, ties = (np.zeros((len(sender), intervals), kind) for kind in (np.float32, bool))
    count = 0
    for tile in fitted.tiles(Cells(members[sender], members[receiver])):
        chance[tile.rows] = np.where(tile.observed, _chance_of_tie(fitted, tile), 0)
        ties[tile.rows] = tile.observed & (tile.response != 0)
        count += tile.observed.sum()

    def statistics(ties: np.ndarray) -> dict[str, float]:
        pair, interval = np.divmod(np.flatnonzero(ties), intervals)
        ends = [interval * nodes + end[pair] for end in (sender, receiver)]
        degrees = np.bincount(np.concatenate(ends), minlength=intervals * nodes)
        found = {
            "share of zeros": 1 - len(pair) / max(count, 1),
            "mean degree": degrees.mean(),
            "spread of degrees": degrees.reshape(intervals, nodes).mean(0).std(),
            "largest degree": degrees.max(),
        }
        if network.directed and not network.two_mode:
            forth, back = ends[0] * nodes + receiver[pair], ends[1] * nodes + sender[pair]
            found["share of ties returned"] = np.isin(forth, back).sum() / max(len(pair), 1)
        return found

    share, later = replies.coupled_share(fitted), np.flatnonzero(sender > receiver)
    keys = sender.astype(np.int64) * nodes + receiver
    reverse = np.searchsorted(keys, receiver[later].astype(np.int64) * nodes + sender[later])

    def drawn() -> np.ndarray:
        present, levels = (
            drawn_presence(fitted, rng).T[members],
            rng.random(chance.shape, np.float32),
        )
        if share:
            levels[later] = replies.coupled(levels[later], levels[reverse], share, rng)
        return (levels < chance) & present[sender] & present[receiver]

    observed = pd.Series(statistics(ties))
    simulated = pd.DataFrame([statistics(drawn()) for _ in range(draws)])
    tail = np.minimum((simulated >= observed).sum(), (simulated <= observed).sum())
    table = {"observed": observed, "simulated": simulated.mean()}
    table |= {"lower": simulated.quantile(0.025), "upper": simulated.quantile(0.975)}
    result = pd.DataFrame(table | {"p_value": np.minimum(2 * (tail + 1) / (draws + 1), 1)})  # pyright: ignore[reportOperatorIssue]
    result.attrs["nodes"] = nodes
    return result


def _chance_of_tie(fitted: FittedValues, tile: Tile) -> np.ndarray:
    """The probability that a cell is non-zero, given that both of its nodes are present.

    It is averaged over the rate's posterior, taken as log-normal with the same E rate and E log
    rate, by three-point Gauss–Hermite quadrature. At the mean rate alone it would be too high.
    """
    (family, dispersion), rate = _family(fitted), _safe(tile)[1] / tile.presence
    if family.support in ("positive", "real"):
        return np.ones_like(rate)
    unit, weights = _unit(family, dispersion), np.array([1, 4, 1]) / 6
    jensen_gap = np.clip(np.log(rate) - tile.moments.eta, 0, 50) * (family.link == "log")
    factors = np.exp(np.multiply.outer([-1, 0, 1], np.sqrt(6 * jensen_gap)))
    rates = np.maximum(rate / unit * factors / np.tensordot(weights, factors, 1), 1e-300)
    law = family.distribution(rates, tile.trials, dispersion / unit)
    return np.tensordot(weights, -np.expm1(law.logpmf(0)), 1)


def _checked_pairs(
    fitted: FittedValues, rng: np.random.Generator
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """The nodes to check, and their pairs as places in that list of nodes.

    These are all nodes or, in a large network, a random share of each mode.
    """
    problem, network = fitted.problem, fitted.network
    cells = network.shape[0] * pair_count(network)
    share = np.sqrt(max(CHECKED_CELLS, 2 * len(problem.responses.value)) / cells)
    if share >= 1 or not (problem.sampled or estimated(problem)):
        return np.arange(len(network.nodes)), network.pairs()
    roles = problem.responses.roles()[: 1 + network.two_mode]
    chosen = [rng.permutation(np.flatnonzero(x))[: max(int(share * x.sum()), 2)] for x in roles]
    members = np.sort(np.concatenate(chosen))
    wanted = roles[0, members, None] & roles[-1, members] & ~np.eye(len(members), dtype=bool)
    return members, np.nonzero(wanted if network.directed else np.triu(wanted))


def _family(fitted: FittedValues) -> tuple[Family, float]:
    return fitted.problem.options.family, float(np.exp(fitted.outcome.log_dispersion))


def _unit(family: Family, dispersion: float) -> float:
    """The unit in which quasi-Poisson values are treated as counts.

    They are given a distribution of counts, which cannot vary less than the Poisson. So for φ < 1
    the values are divided by φ.
    """
    return min(dispersion, 1.0) if family.support == "nonnegative" else 1.0


def _safe(tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """Responses and rates that every family accepts, with 1 in the cells that are not observed."""
    rate = np.where(tile.observed, tile.moments.rate, 1)
    return np.where(tile.observed, tile.response, 1), np.where(rate == 0, 1e-300, rate)


def _log_density(
    family: Family, y: np.ndarray, mean: np.ndarray, trials: np.ndarray, dispersion: float
) -> np.ndarray:
    if family.support == "nonnegative":
        return -special.kl_div(y, mean) / dispersion
    law = family.distribution(mean, trials, dispersion)
    return law.logpmf(y) if hasattr(law, "logpmf") else law.logpdf(y)
