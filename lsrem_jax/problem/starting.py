"""Starting values, from an embedding of the counts pooled over time."""

import functools
from dataclasses import replace

import numpy as np

from lsrem_jax.engine.likelihood.model import Model
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.parameters import ActivityEffect, Effect, Free, Parameters
from lsrem_jax.engine.model.terms import Columns, Dyads, only_in_time
from lsrem_jax.engine.pairs.pairs import Pairs
from lsrem_jax.problem.embedding import DENSE_NODES
from lsrem_jax.problem.responses import Responses

#: Σ starts so small that a whole path has this variance.
_PATH_VARIANCE = 0.05
#: The first variance of a random effect, and of each part of the activity.
_EFFECT_VARIANCE = 0.2
#: The dyad effect starts this narrow in an exact fit with momentum. From a wide start it takes the
#: layout so fast that momentum can flatten an axis of the map, which then never returns.
_DYAD_VARIANCE = 0.01
#: Terms in time start this many times wider, or activity would take swings that all nodes share.
_SHARED_SWINGS = 20
_CELLS_AT_ONCE = 2**22


def all_free(parameters: Parameters) -> Free:
    activity, yes = parameters.activity, np.asarray(True)
    masks = tuple(np.ones(effect.mean.shape, bool) for effect in parameters.effects)
    levels = None if activity is None else np.ones(activity.mean.shape, bool)
    return Free(masks, levels, np.ones(len(masks) + 1, bool), yes, yes, yes)


def parameters(model: Model, responses: Responses, jitter: int | None) -> Parameters:
    """A rough static fit. With `jitter` as a seed, a different one for another start."""
    family, value, distance, dim = model.family, responses.value, model.distance, model.dim
    (intervals, nodes), pairs = model.data.shape, model.data.pairs
    total, exposure = _pooled(model)
    mean = value.sum() / responses.count
    variance = max((value**2).sum() / responses.count - mean**2, 1e-12 * mean**2)
    # The size of a change in the linear predictor that counts as ordinary.
    unit = float(np.sqrt(variance)) if family.link == "identity" else 1.0

    positions = np.zeros((nodes, 0))
    if dim:
        counts = family.support not in ("positive", "real")
        if counts and (nodes > DENSE_NODES or responses.network.two_mode):
            positions = responses.embedding(dim).copy()
        else:
            positions = _scaled(model, responses, unit)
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

    first = neutral(model, unit)
    return first._replace(
        latent=model.method.start(positions, information, model.walk),
        effects=(Effect(np.array([intercept])), *first.effects[1:]),
        log_dispersion=np.log(start),
    )


def neutral(model: Model, unit: float = 1.0) -> Parameters:
    """Zeros and the first variances, which need no events. An update fills them in."""
    (intervals, nodes), pairs = model.data.shape, model.data.pairs
    log_variance, effects = np.log(_EFFECT_VARIANCE * unit**2), []
    for term in model.terms:
        zeros = np.zeros(pairs.listed if isinstance(term, Dyads) else term.shape)
        shared = model.activity is not None and term.penalised
        shared = shared and only_in_time(term.at(zeros, pairs.cells).shape)
        first = log_variance + shared * np.log(_SHARED_SWINGS)
        if isinstance(term, Dyads) and model.with_momentum and not pairs.drawn:
            first = np.log(_DYAD_VARIANCE * unit**2)
        # Without any information, so wide a posterior would inflate the first rates sevenfold.
        information = zeros + shared * _SHARED_SWINGS / np.exp(log_variance)
        effects.append(Effect(zeros, information, first) if term.penalised else Effect(zeros))
    levels, span = None, float(model.lengths.sum())
    if model.activity is not None:
        zeros = np.zeros((intervals, *model.activity.members.shape))
        log_variances = np.full((2, zeros.shape[1]), log_variance)
        levels = ActivityEffect(zeros, zeros, zeros, log_variances, np.log(np.clip(span / 5, 1, 5)))
    return Parameters(
        model.method.start(np.zeros((nodes, model.dim)), np.ones((intervals, nodes)), model.walk),
        tuple(effects),
        levels,
        model.walk.start(nodes, model.dim, _PATH_VARIANCE * unit / span),
        np.zeros(()),
    )


def _pooled(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's total and exposure over time, times its weight."""
    data, pairs = model.data, model.data.pairs
    factors = [*data.masks, *([] if data.trials is None else [data.trials])]
    if model.family.link != "identity":
        factors += [x.holding(np.exp(np.clip(x.values, -300, 300))) for x in data.offsets]
    exposure, step = np.array(pairs.weight), max(_CELLS_AT_ONCE // data.shape[0], 1)
    for rows in (slice(first, first + step) for first in range(0, len(exposure), step)):
        cells = Cells(pairs.sender[rows], pairs.receiver[rows])
        parts = (x.values[rows] if x.by == "pair" else x.at(cells) for x in factors)
        exposure[rows] *= functools.reduce(np.multiply, parts, np.ones((1, data.shape[0]))).sum(1)
    return np.pad(np.asarray(data.response).sum(1, dtype=float), (0, pairs.drawn)), exposure


def _scaled(model: Model, responses: Responses, unit: float) -> np.ndarray:
    """Multidimensional scaling of the pooled linear predictors, less what covariates explain."""
    nodes, link, degree = model.data.nodes, model.family.link, model.distance.degree
    if model.data.pairs.drawn:
        whole = responses.data(Pairs.among(nodes, model.data.shape[0], model.data.directed))
        model = replace(model, data=whole, terms=())
    pairs = model.data.pairs

    def square(values: np.ndarray) -> np.ndarray:
        flat = np.asarray(pairs.sender, np.int64) * nodes + pairs.receiver
        return np.bincount(flat, values * pairs.weight, nodes**2).reshape(nodes, nodes)

    sent, offered = map(square, _pooled(model))
    affinity = _affinity(sent + sent.T, offered + offered.T, link, responses.value)
    # Covariates of pairs that never change would be taken for distance.
    plain = (x.columns for x in model.terms if isinstance(x, Columns) and x.factor is None)
    lasting = (x.values for x in plain if x.by == "pair" and x.values.shape[2] == 1)
    if columns := [square(np.asarray(column[:, 0])) for values in lasting for column in values]:
        one_way = _affinity(sent, offered, link, responses.value)
        affinity -= _explained(one_way if model.data.directed else affinity, offered > 0, columns)
    if degree != 2:
        affinity = -((affinity.max() - affinity) ** (2 / degree))
    return _embed(affinity, model.dim, unit)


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
