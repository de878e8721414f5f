"""Starting values, from an embedding of the counts pooled over time."""

import functools
from typing import Any, NamedTuple

import numpy as np

from lsrem_jax.engine.chains.presence import LEAST_EVIDENCE, PresenceEstimate, PresenceScales
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.parameters import ActivityEffect, DriftEffect, Effect, Excursions
from lsrem_jax.engine.model.terms import Columns, ModelTerm
from lsrem_jax.engine.pairs.tiles import Data, Pairs
from lsrem_jax.problem.embedding import DENSE_NODES
from lsrem_jax.problem.options import Options
from lsrem_jax.problem.responses import Responses
from lsrem_jax.problem.tabulation import LazyCells

#: Σ starts so small that a whole path has this variance.
PATH_VARIANCE = 0.05
#: The first variance of a random effect, and of each part of the activity.
EFFECT_VARIANCE = 0.2
#: The first variances of the drift and of an excursion. Much larger ones would smother a weak map.
_FIRST_DRIFT, _FIRST_EXCURSION = 0.2, 0.01
#: The first rates of leaving and of coming, and the first odds of absence.
_FIRST_PRESENCE = 0.05, 0.2, 0.25
_CELLS_AT_ONCE = 2**22


class Tabulated(NamedTuple):
    """A problem in the engine's arrays. `sizes` count each term's coefficients, and `chains` names
    those of "activity", "presence" and "drift" that are fitted.
    """

    responses: Responses
    options: Options
    data: Data
    terms: tuple[ModelTerm, ...]
    sizes: list[int]
    chains: tuple[str, ...]


class Guess(NamedTuple):
    """Values to start from, in the form of an outcome.

    Attributes:
        mean: Of the positions, (interval, node, dim).
        information: (interval, node): the precision that the data add to a position, roughly.
        variance: That of a position, if an earlier fit gives it.
        walk: The walk's parameters.
        drift: Of the stored pairs, in the engine's order. Its arrays may be broadcast.
    """

    mean: np.ndarray
    information: np.ndarray
    variance: np.ndarray | None
    spread: float
    walk: np.ndarray
    effects: tuple[Effect, ...]
    activity: ActivityEffect | None
    log_dispersion: Any
    excursions: Excursions | None
    drift: DriftEffect | None
    presence: PresenceEstimate | None


def unit_of(responses: Responses) -> float:
    """The size of a change in the linear predictor that counts as ordinary."""
    if responses.family.link != "identity":
        return 1.0
    return float(np.sqrt(_moments(responses)[1])) or 1.0


def _moments(responses: Responses) -> tuple[float, float]:
    value, count = responses.value, max(responses.count, 1)
    mean = value.sum() / count
    return mean, max((value**2).sum() / count - mean**2, 1e-12 * mean**2)


def guess(model: Tabulated, jitter: int | None) -> Guess:
    """A rough static fit. With `jitter` as a seed, a different one for another start."""
    responses, options = model.responses, model.options
    family, distance, dim = options.family, options.distance, options.dim
    (intervals, nodes), pairs = model.data.shape, model.data.pairs
    total, exposure = _pooled(model.data, family.link)
    pairs = Cells(pairs.sender, pairs.receiver)
    (mean, variance), unit = _moments(responses), unit_of(responses)

    positions = np.zeros((nodes, 0))
    if dim:
        counts = family.support not in ("positive", "real")
        if counts and (nodes > DENSE_NODES or responses.network.two_mode):
            positions = responses.embedding(dim).copy()
        else:
            positions = _scaled(model, unit)
        if distance.rotation_invariant and not distance.shift_invariant:
            positions *= 2
        if jitter is not None:
            noise = np.random.default_rng(jitter).normal(size=positions.shape)
            positions = 0.7 * positions + 0.7 * noise * np.sqrt(np.mean(positions**2))
    gaps = sum(((x[pairs.sender] - x[pairs.receiver]) ** 2 for x in positions.T), 0 * exposure)
    gaps **= distance.degree / 2
    if not distance.shift_invariant:
        gaps *= 0
    if family.link == "identity":
        intercept = (total.sum() + np.sum(exposure * gaps)) / exposure.sum()
    else:
        intercept = np.log(total.sum() / np.sum(exposure * np.exp(-gaps)))
    if family.link == "logit":
        intercept -= np.log1p(-min(total.sum() / exposure.sum(), 0.99))

    # A dispersion that starts high keeps bursts from dragging the first steps about.
    dispersion = {
        "count": (variance - mean) / mean**2,
        "nonnegative": variance / mean if mean else 1,
    }
    dispersion |= {"positive": variance / mean**2 if mean else 1, "real": variance}
    start = dispersion.get(family.support, 1.0) if family.dispersed else 1.0
    if family.support == "count" and family.dispersed:
        start = np.clip(start, 0.1, 3)
    events = sum(np.bincount(end, total, nodes) for end in (pairs.sender, pairs.receiver))
    activity = np.tile(events / intervals, (intervals, 1))
    partners = (nodes - 1) * (1 + model.data.directed)
    weight = {
        "count": activity / (1 + family.dispersed * start * np.abs(activity) / partners),
        "nonnegative": activity / start,
        "positive": np.full_like(activity, partners / start),
        "real": np.full_like(activity, partners * unit / start),
    }.get(family.support, 0.5 * activity)
    information = weight + 10 / (unit * intervals)

    first = neutral(model)
    return first._replace(
        mean=first.mean + positions,
        information=information,
        spread=float(np.sum(positions**2) / max(positions.size, 1) + 0.1 * unit),
        effects=(Effect(np.array([intercept])), *first.effects[1:]),
        log_dispersion=np.log(start),
    )


