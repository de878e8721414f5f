"""A static map to start from, by multidimensional scaling of the pooled counts. NumPy or JAX."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lsrem_jax.engine.chains.positions import PathScales, Positions
from lsrem_jax.engine.filters.filtering import FilterParameters
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.parameters import Sites
from lsrem_jax.engine.model.terms import Columns, ModelTerm
from lsrem_jax.engine.numerics import lapack
from lsrem_jax.engine.numerics.inverses import invert
from lsrem_jax.engine.numerics.matrices import namespace
from lsrem_jax.engine.pairs.sweep import Likelihood
from lsrem_jax.engine.pairs.tiles import Data

#: Σ starts so small that a whole path has this variance.
PATH_VARIANCE = 0.05
_CELLS_AT_ONCE = 2**22


class Marginal(NamedTuple):
    """The mean and variance of all observed responses, and the least that is not zero."""

    mean: Any
    variance: Any
    least: Any

    @classmethod
    def of(cls, values: Any, count: Any) -> "Marginal":
        """From `count` responses. Zeros may be left out of `values`, or added to them."""
        xp = namespace(values)
        mean, squares = (x.sum() / xp.maximum(count, 1) for x in (values, values**2))
        least = xp.where(values != 0, values, xp.inf).min(initial=xp.inf)
        return cls(mean, xp.maximum(squares - mean**2, 1e-12 * mean**2), least)

    def unit(self, link: str) -> Any:
        """The size of a change in the linear predictor that counts as ordinary."""
        xp = namespace(self.variance)
        return xp.sqrt(xp.where((link == "identity") & (self.variance > 0), self.variance, 1))


class StaticFit(NamedTuple):
    """The starting values that go with a static map.

    Attributes:
        information: (interval, node): the precision that the data add to a position, roughly.
        spread: V₀, the prior variance of a coordinate.
    """

    intercept: Any
    log_dispersion: Any
    information: Any
    spread: Any


def scaled_map(model: Likelihood, marginal: Marginal, terms: Sequence[ModelTerm], dim: int) -> Any:
    """Multidimensional scaling of the pooled linear predictors, less what covariates explain."""
    data, link, distance = model.data, model.family.link, model.distance
    xp, nodes = namespace(data.response), data.nodes
    flat = data.pairs.sender.astype(np.int64) * nodes + data.pairs.receiver

    def square(values: Any) -> Any:
        return _summed(flat, values * data.pairs.counted, nodes**2).reshape(nodes, nodes)

    sent, offered = map(square, _pooled(data, link))
    affinity = _affinity(sent + sent.T, offered + offered.T, link, marginal)
    # Covariates of pairs that never change would be taken for distance.
    plain = (x.columns for x in terms if isinstance(x, Columns) and x.factor is None)
    constant_in_time = (x.values for x in plain if x.by == "pair" and x.values.shape[2] == 1)
    if columns := [square(column[:, 0]) for values in constant_in_time for column in values]:
        one_way = _affinity(sent, offered, link, marginal) if data.directed else affinity
        affinity -= _explained(one_way, offered > 0, xp.stack(columns))
    if distance.degree != 2:
        affinity = -((affinity.max() - affinity) ** (2 / distance.degree))
    return _embedded(affinity, dim, marginal.unit(link))


def widened(model: Likelihood, positions: Any) -> Any:
    """Double the map for a distance that depends on angles, as the projection does."""
    return positions * (1 + (model.distance.rotation_invariant > model.distance.shift_invariant))


def static_fit(model: Likelihood, marginal: Marginal, positions: Any) -> StaticFit:
    """The other starting values, for a static map of shape (node, dim)."""
    data, family, distance = model.data, model.family, model.distance
    (intervals, nodes), xp = data.shape, namespace(data.response)
    (total, exposure), ends = _pooled(data, family.link), (data.pairs.sender, data.pairs.receiver)
    gaps = sum(((x[ends[0]] - x[ends[1]]) ** 2 for x in positions.T), 0 * exposure)
    gaps = gaps ** (distance.degree / 2) * distance.shift_invariant
    if family.link == "identity":
        intercept = (total.sum() + xp.sum(exposure * gaps)) / exposure.sum()
    else:
        intercept = xp.log(total.sum() / xp.sum(exposure * xp.exp(-gaps)))
    if family.link == "logit":
        intercept -= xp.log1p(-xp.minimum(total.sum() / exposure.sum(), 0.99))

    # A high first dispersion keeps a few large counts from dominating the first steps.
    mean, variance = xp.where(marginal.mean == 0, 1, marginal.mean), marginal.variance
    dispersion = {
        "count": xp.clip((variance - mean) / mean**2, 0.1, 3),
        "nonnegative": variance / mean,
        "positive": variance / mean**2,
        "real": variance,
    }.get(family.support if family.dispersed else "", xp.ones_like(mean))
    events, unit = (
        sum(_summed(x, total, nodes) for x in ends) / intervals,
        marginal.unit(family.link),
    )
    partners = (nodes - 1) * (1 + data.directed)
    weight = {
        "count": events / (1 + family.dispersed * dispersion * xp.abs(events) / partners),
        "nonnegative": events / dispersion,
        "positive": partners / dispersion,
        "real": partners * unit / dispersion,
    }.get(family.support, 0.5 * events)
    information = (
        xp.broadcast_to(weight, data.shape)
        + xp.full(data.shape, 10 / intervals, total.dtype) / unit
    )
    spread = xp.sum(positions**2) / max(positions.size, 1) + 0.1 * unit
    return StaticFit(intercept, xp.log(dispersion), information, spread)


def static_sites(
    positions: Positions, mean: Any, information: Any, scales: PathScales, jumps: Any = None
) -> Sites:
    """Sites for (interval, node, dim) means that never move. Only the first has a dual."""
    xp = namespace(mean, information)
    precision = xp.repeat(information[None], positions.rows, 0)
    dual = (np.arange(len(mean)) == 0)[None, :, None] * xp.exp(-scales.log_spread)
    mean = mean.transpose(2, 0, 1) - positions.expected()[0]
    return Sites(precision, (precision + dual) * mean, scales, jumps)


def filter_start(mean: Any, information: Any, walk: Any) -> FilterParameters:
    """A filter's x₀, with a V₀ of about the posterior variance from one interval's data.

    With a larger V₀ the first linearisation is poor. Restarting from V_{0|n} instead would count
    the data again in every iteration, and shrink V₀ to zero.
    """
    return FilterParameters(mean, 1 / (10 + information.mean(0)), walk)


def _summed(index: Any, values: Any, size: int) -> Any:
    if namespace(values) is np:
        return np.bincount(index, values, size)
    return jax.ops.segment_sum(values, index, size)


def _pooled(data: Data, link: str) -> tuple[Any, Any]:
    """Each pair's total and exposure over time, times its weight."""
    xp, pairs, intervals = namespace(data.response), data.pairs, data.shape[0]
    total = data.response.sum(1, dtype=float if xp is np else None)
    factors = [*data.masks, *([] if data.trials is None else [data.trials])]
    if link != "identity":
        limit = 0.4 * float(np.log(np.finfo(total.dtype).max))
        factors += [x.holding(xp.exp(xp.clip(x.values, -limit, limit))) for x in data.offsets]
    ends, step, exposures = (pairs.sender, pairs.receiver), max(_CELLS_AT_ONCE // intervals, 1), []
    for rows in (slice(k, k + step) for k in range(0, pairs.size, step)):
        cells = Cells(ends[0][rows], ends[1][rows])
        parts = (x.values[rows] if x.by == "pair" else x.at(cells) for x in factors)
        each = functools.reduce(xp.multiply, parts, xp.ones((1, intervals), total.dtype)).sum(1)
        exposures.append(xp.broadcast_to(each, cells.sender.shape))
    exposure = xp.concatenate(exposures) * pairs.weight.astype(total.dtype)
    return xp.pad(total, (0, pairs.size - len(total))), exposure


def _explained(affinity: Any, known: Any, columns: Any) -> Any:
    """The symmetric part of a ridge regression of the known affinities on these columns."""
    xp, count = namespace(affinity), known.sum()
    design = known[None] * (columns - (known[None] * columns).sum((1, 2), keepdims=True) / count)
    design = design.reshape(len(columns), -1)
    gram = design @ design.T
    ridge = xp.diag(gram) * len(columns) / count + 1e-12
    inverse = np.linalg.inv(gram + np.diag(ridge)) if xp is np else invert(gram + xp.diag(ridge))[0]
    fitted = (inverse @ (design @ affinity.ravel()) @ design).reshape(known.shape)
    return (fitted + fitted.T) / xp.where(known & known.T, 2, 1).astype(fitted.dtype)


def _affinity(total: Any, exposure: Any, link: str, marginal: Marginal) -> Any:
    """Each pair's pooled linear predictor, less what the activity of its two nodes explains."""
    xp = namespace(total)

    def rate(total: Any, exposure: Any) -> Any:
        return total / xp.where(exposure > 0, exposure, 1)

    if link == "identity":
        return xp.where(exposure > 0, rate(total, exposure) - total.sum() / exposure.sum(), 0)
    expected = exposure * xp.outer(*(rate(total.sum(x), exposure.sum(x)) for x in (1, 0)))
    expected *= total.sum() / expected.sum()
    pseudo_count = 0.5 * marginal.least
    return xp.log((total + pseudo_count) / (expected + pseudo_count))


def _embedded(affinity: Any, dim: int, unit: Any) -> Any:
    """Classical scaling: −‖x − y‖² is 2 ⟨x, y⟩ plus terms that centring removes."""
    xp, nodes = namespace(affinity), len(affinity)
    # A node's affinity with itself is not observed, so its largest with any other node is used.
    best = affinity.max(1, keepdims=True) if nodes <= 30 else 0
    affinity = xp.where(np.eye(nodes, dtype=bool), best, affinity)
    affinity -= affinity.mean(0, keepdims=True)
    affinity -= affinity.mean(1, keepdims=True)
    jitter = np.random.default_rng(0).normal(size=(nodes, dim)).astype(affinity.dtype)
    if xp is not np or nodes <= 300:
        values, vectors = lapack.eigh(affinity)
    else:
        from scipy.sparse.linalg import eigsh

        values, vectors = eigsh(affinity + 1e-12, dim, which="LA", v0=jitter[:, 0], tol=1e-8)  # pyright: ignore[reportArgumentType]
    values, vectors = values[None, ::-1][:, :dim], vectors[:, ::-1][:, :dim]
    vectors = vectors * xp.where((vectors**3).sum(0, keepdims=True) < 0, -1, 1)
    # An axis on which all nodes coincide has a gradient of zero, so each starts with some variance.
    spread, reach = xp.sqrt(xp.maximum(values / 2, 0.1 * unit * nodes)), 3 / nodes**0.5
    flat = values < max(1e-9, 1e3 * np.finfo(values.dtype).eps) * unit
    return xp.where(flat, 0.1 * xp.sqrt(unit) * jitter, xp.clip(vectors, -reach, reach) * spread)
