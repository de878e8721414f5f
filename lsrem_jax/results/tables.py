"""A fit's estimates as labelled tables."""

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import Label, listed
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.errors import InputError
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.surface import Spot
from lsrem_jax.results.uncertainty.intervals import critical_value, normal_table, skewed_quantile


def coefficients(analysis: Analysis) -> pd.DataFrame:
    design = analysis.problem.design
    effects = zip(analysis.names, analysis.outcome.effects, strict=True)
    names = [name for name, effect in effects if effect.information is None]
    mean, cov = _moments(analysis, names)
    variance = np.einsum("ij,jk,ik->i", design.natural, cov, design.natural)
    return normal_table(design.natural @ mean, variance, pd.Index(design.fixed_labels, name="term"))


def curve(analysis: Analysis, name: str, level: float, points: int) -> pd.DataFrame:
    shape = analysis.problem.design.curve(name, points)
    mean, cov = _moments(analysis, list(shape.matrices))
    matrix = np.hstack(list(shape.matrices.values()))
    return normal_table(matrix @ mean, np.sum(matrix @ cov * matrix, 1), shape.display, level)


def _moments(analysis: Analysis, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    uncertainty, terms = analysis.uncertainty, [analysis.names.index(name) for name in names]
    places = np.r_[tuple(uncertainty.information.places[term] for term in terms)]
    places = np.searchsorted(uncertainty.reported, places)
    cov = analysis.coefficient_cov[np.ix_(places, places)]
    return np.concatenate([analysis.outcome.effects[term].mean for term in terms]), cov


def random_effects(analysis: Analysis, name: str, level: float) -> pd.DataFrame:
    network = analysis.problem.network
    blocks = {b.name: b for b in analysis.problem.blocks if b.kind == "random"}
    block = blocks.get(name, blocks.get("node") if name in ("sender", "receiver") else None)
    if block is None:
        raise InputError(f"{name!r} is not a random term. The fit has: {listed(blocks) or 'none'}.")
    effect = analysis.outcome.effects[analysis.names.index(block.name)]
    mean, variance, nodes = effect.mean, effect.variance, pd.Index(network.nodes)
    if name == "dyad":
        index = pd.MultiIndex(
            [nodes, nodes], analysis.outcome.dyads.ends, names=["sender", "receiver"]
        )
        return normal_table(mean, variance, index, level)
    known = dict.fromkeys(("sender", "receiver", "node"), nodes) | {"interval": network.intervals}
    index = known.get(block.name, pd.Index(block.labels)).rename("level")
    unit = analysis.problem.design.slopes.get(block.name, 1.0)
    return normal_table(mean / unit, variance / unit**2, index, level)


def effects(fixed: pd.DataFrame, random: dict[str, pd.DataFrame]) -> pd.DataFrame:
    parts = [fixed.reset_index().assign(level="")]
    parts += [
        t.reset_index(drop=True).assign(term=name, level=t.index.astype(str))
        for name, t in random.items()
    ]
    return pd.concat(parts, ignore_index=True).reindex(columns=["term", "level", *fixed.columns])


def variances(analysis: Analysis) -> pd.Series:
    steps, slopes = analysis.step_variances, analysis.problem.design.slopes
    found = {"step": float(steps.mean())} if steps.any() else {}
    for name, effect in zip(analysis.names, analysis.outcome.effects, strict=True):
        if effect.log_variance is not None:
            found[name] = np.exp(effect.log_variance) / slopes.get(name, 1.0) ** 2
    return pd.Series(found, dtype=float, name="variance")


def positions(analysis: Analysis) -> pd.DataFrame:
    network = analysis.problem.network
    intervals, nodes, dim = analysis.positions.shape
    table = {"interval": network.intervals.repeat(nodes), "node": list(network.nodes) * intervals}
    for prefix, values in (("x", analysis.positions), ("se_x", analysis.position_errors)):
        table |= {f"{prefix}{a + 1}": values[..., a].ravel() for a in range(dim)}
    return pd.DataFrame(table)


def distance(analysis: Analysis, a: Label, b: Label, level: float) -> pd.DataFrame:
    z, (first, second) = critical_value(level), analysis.places([a, b])
    ends = analysis.wide_surface.ends(Spot(Cells(np.array([first]), np.array([second]))))
    gap, cov = (
        np.asarray(ends.sender_mean - ends.receiver_mean)[0],
        np.asarray(ends.sender_cov + ends.receiver_cov)[0],
    )
    if ends.cross is not None:
        cov = cov - ends.cross[0] - ends.cross[0].swapaxes(1, 2)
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
