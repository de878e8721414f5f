"""Conversion between estimates term by term, as users have them, and the engine's components.

The two differ in one way. The nodes' constant effects are terms of the formula, but if the model
has activity they are a part of its chains. Likewise the dyad effect is a part of the drift's
chains.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from lsrem_jax.effects.blocks import Block
from lsrem_jax.engine.chains.activity import Activity, ActivityScales, KnownActivity, transition
from lsrem_jax.engine.chains.components import Coefficients, Component
from lsrem_jax.engine.chains.positions import PathScales, Positions
from lsrem_jax.engine.em.model import ACTIVITY, DYADS, POSITIONS, PRESENCE, Model, term_name
from lsrem_jax.engine.filters.filtering import FilterParameters
from lsrem_jax.engine.model.covariance import Covariance, JointCovariance, NodeCovariance, Snapshot
from lsrem_jax.engine.model.parameters import Effect, Parameters, PathEstimate, Sites
from lsrem_jax.engine.model.terms import Dyads, ModelTerm
from lsrem_jax.engine.static_map import filter_start, static_sites
from lsrem_jax.problem import dynamics, origins
from lsrem_jax.problem.dynamics import gaps_of
from lsrem_jax.problem.outcome import EngineResult, Outcome
from lsrem_jax.problem.responses import Responses
from lsrem_jax.problem.resuming import Start
from lsrem_jax.problem.starting import Free, StartingValues, Tabulated
from lsrem_jax.problem.tabulation import PairIndex, is_dyad

#: The role of each term that has a level per node.
ROLES = {"node": 0, "sender": 0, "receiver": 1}
_YES = np.asarray(True)


def name_of(term: ModelTerm, place: int) -> str:
    return DYADS if isinstance(term, Dyads) else term_name(place)


def to_engine(
    model: Tabulated,
    blocks: tuple[Block, ...],
    first: StartingValues,
    free: Free,
    start: Start | None,
) -> tuple[Model, Parameters]:
    options, network, path_prior = model.options, model.responses.network, None
    parts: dict[str, Component] = {}
    sites: dict[str, Sites] = {}
    constants: dict[int, int] = {}
    if first.activity is not None:
        if free.activity.all() and free.learns_activity:
            places = (k for k, x in enumerate(blocks) if x.kind == "random" and x.name in ROLES)
            constants = {k: ROLES[blocks[k].name] for k in places if free.variances[k]}
        parts[ACTIVITY], sites[ACTIVITY] = _activity(model, first, free, start, constants)
    if first.drift is not None:
        place = next((k for k, block in enumerate(blocks) if is_dyad(block)), None)
        parts[DYADS], sites[DYADS] = dynamics.drift_component(model, first, free, start, place)
    if first.presence is not None:
        given = model, first.presence, free, start
        parts[PRESENCE], sites[PRESENCE] = dynamics.presence_component(*given)
    for place, (term, effect) in enumerate(zip(model.terms, first.effects, strict=True)):
        if place not in constants and name_of(term, place) not in parts:
            movable, name = free.coefficients[place], name_of(term, place)
            parts[name] = own = Coefficients(
                np.asarray(free.variances[place]), not movable.any(), term, movable
            )
            known = effect.information
            precision = np.ones_like(effect.mean) if known is None else known
            if name == DYADS:
                precision = precision * model.data.pairs.stored().counted
            sites[name] = own.sites(effect.mean, np.maximum(precision, 0), effect.log_variance)
    if options.dim:
        origin = start and origins.of_positions(start.prior, network, not options.method.factorised)
        given = options.walk, network.lengths, origin, np.asarray(free.walk)
        parts[POSITIONS] = positions = Positions(_YES, False, *given, model.data.nodes, options.dim)
        if options.method.factorised:
            sites[POSITIONS] = _position_sites(positions, first)
            if options.walk.jumps:
                parts[POSITIONS] = replace(positions, may_jump=_between_events(model.responses))
        elif first.excursions is None:
            path_prior = _filter_parameters(positions, first)
        else:
            parts[POSITIONS] = replace(positions, shift=(shift := _jumps_and_excursions(first)))
            path_prior = _filter_parameters(positions, first._replace(mean=first.mean - shift))
    chosen = model.data, options.family, options.distance, parts, options.method
    engine = Model(*chosen, np.asarray(free.dispersion), np.asarray(model.responses.unit))
    return engine, Parameters(sites, np.asarray(first.log_dispersion), path_prior)


def on_pairs(model: Model, other: Tabulated) -> Model:
    """The same components, with the tables of other pairs."""
    parts = dict(model.components)
    for place, term in enumerate(other.terms):
        if isinstance(parts.get(name := name_of(term, place)), Coefficients):
            parts[name] = replace(parts[name], term=term)
    return replace(model, data=other.data, components=parts)


def _position_sites(positions: Positions, first: StartingValues) -> Sites:
    scales, jumps = PathScales(first.walk, np.log(np.asarray(first.spread))), None
    if first.excursions is not None:
        scales = scales._replace(log_excursion=np.log(first.excursions.variance))
        jumps = first.excursions.jumps > 0
    if first.variance is None:
        return static_sites(positions, first.mean, first.information, scales, jumps)
    precision = np.repeat(first.information[None], positions.rows, 0)
    mean = first.mean.transpose(2, 0, 1) - positions.expected()[0]
    for _ in range(12):  # the sites that give about these variances
        factor = positions.factor(positions.by_chain(scales), precision, jumps)
        ratio = factor.variance() / (first.variance + 1e-300)
        precision = precision * np.clip(ratio, 0.1, 10) ** 1.5
    return positions.sites(mean, precision, scales, jumps)


def _between_events(responses: Responses) -> np.ndarray:
    """Which steps have events of the node on both sides. An update counts the earlier fit's."""
    seen, earlier = responses.ties > 0, responses.earlier
    known = np.arange(seen.shape[1]) < (0 if earlier is None else len(earlier.nodes))
    return ((seen.cumsum(0) > seen) | known) & (seen[::-1].cumsum(0)[::-1] > 0)