def neutral(model: Tabulated) -> Guess:
    """Zeros and the first variances, which need no events. An update fills them in.

    Whatever its prior, each level starts with a small variance, which would inflate the rates.
    """
    (intervals, nodes), options, unit = model.data.shape, model.options, unit_of(model.responses)
    log_variance, information = np.log(EFFECT_VARIANCE * unit**2), 5 / unit**2
    effects = tuple(
        Effect(zeros, zeros + information, log_variance) if term.penalised else Effect(zeros)
        for term, zeros in zip(model.terms, map(np.zeros, model.sizes), strict=True)
    )
    levels, span = None, float(model.responses.network.lengths.sum())
    if "activity" in model.chains:
        zeros = np.zeros((intervals, 1 + model.data.directed, nodes))
        scales = np.full((2, zeros.shape[1]), log_variance), np.log(np.clip(span / 5, 1, 5))
        levels = ActivityEffect(zeros, zeros, zeros + information, *scales)
    walk = options.walk.start(nodes, options.dim, PATH_VARIANCE * unit / span)
    mean, ones = np.zeros((intervals, nodes, options.dim)), np.ones((intervals, nodes))
    excursions = drift = presence = None
    if options.walk.jumps:
        excursions = Excursions(mean, ones, 0 * ones, np.asarray(_FIRST_EXCURSION * unit))
    if "drift" in model.chains:
        zero, memory = np.zeros((1, 1)), np.log(max(span / 3, 1))
        variance = _FIRST_DRIFT * unit**2
        prior = np.log(variance), memory, np.full(2, 0.5), variance / 2
        drift = DriftEffect._make(
            [zero, zero, zero + information / intervals, *[zero[0]] * 3, *prior]
        )
    if "presence" in model.chains:
        presence = _presence(model.responses)
    chains = excursions, drift, presence
    return Guess(mean, ones, None, unit, walk, effects, levels, np.zeros(()), *chains)


def _presence(responses: Responses) -> PresenceEstimate:
    """A silence counts against presence by the number of ties that would be expected in it.

    That is the node's mean number, or that of all nodes if it has none, scaled by the interval's.
    """
    ties, network = responses.ties, responses.network
    usual = np.where(ties.any(0), ties.mean(0), ties.mean())
    expected = np.outer(ties.sum(1) / max(ties.sum(1).mean(), 1e-9), usual)
    scales = (np.full(1 + network.two_mode, np.log(x)) for x in _FIRST_PRESENCE)
    return PresenceEstimate(
        1 + 0 * expected, np.maximum(-expected, LEAST_EVIDENCE), PresenceScales(*scales)
    )


