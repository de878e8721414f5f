"""One pass over the pairs: the expected log-likelihood and every derivative that EM needs.

What is known of a node lies in one row of a table, so a tile gathers and scatters once for each end
of its pairs. In between, its cells are flat, since loops over a few intervals do not vectorise.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float

from lsrem_jax.engine import backend
from lsrem_jax.engine.likelihood.model import Forces, Model, Predictor, Sums
from lsrem_jax.engine.likelihood.unmet import unmet_effect
from lsrem_jax.engine.model.covariance import Covariance
from lsrem_jax.engine.model.distances import Pair
from lsrem_jax.engine.model.indexing import Table
from lsrem_jax.engine.model.moments import Known, Moments, PlusNormal
from lsrem_jax.engine.model.parameters import Effect
from lsrem_jax.engine.model.terms import Split
from lsrem_jax.engine.numerics import small

ByNode = Float[Array, "node entry interval"]
#: From this many drawn cells on, a sampled fit works in single precision.
_MANY_CELLS = 1_000_000


class _Marginals(NamedTuple):
    """The mean and the lower triangle of the covariance."""

    mean: small.Vector
    cov: small.Matrix


class _End(NamedTuple):
    """What one end brings to its cells, or takes from them.

    It brings its position, and the mean and variance of its activity in each direction. It takes
    the gradient in the former, and the score and weight in each direction, or just their weight.
    """

    position: _Marginals | None
    levels: list[list[Array]]


class _Inputs(NamedTuple):
    model: Model
    predictor: Predictor
    tables: list[ByNode]
    cov: Covariance
    log_dispersion: Array


class _Totals(NamedTuple):
    """What the tiles add up: arrays shaped like a tile, and what each end takes."""

    cells: dict[str, Array]
    ends: list[ByNode]


def sweep(
    model: Model,
    predictor: Predictor,
    mean: Float[Array, "interval node dim"],
    cov: Covariance,
    log_dispersion: Array,
    with_forces: bool = False,
) -> Sums:
    """Scan the tiles, adding each one's gradients to both nodes of every pair."""
    data, pairs, roles = model.data, model.data.pairs, predictor.ends()
    (intervals, nodes), ways = data.shape, range(pairs.directions)
    own = _Marginals(
        small.split_vector(mean), small.lower(small.split_matrix(jnp.asarray(cov.own())))
    )
    own = jax.tree.map(jnp.transpose, own)
    brought = [_End(own, [roles[end ^ way] for way in ways] if roles else []) for end in (0, 1)]
    weight_only = [[mean]] * with_forces
    taken = _End(own if with_forces else None, brought[0].levels or weight_only)
    layouts = jax.tree.structure(brought[0]), jax.tree.structure(taken)
    tables = [jnp.stack(leaves, 1) for end in brought if (leaves := jax.tree.leaves(end))]
    inputs = _Inputs(model, predictor, tables, cov, log_dispersion)
    names = ("likelihood", "score", "weight") + ("slope", "information") * model.family.dispersed

    def scan(drawn: bool, inputs: _Inputs, tiles: Array) -> tuple[_Totals, dict[str, Array]]:
        by_cell = jnp.zeros(pairs.size * intervals, mean.dtype)
        by_node = jnp.zeros((nodes, layouts[1].num_leaves, intervals), mean.dtype)
        if pairs.drawn * intervals > _MANY_CELLS:
            # The error of sampling dwarfs that of single precision, which saves a third.
            inputs, by_node = jax.tree.map(_single, (inputs, by_node))
        first = _Totals(dict.fromkeys(names, by_cell), [by_node] * 2)
        return jax.lax.scan(functools.partial(_visit, inputs, layouts, drawn), first, tiles)

    tiles = np.arange(len(pairs.sender) // (pairs.size * pairs.directions), dtype=np.int32)
    listed = pairs.listed // (pairs.size * pairs.directions)
    parts = [
        _over_devices(functools.partial(scan, drawn), inputs, jnp.asarray(run))
        for drawn, run in ((False, tiles[:listed]), (True, tiles[listed:]))
        if len(run)
    ]
    parts = jax.tree.map(lambda x: x.astype(mean.dtype), parts)
    cells, ends = jax.tree.map(lambda *x: small.total(x), *(totals for totals, _ in parts))
    found = [jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), by_pair) for _, by_pair in parts]

    score, weight = (
        Split(
            cells[name].reshape(-1, intervals).sum(0, keepdims=True),
            jnp.concatenate([part[name] for part in found]),
        )
        for name in ("score", "weight")
    )
    sender, receiver = (layouts[1].unflatten(list(end.transpose(1, 2, 0))) for end in ends)
    forces = activity = unmet = None
    if with_forces:
        position = jax.tree.map(jnp.add, sender.position, receiver.position)
        summed_weight = small.total(x[-1] for x in sender.levels + receiver.levels)
        forces = Forces(position.mean, position.cov, summed_weight)
    if roles:
        by_role = [sender.levels[:1] + receiver.levels[1:], receiver.levels[:1] + sender.levels[1:]]
        by_role = by_role if len(predictor.activity) == 2 else [by_role[0] + by_role[1]]
        summed = (functools.reduce(small.add, role) for role in by_role)
        activity = tuple(jnp.stack(x, 1) for x in zip(*summed, strict=True))
    if "dyad" in found[-1]:
        unmet = Effect(found[-1]["dyad"][:, 0], found[-1]["dyad information"][:, 0])
    return Sums(
        likelihood=cells["likelihood"].sum(),
        magnitude=jnp.abs(cells["likelihood"]).sum(),
        score=score,
        weight=weight,
        dispersion=(cells["slope"].sum(), cells["information"].sum()) if "slope" in cells else None,
        forces=forces,
        activity=activity,
        unmet=unmet,
    )