def _jumps_and_excursions(first: StartingValues) -> Any:
    """The excursions plus the cumulated jumps, which a filter takes as known."""
    assert first.excursions is not None
    path = first.mean - first.excursions.mean
    steps = np.diff(path, axis=0, prepend=path[:1]) * first.excursions.jumps[..., None]
    return first.excursions.mean + steps.cumsum(0)


def _filter_parameters(positions: Positions, first: StartingValues) -> FilterParameters:
    path_prior, walk = filter_start(first.mean[0], first.information, first.walk), positions.walk
    if first.variance is None:
        return path_prior
    # At EM's fixed point, x₀ is the first smoothed position, shrunk over V₀ and one step.
    sigma = np.asarray(walk.covariance(first.walk, *path_prior.mean.shape))
    sigma = (np.diag(sigma) if walk.coupled else sigma).reshape(path_prior.mean.shape)
    before = path_prior.variance[:, None] + walk.step_weights(positions.lengths)[0, 0, 0] * sigma
    return path_prior._replace(mean=path_prior.mean / (1 + before / first.spread))


def _activity(
    model: Tabulated,
    first: StartingValues,
    free: Free,
    start: Start | None,
    constants: dict[int, int],
) -> tuple[Activity, Sites]:
    """`constants` maps the places of the terms that join the chain to their roles."""
    assert first.activity is not None
    network, (*levels, log_variances, log_memory) = model.responses.network, first.activity
    persistent, passing, information = (np.asarray(x).swapaxes(0, 1) for x in levels)
    gaps, mean, own = gaps_of(network.lengths), persistent + passing, np.zeros(len(persistent))
    for place, role in constants.items():
        mean[role] += first.effects[place].mean
        own[role] = first.effects[place].log_variance
    scales = ActivityScales(np.vstack([own, log_variances]), np.asarray(log_memory))

    known, origin = None, start and origins.of_activity(start.prior, network)
    estimated = np.broadcast_to(free.activity.swapaxes(0, 1), mean.shape)
    if start is not None and (origin is not None or not estimated.all()):
        # Where the activity is estimated, its prior mean decays from the last value held fixed.
        level, settled = 0 if origin is None else origin[0], persistent.copy()
        for k, slope in enumerate(transition(own[0], log_memory, gaps)[0]):  # pyright: ignore[reportArgumentType]
            level = settled[:, k] = np.where(estimated[:, k], slope * level, persistent[:, k])
        variance = start.activity_variance(network).swapaxes(0, 1)
        held = (x * ~estimated for x in (passing, information, variance))
        known = KnownActivity._make([settled, *held, estimated, origin and origin[1][:, None]])
        mean = mean - known.persistent - known.passing
    merged = np.isin(np.arange(len(own)), [*constants.values()])
    activity = Activity(np.asarray(free.learns_activity), not estimated.any(), gaps, merged, known)
    return activity, activity.sites(mean, np.maximum(information, 0), scales)