def _pooled(data: Data, link: str) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's total and exposure over time, times its weight."""
    pairs, factors = data.pairs, [*data.masks, *([] if data.trials is None else [data.trials])]
    if link != "identity":
        factors += [x.holding(np.exp(np.clip(x.values, -300, 300))) for x in data.offsets]
    exposure, ends = pairs.weight, (pairs.sender, pairs.receiver)
    step = max(_CELLS_AT_ONCE // data.shape[0], 1)
    for rows in (slice(k, min(k + step, pairs.size)) for k in range(0, pairs.size, step)):
        cells = Cells(ends[0][rows], ends[1][rows])
        parts = (x.values[rows] if x.by == "pair" else x.at(cells) for x in factors)
        exposure[rows] *= functools.reduce(np.multiply, parts, np.ones((1, data.shape[0]))).sum(1)
    total = np.asarray(data.response).sum(1, dtype=float)
    return np.pad(total, (0, pairs.size - len(total))), exposure


def _scaled(model: Tabulated, unit: float) -> np.ndarray:
    """Multidimensional scaling of the pooled linear predictors, less what covariates explain."""
    responses, data, terms = model.responses, model.data, model.terms
    nodes, link, degree = data.nodes, responses.family.link, model.options.distance.degree
    if data.pairs.groups[-1].weight is not None:
        pairs = Pairs.among(nodes, data.shape[0], data.directed)
        data, terms = responses.data(LazyCells(pairs, data.directed)), ()
    flat = data.pairs.sender.astype(np.int64) * nodes + data.pairs.receiver
    counted = data.pairs.counted

    def square(values: np.ndarray) -> np.ndarray:
        return np.bincount(flat, values * counted, nodes**2).reshape(nodes, nodes)

    sent, offered = map(square, _pooled(data, link))
    affinity = _affinity(sent + sent.T, offered + offered.T, link, responses.value)
    # Covariates of pairs that never change would be taken for distance.
    plain = (x.columns for x in terms if isinstance(x, Columns) and x.factor is None)
    lasting = (x.values for x in plain if x.by == "pair" and x.values.shape[2] == 1)
    if columns := [square(np.asarray(column[:, 0])) for values in lasting for column in values]:
        one_way = _affinity(sent, offered, link, responses.value)
        affinity -= _explained(one_way if data.directed else affinity, offered > 0, columns)
    if degree != 2:
        affinity = -((affinity.max() - affinity) ** (2 / degree))
    return _embed(affinity, model.options.dim, unit)


def _explained(affinity: np.ndarray, known: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
    """The symmetric part of a ridge regression of the known affinities on these columns."""
    design = np.stack([column[known] - column[known].mean() for column in columns])
    gram = design @ design.T
    ridge = np.diag(gram) * len(columns) / known.sum() + 1e-12
    slopes = np.linalg.solve(gram + np.diag(ridge), design @ affinity[known])
    fitted = np.zeros_like(affinity)
    fitted[known] = slopes @ design
    return (fitted + fitted.T) / np.maximum(1.0 * known + known.T, 1)


def _affinity(total: np.ndarray, exposure: np.ndarray, link: str, value: np.ndarray) -> np.ndarray:
    """Each pair's pooled linear predictor, less what the activity of its two nodes explains."""
    if link == "identity":
        level = total.sum() / exposure.sum()
        return np.where(exposure > 0, total / np.where(exposure > 0, exposure, 1) - level, 0)
    activity = (total.sum(axis) / np.maximum(exposure.sum(axis), 1e-300) for axis in (1, 0))
    expected = exposure * np.outer(*activity)
    expected *= total.sum() / expected.sum()
    cushion = 0.5 * value.min()
    return np.log((total + cushion) / (expected + cushion))


def _embed(affinity: np.ndarray, dim: int, unit: float) -> np.ndarray:
    """Classical scaling: −‖x − y‖² is 2 ⟨x, y⟩ plus terms that centring removes."""
    nodes = len(affinity)
    # A node's affinity with itself is not observed; its best partner's stands in.
    np.fill_diagonal(affinity, affinity.max(1) if nodes <= 30 else 0)
    affinity -= affinity.mean(0)
    affinity -= affinity.mean(1, keepdims=True)
    nudge = np.random.default_rng(0).normal(size=(nodes, dim))
    if nodes <= 300:
        values, vectors = np.linalg.eigh(affinity)
    else:
        from scipy.sparse.linalg import eigsh

        values, vectors = eigsh(affinity + 1e-12, dim, which="LA", v0=nudge[:, 0], tol=1e-8)  # pyright: ignore[reportArgumentType]
    values, vectors = values[::-1][:dim], vectors[:, ::-1][:, :dim]
    vectors = vectors * np.where((vectors**3).sum(0) < 0, -1, 1)
    # All nodes at one point is a saddle that no gradient leaves, so every axis starts open.
    spread = np.sqrt(np.maximum(values / 2, 0.1 * unit * nodes))
    reach = 3 / np.sqrt(nodes)
    positions = np.clip(vectors, -reach, reach) * spread
    flat = values < 1e-9 * unit
    positions[:, flat] = 0.1 * np.sqrt(unit) * nudge[:, flat]
    return positions
