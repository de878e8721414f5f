"""A fit's estimates as labelled tables."""

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import Label, listed
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network
from lsrem_jax.problem.translation import ROLES
from lsrem_jax.results import queries
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.fitted_values import CellSubset
from lsrem_jax.results.uncertainty.intervals import critical_value, normal_table, skewed_quantile


def coefficient_estimates(analysis: Analysis) -> pd.Series:
    """The fixed effects without their standard errors, which can take longer than the fit."""
    design = analysis.problem.design
    means = [effect.mean for effect in analysis.outcome.effects if effect.information is None]
    labels = pd.Index(design.fixed_labels, name="term")
    return pd.Series(design.natural @ np.concatenate(means), labels)


def coefficients(
    analysis: Analysis, cov: np.ndarray | None = None, level: float = 0.95
) -> pd.DataFrame:
    """The fixed effects with errors from `cov`, which is by default `analysis.coefficient_cov`."""
    natural, estimates = analysis.problem.design.natural, coefficient_estimates(analysis)
    effects = zip(analysis.names, analysis.outcome.effects, strict=True)
    names = [name for name, effect in effects if effect.information is None]
    variance = np.sum(natural @ _moments(analysis, names, cov)[1] * natural, 1)
    return normal_table(estimates.to_numpy(), variance, estimates.index, level)


def curve(analysis: Analysis, name: str, level: float, points: int) -> pd.DataFrame:
    shape = analysis.problem.design.curve(name, points)
    mean, cov = _moments(analysis, list(shape.matrices))
    matrix = np.hstack(list(shape.matrices.values()))
    return normal_table(matrix @ mean, np.sum(matrix @ cov * matrix, 1), shape.display, level)