def _single(array: Any) -> Array:
    return jnp.asarray(array, jnp.float32) if jnp.result_type(array) == jnp.float64 else array


def _over_devices(scan: Callable, inputs: _Inputs, tiles: Array) -> tuple[_Totals, dict]:
    """Each device of the backend's mesh scans a run of the tiles. Negative ones only fill up."""
    if (mesh := backend.current().mesh) is None:
        return scan(inputs, tiles)
    (axis,), whole = mesh.axis_names, PartitionSpec()

    def on_device(inputs: _Inputs, tiles: Array) -> tuple[_Totals, dict]:
        totals, by_pair = scan(inputs, tiles)
        return jax.lax.psum(totals, axis), jax.lax.all_gather(by_pair, axis, tiled=True)

    totals, by_pair = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(whole, PartitionSpec(axis)),
        out_specs=whole,
        check_vma=False,
    )(inputs, jnp.pad(tiles, (0, -len(tiles) % mesh.size), constant_values=-1))
    return totals, jax.tree.map(lambda x: x[: len(tiles)], by_pair)


def _visit(
    inputs: _Inputs, layouts: tuple, drawn: bool, totals: _Totals, tile: Array
) -> tuple[_Totals, dict[str, Array]]:
    """One tile: its sums are added to the totals, and those of each pair are returned."""
    model, predictor, tables, cov, log_dispersion = inputs
    data, pairs, family = model.data, model.data.pairs, model.family
    directions = range(pairs.directions)
    zero = jnp.zeros_like(totals.cells["score"], totals.ends[0].dtype)
    shape, real, tile = (pairs.size, data.shape[0]), tile >= 0, jnp.maximum(tile, 0)

    def flat(cells: Any) -> Array:
        return small.kept(jnp.broadcast_to(cells, shape).astype(zero.dtype)).ravel()

    def gather(end: int) -> _End:
        rows = [pairs.gather(table, tile, end) for table in tables[end : end + 1]]
        rows = [small.kept(small.kept(x).swapaxes(0, 1)) for x in rows]
        return layouts[0].unflatten([entry.ravel() for x in rows for entry in x])

    ends = gather(0), gather(1)

    def read(direction: int) -> tuple:
        """The response, trials and weight of the cells, and the moments of their effects."""
        here = functools.partial(pairs.read, tile=tile, direction=direction)
        seen = functools.reduce(jnp.logical_and, map(here, data.masks), real)
        weight = flat(seen * pairs.rows(pairs.weight, tile, direction)[:, None])
        moments = [
            part.time + here(Table(part.pair, "pair" if len(part.pair) > 1 else None))
            for part in (predictor.mean, predictor.variance)
        ]
        moments = [flat(small.total([moments[0], *map(here, data.offsets)])), flat(moments[1])]
        for end in ends:
            moments = small.add(moments, end.levels[direction]) if end.levels else moments
        y = zero if drawn else flat(pairs.rows(data.response, tile, direction))
        trials = 1.0 if data.trials is None else flat(here(data.trials))
        # An unobserved cell may hold any effects, and 0 × inf in its gradient would be NaN.
        return y, trials, weight, jnp.where(weight > 0, moments[0], 0), moments[1]

    responses, trials, weights, means, variances = map(
        list, zip(*map(read, directions), strict=True)
    )
    cross = cov.cross(pairs.tile(tile))
    if cross is not None:
        cross = [[flat(cross[..., a, b]) for b in range(model.dim)] for a in range(model.dim)]

    def likelihood(positions: list, means: list, variances: list) -> tuple[Array, tuple]:
        latents, sums, dyad = _latent_terms(model, positions[0], positions[1], cross), {}, None
        if drawn and predictor.dyad_log_variance is not None:
            eta = PlusNormal(latents[0], means[0], variances[0])
            scales = log_dispersion, jnp.asarray(predictor.dyad_log_variance)
            dyad = unmet_effect(family, eta, trials[0], weights[0] > 0, *scales, shape)
            dyad = jax.lax.stop_gradient(dyad)
            means, variances = [means[0] + flat(dyad.mean)], [variances[0] + flat(dyad.variance)]
        for way in directions:
            y, eta = responses[way], PlusNormal(latents[way], means[way], variances[way])
            found = {"likelihood": family.expected(y, trials[way], eta, log_dispersion)}
            if family.dispersed:
                found["slope"] = family.dispersion_score(y, trials[way], eta, log_dispersion)
                found["information"] = family.dispersion_information(y, eta, log_dispersion)
            for name, x in found.items():
                sums[name] = sums.get(name, 0) + jnp.where(weights[way] > 0, weights[way] * x, 0)
        return sums["likelihood"], (sums, dyad)

    positions = [end.position for end in ends]
    _, pull_back, (sums, dyad) = jax.vjp(likelihood, positions, means, variances, has_aux=True)
    forces, scores, slopes = pull_back(jnp.ones_like(zero))
    scores, curvatures = small.kept((scores, [-2 * slope for slope in slopes]))
    sums |= {"score": small.total(scores), "weight": small.total(curvatures)}

    def scatter(end: int) -> ByNode:
        if not layouts[1].num_leaves:
            return totals.ends[end]
        levels = [[*x] for x in zip(scores, curvatures, strict=True)]
        taken = jax.tree.leaves((forces[end], levels if predictor.activity else sums["weight"]))
        rows = [x.reshape(shape) for x in taken[-layouts[1].num_leaves :]]
        return pairs.scatter(totals.ends[end], small.kept(jnp.stack(rows, 1)), tile, end)

    by_pair = {} if dyad is None else {"dyad": dyad.mean, "dyad information": dyad.information}
    pooled = predictor.mean.pair.shape[1] == 1
    for name, parts in (("score", scores), ("weight", curvatures)):
        cells = jnp.stack(parts).reshape(-1, *shape)
        by_pair[name] = cells.sum(2, keepdims=True) if pooled else cells
    return _Totals(jax.tree.map(jnp.add, totals.cells, sums), [scatter(0), scatter(1)]), by_pair


def _latent_terms(
    model: Model, sender: _Marginals, receiver: _Marginals, cross: small.Matrix | None
) -> list[Moments]:
    """Minus the distance, in each direction."""
    directions = model.data.pairs.directions
    if model.dim == 0:
        return [Known(0.0)] * directions
    covs = small.mirror(sender.cov), small.mirror(receiver.cov)
    pair = Pair(sender.mean, covs[0], receiver.mean, covs[1], cross)
    forward = model.distance.moments(pair)
    if model.distance.symmetric or directions == 1:
        return [forward] * directions
    return [forward, model.distance.moments(pair.swapped())]
