"""One pass over the pairs: the expected log-likelihood and every derivative that EM needs."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.model.covariance import Covariance
from lsrem_jax.engine.model.distances import Pair
from lsrem_jax.engine.model.indexing import Table
from lsrem_jax.engine.model.model import Forces, Model, Predictor, Sums
from lsrem_jax.engine.model.moments import Known, Moments, PlusNormal
from lsrem_jax.engine.model.parameters import Effect
from lsrem_jax.engine.model.terms import Split
from lsrem_jax.engine.numerics import small
from lsrem_jax.engine.pairs.unmet import unmet_effect


class _Marginals(NamedTuple):
    """The mean and the lower triangle of the covariance, with (node, interval) entries."""

    mean: small.Vector
    cov: small.Matrix


class _Totals(NamedTuple):
    """What the tiles add up: arrays shaped like a tile, then arrays by node."""

    cells: dict[str, Array]
    forces: _Marginals | None
    levels: list[list[Array]]


def sweep(
    model: Model,
    predictor: Predictor,
    mean: Float[Array, "interval node dim"],
    cov: Covariance,
    log_dispersion: Array,
    with_forces: bool = False,
) -> Sums:
    """Scan the tiles, adding each one's gradients to both nodes of every pair."""
    data, pairs = model.data, model.data.pairs
    own = _Marginals(small.split_vector(mean), small.lower(small.split_matrix(cov.own())))
    own = jax.tree.map(jnp.transpose, own)
    by_node = jnp.zeros(data.shape[::-1], mean.dtype)
    by_cell = jnp.zeros((pairs.size, data.shape[0]), mean.dtype)
    # The cells' score and weight are summed by node and role, or the weight alone by node.
    levels = [[by_node] * 2 for _ in predictor.activity] or [[by_node]] * with_forces
    names = ("likelihood", "score", "weight") + ("slope", "information") * model.family.dispersed
    totals = _Totals(
        dict.fromkeys(names, by_cell),
        jax.tree.map(jnp.zeros_like, own) if with_forces else None,
        levels,
    )

    rows, found = pairs.size * pairs.directions, []
    for drawn, (start, stop) in enumerate([(0, pairs.listed), (pairs.listed, len(pairs.sender))]):
        if stop > start:
            visit = functools.partial(_visit, model, predictor, own, cov, log_dispersion, drawn)
            tiles = jnp.arange(start // rows, stop // rows, dtype=jnp.int32)
            totals, by_pair = jax.lax.scan(visit, totals, tiles)
            found.append(jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), by_pair))

    cells = totals.cells
    score, weight = (
        Split(cells[name].sum(0, keepdims=True), jnp.concatenate([part[name] for part in found]))
        for name in ("score", "weight")
    )
    forces, levels = jax.tree.map(jnp.transpose, totals[1:])
    unmet = None
    if "dyad" in found[-1]:
        unmet = Effect(found[-1]["dyad"][:, 0], found[-1]["dyad information"][:, 0])
    return Sums(
        likelihood=cells["likelihood"].sum(),
        magnitude=jnp.abs(cells["likelihood"]).sum(),
        score=score,
        weight=weight,
        dispersion=(cells["slope"].sum(), cells["information"].sum()) if "slope" in cells else None,
        forces=forces and Forces(*forces, small.total(role[-1] for role in levels)),
        activity=tuple(jnp.stack(x, 1) for x in zip(*levels, strict=True))
        if predictor.activity
        else None,
        unmet=unmet,
    )