def _moments(
    analysis: Analysis, names: list[str], cov: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    uncertainty, terms = analysis.uncertainty, [analysis.names.index(name) for name in names]
    places = np.r_[tuple(uncertainty.information.places[term] for term in terms)]  # pyright: ignore[reportArgumentType, reportCallIssue]
    places = pd.Index(uncertainty.reported).get_indexer(places)
    cov = (analysis.coefficient_cov if cov is None else cov)[np.ix_(places, places)]
    return np.concatenate([analysis.outcome.effects[term].mean for term in terms]), cov


def random_effects(analysis: Analysis, name: str, level: float) -> pd.DataFrame:
    network, _ = analysis.problem.network, critical_value(level)
    blocks = {b.name: b for b in analysis.problem.blocks if b.kind == "random"}
    block = blocks.get(name, blocks.get("node") if name in ("sender", "receiver") else None)
    if block is None:
        hint = " For activity, call activity()." * (name == "activity")
        raise InputError(
            f"{name!r} is not a random term. The fit has: {listed(blocks) or 'none'}.{hint}"
        )
    effect = analysis.outcome.effects[analysis.names.index(block.name)]
    mean, variance = np.asarray(effect.mean), np.asarray(effect.variance)
    if analysis.older_format != 1:
        variance = analysis.rescaling * analysis.level_errors.of_term(
            block.name, bool(analysis.older_format)
        )
    nodes = pd.Index(network.nodes)
    if (dyads := analysis.outcome.dyads) is not None and name == "dyad":
        index = pd.MultiIndex([nodes, nodes], dyads.ends, names=["sender", "receiver"])
        return normal_table(mean, variance, index, level)
    known = dict.fromkeys(ROLES, nodes) | {"interval": network.intervals}
    index = known.get(block.name, pd.Index(block.labels)).rename("level")
    unit = analysis.problem.design.slopes.get(block.name, 1.0)
    table = normal_table(mean / unit, variance / unit**2, index, level)
    if network.modes is None or block.name not in ROLES:
        return table
    return table.assign(**mode_of(network, slice(None))).loc[network.modes == ROLES[block.name]]


def effects(fixed: pd.DataFrame, random: dict[str, pd.DataFrame]) -> pd.DataFrame:
    parts = [fixed.reset_index().assign(level="")]
    parts += [
        t.reset_index(drop=True).assign(term=name, level=t.index.astype(str))
        for name, t in random.items()
    ]
    table = pd.concat(parts, ignore_index=True)
    mode = {"mode": ""} if "mode" in table else {}
    return table.fillna(mode).reindex(columns=["term", "level", *mode, *fixed.columns])


def mode_of(network: Network, nodes: np.ndarray | slice) -> dict[str, np.ndarray]:
    """The column `mode` for these nodes, or nothing unless the network has two modes."""
    modes = network.modes
    return {} if modes is None else {"mode": np.array(network.mode_names, object)[modes[nodes]]}


def activity(analysis: Analysis, level: float) -> pd.DataFrame:
    network, outcome, z = analysis.problem.network, analysis.outcome, critical_value(level)
    if outcome.activity is None:
        raise InputError(
            f"This fit has no activity term: its effects are {analysis.problem.design.formula!r}. "
            "Add 'activity' to them, or read the constant levels with random_effects."
        )
    mean = np.array(outcome.activity.mean).swapaxes(1, 2)
    for name, effect in zip(analysis.names, outcome.effects, strict=True):
        if name in ROLES:
            mean[:, :, ROLES[name]] += effect.mean
    half_width = z * np.sqrt(analysis.rescaling * analysis.level_errors.of_activity())
    members = np.broadcast_to(analysis.problem.responses.roles().T, mean.shape)
    interval, node, role = np.nonzero(members)
    keys = {"interval": network.intervals[interval], "node": pd.Index(network.nodes)[node]}
    keys |= mode_of(network, node) | {"role": np.array(analysis.roles, object)[role]}
    bands = {"estimate": mean, "lower": mean - half_width, "upper": mean + half_width}
    return pd.DataFrame(keys | {name: values[members] for name, values in bands.items()})


def presence(analysis: Analysis) -> pd.DataFrame:
    network = analysis.problem.network
    if not analysis.knows_presence:
        raise InputError(
            f"This fit has no presence term: its effects are {analysis.problem.design.formula!r}. "
            "Add 'presence' to them."
        )
    intervals, nodes = analysis.presence.shape
    table = {"interval": network.intervals.repeat(nodes), "node": list(network.nodes) * intervals}
    table |= mode_of(network, np.tile(np.arange(nodes), intervals))
    return pd.DataFrame(table | {"probability": analysis.presence.ravel()})


def predict(analysis: Analysis, table: pd.DataFrame, cells: Cells, level: float) -> pd.DataFrame:
    """The table with the rate of each row's cell, and its bounds."""
    bounds = analysis.rate_bounds(level)
    rate = analysis.fitted.at(lambda tile: tile.moments.rate, cells)[:, 0]
    lower, upper = (
        analysis.fitted_for_intervals.at(bounds, cells)[..., 0] if len(rate) else (rate, rate)
    )
    return table.assign(rate=rate, lower=lower, upper=upper)


def partners(
    analysis: Analysis, node: Label, k: int, interval: object, role: str | None, level: float
) -> pd.DataFrame:
    network = analysis.problem.network
    place = None if interval is None else queries.intervals_of(network, pd.Series([interval]))[0]

    def rate(pairs: Cells) -> np.ndarray:
        nonlocal place
        rates = analysis.fitted.at(lambda tile: tile.moments.rate, pairs)
        if place is None:
            place = network.shape[0] - 1 - np.argmax(rates[:, ::-1].any(0))
        return rates[:, place]

    table, pairs = queries.likeliest(network, node, k, role, rate)
    cells = pairs._replace(interval=(when := np.full(len(table), place)))
    return predict(analysis, table.assign(interval=network.intervals[when]), cells, level)


def variances(analysis: Analysis) -> pd.Series:
    factors = {name: unit**-2 for name, unit in analysis.problem.design.slopes.items()}
    found = {name: x * factors.get(name, 1.0) for name, x in analysis.fitted_variances.items()}
    if "step" in found:
        sigma = analysis.step_cov
        found["step"] = float(np.mean(np.diag(sigma) if sigma.ndim == 2 else sigma))
    return pd.Series(found, dtype=float, name="variance")


def variances_and_dispersion(analysis: Analysis) -> dict[str, float]:
    """The variances by name, and the dispersion if the family has one."""
    found = {str(name): float(x) for name, x in variances(analysis).items()}
    return found | (
        {"dispersion": analysis.dispersion} if analysis.problem.options.family.dispersed else {}
    )


def variance_intervals(analysis: Analysis, level: float) -> pd.DataFrame:
    critical_value(level)
    estimates, rows = variances_and_dispersion(analysis), []
    for name, estimate in estimates.items():
        found = analysis.variance_errors.get(name)
        unit = analysis.problem.design.slopes.get(name, 1.0) ** 2
        bounds = [estimate] * 2 if found is None else found.bounds(estimate * unit, level) / unit
        rows.append((estimate, *bounds))
    return pd.DataFrame(rows, pd.Index(estimates), pd.Index(["estimate", "lower", "upper"]), float)


def positions(analysis: Analysis) -> pd.DataFrame:
    network = analysis.problem.network
    intervals, nodes, dim = analysis.positions.shape
    table = {"interval": network.intervals.repeat(nodes), "node": list(network.nodes) * intervals}
    table |= mode_of(network, np.tile(np.arange(nodes), intervals))
    for prefix, values in (("x", analysis.positions), ("se_x", analysis.position_errors)):
        table |= {f"{prefix}{a + 1}": values[..., a].ravel() for a in range(dim)}
    return pd.DataFrame(table)


def distance(analysis: Analysis, a: Label, b: Label, level: float) -> pd.DataFrame:
    """The distance between two nodes, with a band from three cumulants of the squared distance."""
    z, (first, second) = critical_value(level), analysis.places([a, b])
    paths = analysis.fitted.having(cov=analysis.uncertainty.path_cov)
    ends = paths.ends(CellSubset(Cells(np.array([first]), np.array([second]))))
    gap = analysis.outcome.path[:, first] - analysis.outcome.path[:, second]
    cov = np.asarray(ends.sender_cov + ends.receiver_cov)[0]
    if ends.cross is not None:
        cov = cov - ends.cross[0] - ends.cross[0].swapaxes(1, 2)
    factors = analysis.constant_effects_factor[:, [first, second]]
    cov = cov + (factors @ factors.swapaxes(2, 3)).sum(1)
    spread, axes = np.linalg.eigh(cov * (first != second))
    along = np.einsum("ka,kab->kb", gap, axes) ** 2
    mean, variance, third = [
        (factor * spread**order * (spread + (order + 1) * along)).sum(1)
        for order, factor in enumerate((1, 2, 8))
    ]
    lower, upper = (
        np.sqrt(np.maximum(skewed_quantile(mean, variance, third, sign * z), 0)) for sign in (-1, 1)
    )
    estimate = np.linalg.norm(gap, axis=1)
    bounds = {"lower": np.minimum(lower, estimate), "upper": np.maximum(upper, estimate)}
    return pd.DataFrame({"estimate": estimate} | bounds, index=analysis.problem.network.intervals)