def from_engine(
    ending: EngineResult, responses: Responses, blocks: tuple[Block, ...], dim: int
) -> Outcome:
    """The engine's result term by term, without any padding."""
    found, (intervals, nodes, _) = ending.estimates, responses.network.shape
    activity = moments = dyads = None
    constants: Any = None
    if ACTIVITY in found:
        activity, moments, constants = found[ACTIVITY]
        activity = activity._make(
            [*(x[:intervals, :, :nodes] for x in activity[:3]), *activity[3:]]
        )
        variance, last = moments.variance[:intervals, :, :nodes], moments.last_variance[:, :nodes]
        moments = moments._make([activity.mean, variance, last])

    of_pairs, drift, presence, effects = found.get(DYADS), None, found.get(PRESENCE), []
    stored: Any = slice(None)
    if isinstance(of_pairs, Effect):
        dyads, stored = _stored_dyads(ending, responses)
    elif of_pairs is not None:
        dyads, rows = _stored_dyads(ending, responses)
        of_pairs, drift = dynamics.drift_effects(of_pairs, rows, intervals)
        if any(map(is_dyad, blocks)):
            drift.variance[:] -= of_pairs.variance[:, None]  # pyright: ignore[reportIndexIssue]
    if presence is not None:
        presence = presence._make([*(x[:intervals, :nodes] for x in presence[:2]), presence[2]])

    for place, block in enumerate(blocks):
        rows: Any = slice(len(block.labels))
        effect: Any
        if is_dyad(block):
            effect, rows = of_pairs, stored
        elif term_name(place) in found:
            effect = found[term_name(place)]
        else:
            mean, information, log_variance = (x[ROLES[block.name]] for x in constants)
            effect = Effect(mean, information, log_variance.reshape(()))
        information = None if effect.information is None else effect.information[rows]
        effects.append(Effect(effect.mean[rows], information, effect.log_variance))
    effects += [found[name] for name in [term_name(len(blocks))] if name in found]

    path = _path(found.get(POSITIONS), intervals, nodes, dim)
    ended = ending.history, ending.status, float(path.spread), ending.quasi_likelihood
    terms = tuple(effects), dyads, activity, moments
    return Outcome._make(
        [*path[:4], *terms, ending.log_dispersion, *ended, path.excursions, drift, presence]
    )


def _stored_dyads(ending: EngineResult, responses: Responses) -> tuple[PairIndex, np.ndarray]:
    """The pairs whose effects are kept, and their rows: all, or else those of the list."""
    network, pairs = responses.network, ending.pairs
    pairs = pairs if pairs.groups[-1].stored else pairs.listed()
    rows = np.flatnonzero(pairs.counted)
    empty = PairIndex(np.zeros(0), len(network.nodes), network.directed)
    keys = empty.keys_of(pairs.sender[rows], pairs.receiver[rows])
    order = np.argsort(keys, kind="stable")
    return replace(empty, keys=keys[order]), rows[order]


def _path(path: PathEstimate | None, intervals: int, nodes: int, dim: int) -> PathEstimate:
    if path is None:
        cov = NodeCovariance(np.zeros((intervals, nodes, 0, 0)))
        last = Snapshot(np.zeros((nodes, 0)), cov[-1:])
        return PathEstimate(np.zeros((intervals, nodes, 0)), cov, last, np.zeros(0), np.ones(()))
    if isinstance(path.cov, JointCovariance):
        return path._replace(mean=path.mean[:intervals], cov=path.cov[:intervals])
    cov: Covariance = NodeCovariance(path.cov[:intervals, :nodes, :, None] * np.eye(dim))
    last = Snapshot(path.last.mean[:nodes], NodeCovariance(path.last.cov.values[:, :nodes]))
    excursions = jax.tree.map(lambda x: x[:intervals, :nodes] if x.ndim else x, path.excursions)
    scales = path.step_cov[: nodes * dim], path.spread
    return PathEstimate(path.mean[:intervals, :nodes], cov, last, *scales, excursions)