def _visit(
    model: Model,
    predictor: Predictor,
    marginals: _Marginals,
    cov: Covariance,
    log_dispersion: Array,
    drawn: int,
    totals: _Totals,
    tile: Array,
) -> tuple[_Totals, dict[str, Array]]:
    """One tile: its sums are added to the totals, and those of each pair are returned."""
    data, pairs, family = model.data, model.data.pairs, model.family
    directions, zero = range(pairs.directions), jnp.zeros_like(totals.cells["score"])

    def gather(tree: Any, end: int) -> Any:
        return small.kept(jax.tree.map(lambda x: pairs.gather(x, tile, end), tree))

    def read(direction: int) -> tuple:
        """The response, trials, weight and mask of the cells, and the moments of their effects."""
        here = functools.partial(pairs.read, tile=tile, direction=direction)
        weight = pairs.rows(pairs.weight, tile, direction)[:, None]
        seen = functools.reduce(jnp.logical_and, map(here, data.masks), weight > 0)
        moments = [
            zero + part.time + here(Table(part.pair, "pair" if len(part.pair) > 1 else None))
            for part in (predictor.mean, predictor.variance)
        ]
        for end, role in zip((direction, 1 - direction), predictor.ends(), strict=False):
            moments = small.add(moments, gather(role, end))
        # An unobserved cell may hold any effects, and 0 × inf in its gradient would be NaN.
        mean = jnp.where(seen, small.total([moments[0], *map(here, data.offsets)]), 0)
        y = zero if drawn else pairs.rows(data.response, tile, direction).astype(zero.dtype)
        trials = 1.0 if data.trials is None else here(data.trials)
        return y, trials, weight, seen, mean, moments[1]

    responses, trials, weights, masks, means, variances = map(
        list, zip(*map(read, directions), strict=True)
    )
    ends, cross = (gather(marginals, 0), gather(marginals, 1)), cov.cross(pairs.tile(tile))

    by_pair = {}
    if drawn and predictor.dyad_log_variance is not None:
        eta = PlusNormal(_latent_terms(model, *ends, cross)[0], means[0], variances[0])
        dyad = unmet_effect(
            family, eta, trials[0], masks[0], log_dispersion, predictor.dyad_log_variance
        )
        means[0], variances[0] = means[0] + dyad.mean, variances[0] + dyad.variance
        by_pair = {"dyad": dyad.mean, "dyad information": dyad.information}

    def likelihood(ends: tuple, means: list, variances: list) -> tuple[Array, dict]:
        latents, sums = _latent_terms(model, *ends, cross), {}
        for way in directions:
            y, eta = responses[way], PlusNormal(latents[way], means[way], variances[way])
            found = {"likelihood": family.expected(y, trials[way], eta, log_dispersion)}
            if family.dispersed:
                found["slope"] = family.dispersion_score(y, trials[way], eta, log_dispersion)
                found["information"] = family.dispersion_information(y, eta, log_dispersion)
            for name, x in found.items():
                sums[name] = sums.get(name, 0) + jnp.where(masks[way], weights[way] * x, 0)
        return sums["likelihood"], sums

    _, pull_back, sums = jax.vjp(likelihood, ends, means, variances, has_aux=True)
    on_ends, scores, slopes = pull_back(jnp.ones_like(zero))
    scores, curvatures = small.kept((scores, [-2 * slope for slope in slopes]))
    sums |= {"score": small.total(scores), "weight": small.total(curvatures)}

    def scatter(totals: Any, rows: Any, end: int) -> Any:
        return jax.tree.map(lambda total, x: pairs.scatter(total, x, tile, end), totals, rows)

    forces, levels = totals.forces, list(totals.levels)
    for end, force in enumerate(on_ends):
        forces = forces and scatter(forces, force, end)
        if len(levels) == 1:
            levels[0] = scatter(levels[0], [sums["score"], sums["weight"]][-len(levels[0]) :], end)
        elif levels:
            for way in directions:
                levels[end ^ way] = scatter(levels[end ^ way], [scores[way], curvatures[way]], end)

    pooled = predictor.mean.pair.shape[1] == 1
    for name, parts in (("score", scores), ("weight", curvatures)):
        by_pair[name] = jnp.stack([x.sum(1, keepdims=True) if pooled else x for x in parts])
    return _Totals(jax.tree.map(jnp.add, totals.cells, sums), forces, levels), by_pair


def _latent_terms(
    model: Model, sender: _Marginals, receiver: _Marginals, cross: Any
) -> list[Moments]:
    """Minus the distance, in each direction."""
    directions = model.data.pairs.directions
    if model.dim == 0:
        return [Known(0.0)] * directions
    if cross is not None:
        cross = [[cross[..., a, b] for b in range(model.dim)] for a in range(model.dim)]
    covs = small.mirror(sender.cov), small.mirror(receiver.cov)
    pair = Pair(sender.mean, covs[0], receiver.mean, covs[1], cross)
    forward = model.distance.moments(pair)
    if model.distance.symmetric or directions == 1:
        return [forward] * directions
    return [forward, model.distance.moments(pair.swapped())]
