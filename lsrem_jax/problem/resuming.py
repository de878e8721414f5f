"""Starting from an earlier fit, and holding parts of it. Nodes and intervals are matched by label.

This serves `fit(start=..., fixed=...)`, a filter's pilot, and `update`.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lsrem_jax.common.labels import find_labels, listed
from lsrem_jax.effects.blocks import Block
from lsrem_jax.effects.builders.penalised import linear_name
from lsrem_jax.effects.building import modelled
from lsrem_jax.effects.design import Design
from lsrem_jax.effects.formula.parser import parse
from lsrem_jax.effects.formula.syntax import function_of, label
from lsrem_jax.engine.chains.walks import Fixed
from lsrem_jax.engine.model.covariance import JointCovariance, NodeCovariance, Snapshot
from lsrem_jax.engine.model.parameters import ActivityEffect, Effect
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network
from lsrem_jax.problem.options import Options
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.problem.starting import Guess, Tabulated
from lsrem_jax.problem.tabulation import is_dyad

#: The name under which the columns that change between events are saved and fixed.
SPELLS = "(within intervals)"
#: A variance that has vanished is slow to return. For other data or another model, a variance that
#: is free therefore starts at no less than this share of its usual first value.
_LEAST_VARIANCE = 0.01


class Free(NamedTuple):
    """What is estimated. The rest keeps its first values.

    Attributes:
        coefficients: A mask for each term.
        activity: Likewise, (interval, role, node).
        variances: A flag for each term, then one for the activity's prior.
    """

    coefficients: tuple[np.ndarray, ...]
    activity: np.ndarray
    variances: np.ndarray
    walk: bool = True
    dispersion: bool = True

    @classmethod
    def all(cls, first: Guess) -> "Free":
        masks = tuple(np.ones(effect.mean.shape, bool) for effect in first.effects)
        return cls(masks, np.ones((1, 1, 1), bool), np.ones(len(masks) + 1, bool))


@dataclass(frozen=True)
class Start:
    """An earlier fit.

    Attributes:
        fixed: "walk", "dispersion" and names of terms. A fixed term keeps its variance and every
            level that the earlier fit has. Those of new nodes and intervals are estimated.
        prior: The fit whose last interval the network follows on from, if it does. Its last
            posterior is then the prior, as in a filter.
    """

    network: Network
    design: Design
    options: Options
    outcome: Outcome
    fixed: frozenset[str] = frozenset()
    prior: "Start | None" = None

    @classmethod
    def of(
        cls, network: Network, design: Design, options: Options, outcome: Outcome, fixed: list[Any]
    ) -> "Start":
        """With `fixed` as the user gives it: names, formulas or term objects."""
        names = {"walk", "dispersion", "activity", *_names(design)}
        held = {name for name in fixed if isinstance(name, str) and name in names}
        terms = parse([term for term in fixed if not (isinstance(term, str) and term in names)])
        for term in modelled(terms, network.directed):
            spellings = (
                ("activity",) if function_of(term) == "activity" else (str(term), label(term))
            )
            moving = design.spells is not None and label(term) in design.spells.labels
            held.add(SPELLS if moving else next((x for x in spellings if x in names), str(term)))
        return cls(network, design, options, outcome, frozenset(held))

    def followed(self) -> "Start":
        """For the intervals after this fit's: it is their prior, and all that it knows is held."""
        held = {"dispersion", *_names(self.design)} | ({"walk"} if self.options.dim else set())
        return replace(self, fixed=frozenset(held), prior=self)

    def places(self, network: Network) -> np.ndarray:
        """Where the start has each of a network's nodes, or −1."""
        return find_labels(network.nodes, self.network.nodes)

    def check(self, network: Network, design: Design, options: Options) -> None:
        """Refuse a start that says nothing of this network, or lacks what is to be held."""
        for kind in ("two_mode", "directed"):
            if getattr(network, kind) != getattr(self.network, kind):
                raise InputError(f"start must be a fit with {kind}={getattr(network, kind)} too.")
        if (self.places(network) < 0).all():
            raise InputError("start has none of this network's nodes. They are matched by label.")
        comparable = options.family.link == self.options.family.link
        known = [name for name in _names(design) if comparable and name in _names(self.design)]
        known += ["walk"] * (options.dim == self.options.dim > 0)
        known += ["dispersion"] * (options.family.name == self.options.family.name)
        if unknown := sorted(self._held(design) - set(known)):
            raise InputError(
                f"Cannot fix {unknown[0]!r}: it must be the same part of both this model and the "
                f"start. Choose from: {listed(known)}."
            )
        for block in design.blocks:
            held = block.kind == "smooth" and block.name in self.fixed
            if held and not self._same_basis(block.name, design):
                raise InputError(
                    f"Cannot fix {block.name}: its basis is made for each data set, and this one "
                    "differs from the start's."
                )

    def with_walk(self, options: Options, network: Network) -> Options:
        """The options with the start's own walk, if that is fixed, for this network's nodes."""
        if "walk" not in self.fixed or not options.dim == self.options.dim > 0:
            return options
        walk = self.options.walk
        if type(walk) is Fixed:
            sigma = self.step_cov(self.places(network))
            walk = Fixed(sigma, matrix=sigma.ndim == 2)
        return replace(options, walk=walk)

    def through(self, pilot: "Start") -> "Start":
        """What a filter starts from, once its pilot has been fitted from this start.

        If this is a filter's fit to the same cells, only the terms that the pilot holds are new.
        """
        outcome, own, nodes = pilot.outcome, self.outcome, self.places(pilot.network)
        alike = self.options.dim == pilot.options.dim and not self.options.method.factorised
        if "walk" in self.fixed or (alike and own.step_cov.any()):
            outcome = outcome._replace(step_cov=self.step_cov(nodes))
        if (
            alike
            and self.options.family.name == pilot.options.family.name
            and self.network.nodes == pilot.network.nodes
            and self.network.intervals.equals(pilot.network.intervals)
            and _labels(self.design) == _labels(pilot.design)
        ):
            parts = zip(_blocks(self.design), own.effects, outcome.effects, strict=True)
            effects = tuple(new if block.name in pilot.fixed else old for block, old, new in parts)
            kept = {name: getattr(own, name) for name in ("mean", "cov", "last", "log_dispersion")}
            outcome = outcome._replace(effects=effects, **kept)
        return replace(pilot, outcome=outcome, fixed=self.fixed | pilot.fixed, prior=self.prior)

    def origin(self, network: Network, joint: bool) -> Snapshot | None:
        """`prior`'s last posterior of the positions. A new node gets a vague one."""
        if self.prior is None:
            return None
        last, nodes = self.prior.outcome.last, self.prior.places(network)
        known, mean, own = nodes >= 0, np.asarray(last.mean), np.asarray(last.cov.own())[0]
        vague = np.diag(mean.var(0) + np.einsum("iaa->a", own) / len(own))
        own = np.where(known[:, None, None], own[nodes], vague)
        mean = np.where(known[:, None], mean[nodes], mean.mean(0))
        if not joint:
            return Snapshot(mean, NodeCovariance(own[None]))
        blocks = np.einsum("iab,ij->iajb", own, np.eye(len(nodes)))
        if isinstance(last.cov, JointCovariance):
            both = (known[:, None] & known)[:, None, :, None]
            blocks = np.where(both, np.asarray(last.cov.blocks())[0, nodes][:, :, nodes], blocks)
        return Snapshot(mean, JointCovariance(blocks.reshape(1, mean.size, -1), mean.shape[1]))

    def activity_origin(self, network: Network) -> tuple[np.ndarray, np.ndarray] | None:
        """(role, node): the mean and variance of `prior`'s last persistent levels."""
        if self.prior is None:
            return None
        if (old := self.prior.outcome).activity is None or old.activity_moments is None:
            return None
        nodes, stationary = self.prior.places(network), np.exp(old.activity.log_variances[0])
        level = np.where(nodes >= 0, old.activity.persistent[-1][:, nodes], 0)
        variance = old.activity_moments.last_variance[:, nodes]
        return level, np.where(nodes >= 0, variance, stationary[:, None])

    def activity_variance(self, network: Network) -> np.ndarray:
        """(interval, role, node): that of the start's levels, wherever it has them."""
        assert self.outcome.activity_moments is not None
        variance = np.asarray(self.outcome.activity_moments.variance)
        return variance[self._intervals(network)][..., self.places(network)]

    def applied(self, model: Tabulated, usual: Guess, design: Design) -> tuple[Guess, Free]:
        """The values to start from, and which of them are free."""
        network, options = model.responses.network, model.options
        old, held = self.outcome, self._held(design)
        nodes, intervals = self.places(network), self._intervals(network)
        nearest = _nearest(intervals)
        effects, known = self._effects(model, usual.effects, design, nodes, intervals)
        names = [name for name in _names(design) if name != "activity"]
        movable = tuple(~(k & (name in held)) for k, name in zip(known, names, strict=True))
        first = usual._replace(effects=effects)

        activity = np.ones((1, 1, 1) if usual.activity is None else usual.activity.mean.shape, bool)
        comparable = options.family.link == self.options.family.link
        if comparable and usual.activity is not None and old.activity is not None:
            seen = ((intervals >= 0)[:, None, None] & (nodes >= 0)) & activity
            # A new interval keeps the nearest one's persistent part and precision.
            masks = nodes >= 0, seen, nodes >= 0
            parts = (
                np.where(mask, part[nearest][..., nodes], 0)
                for mask, part in zip(masks, old.activity, strict=False)
            )
            first = first._replace(activity=ActivityEffect._make([*parts, *old.activity[3:]]))
            activity = ~(seen & ("activity" in held))
        if options.family.name == self.options.family.name:
            first = first._replace(log_dispersion=np.asarray(old.log_dispersion))
        flags = "walk" not in held, "dispersion" not in held
        variances = np.array([name not in held for name in (*names, "activity")])
        free = Free(movable, activity, variances, *flags)
        least = 0.0 if self._same_fit(model, network, design) else _LEAST_VARIANCE
        first = _with_variances_above(first, usual, least * variances)
        if not options.dim == self.options.dim > 0:
            return first, free
        if options.walk.estimated and old.step_cov.any():
            # A path's variance usually starts at about a tenth of the map's.
            floor = least * flags[0] * 0.1 * old.mean.var() / network.lengths.sum()
            sigma = self.step_cov(nodes)
            lacking = np.maximum(floor - (sigma if sigma.ndim == 1 else np.diag(sigma)), 0)
            sigma = sigma + (lacking if sigma.ndim == 1 else np.diag(lacking))
            first = first._replace(walk=options.walk.nearest(len(nodes), options.dim, sigma))
        mean, variance = self._positions(model, nodes, nearest)
        return first._replace(mean=mean, variance=variance, spread=old.spread), free

    def step_cov(self, nodes: np.ndarray) -> np.ndarray:
        """Σ for these places of the start's nodes. A new one, at −1, gets the mean variance."""
        sigma, dim = self.outcome.step_cov, self.options.dim
        rows, known = (nodes[:, None] * dim + np.arange(dim)).ravel(), np.repeat(nodes >= 0, dim)
        if dim == 0:
            return sigma
        if sigma.ndim == 1:
            return np.where(known, sigma[rows], sigma.mean())
        usual = np.trace(sigma) / len(sigma) * np.eye(len(rows))
        return np.where(known[:, None] & known, sigma[np.ix_(rows, rows)], usual)

    def _same_fit(self, model: Tabulated, network: Network, design: Design) -> bool:
        """Whether the model is the start's, and the data are as far as their values show."""
        options, cells = self.options, self.network.cells
        return (
            (model.options.dim, model.options.family.name) == (options.dim, options.family.name)
            and set(_names(design)) == set(_names(self.design))
            and network.shape == self.network.shape
            and np.array_equal(np.sort(network.cells.value), np.sort(cells.value))
        )

    def _intervals(self, network: Network) -> np.ndarray:
        """Where the start has the interval that begins when each of these does, or −1."""
        return self.network.intervals.astype(object).get_indexer(network.intervals.astype(object))

    def _held(self, design: Design) -> frozenset[str]:
        """`fixed`, with the straight line of each smooth term."""
        return self.fixed | ({linear_name(name) for name in self.fixed} & set(_names(design)))

    def _same_basis(self, name: str, design: Design) -> bool:
        if name not in self.design.smooths:
            return False
        ours, theirs = (x.curve(name).matrices[name] for x in (design, self.design))
        return ours.shape == theirs.shape and np.allclose(ours, theirs)

    def _effects(
        self,
        model: Tabulated,
        usual: tuple[Effect, ...],
        design: Design,
        nodes: np.ndarray,
        intervals: np.ndarray,
    ) -> tuple[tuple[Effect, ...], list[np.ndarray]]:
        """Each term's effect, and which of its coefficients the start has."""
        terms = zip(_blocks(self.design), self.outcome.effects, strict=True)
        earlier = {block.name: (block, effect) for block, effect in terms}
        # Fixed columns are standardised on each data set, so they are matched on the user's scale.
        internal = [effect.mean for block, effect in earlier.values() if block.kind == "fixed"]
        place = find_labels(design.fixed_labels, self.design.fixed_labels)
        natural = np.where(place >= 0, (self.design.natural @ np.concatenate(internal))[place], 0)
        fixed = iter(zip(np.linalg.solve(design.natural, natural), place >= 0, strict=True))
        comparable = model.options.family.link == self.options.family.link

        effects, known = [], []
        for block, effect in zip(_blocks(design), usual, strict=True):
            found = np.zeros(len(effect.mean), bool)
            if comparable and block.kind == "fixed":
                mean, found = map(np.array, zip(*(next(fixed) for _ in block.labels), strict=True))
                effect = Effect(mean)
            elif comparable and block.name in earlier:
                before, old = earlier[block.name]
                place = intervals
                if block.name != "interval":
                    place = self._levels(block, before, model, design, nodes)
                unit = design.slopes.get(block.name, 1.0) / self.design.slopes.get(block.name, 1.0)
                assert old.information is not None and old.log_variance is not None
                found = place >= 0
                mean, information = (
                    np.where(found, x[place], 0) for x in (old.mean, old.information)
                )
                effect = Effect(
                    mean * unit, information / unit**2, old.log_variance + 2 * np.log(unit)
                )
            effects.append(effect)
            known.append(found)
        return tuple(effects), known

    def _levels(
        self, block: Block, before: Block, model: Tabulated, design: Design, nodes: np.ndarray
    ) -> np.ndarray:
        """Where the start has each of a penalised block's coefficients, or −1."""
        if is_dyad(block):
            assert self.outcome.dyads is not None
            pairs = model.data.pairs.stored()
            sender, receiver = nodes[pairs.sender], nodes[pairs.receiver]
            real = (sender >= 0) & (receiver >= 0) & pairs.counted
            return np.where(real, self.outcome.dyads.find(sender, receiver), -1)
        if block.kind == "smooth" and not self._same_basis(block.name, design):
            return np.full(len(block.labels), -1)
        return find_labels(block.labels, before.labels)

    def _positions(
        self, model: Tabulated, nodes: np.ndarray, nearest: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A new interval takes the nearest known one's, and a new node its partners' mean."""
        old = self.outcome
        mean, own = (np.asarray(x)[nearest][:, nodes] for x in (old.mean, old.cov.own()))
        if (new := nodes < 0).any():
            pairs, totals = model.data.pairs.listed(), np.zeros((len(nodes), model.options.dim + 1))
            met = np.flatnonzero(np.asarray(model.data.response).any(1))
            points = np.column_stack([mean.mean(0), np.ones(len(nodes))]) * ~new[:, None]
            for end, other in ((pairs.sender, pairs.receiver), (pairs.receiver, pairs.sender)):
                np.add.at(totals, end[met], points[other[met]])
            nudge = 0.05 * np.random.default_rng(0).normal(size=(new.sum(), model.options.dim))
            mean[:, new] = totals[new, :-1] / (totals[new, -1:] + 0.5) + nudge
            own[:, new] = 0.1 * np.eye(model.options.dim)
        return mean, np.einsum("kiaa->ki", own) / own.shape[-1]


def _with_variances_above(first: Guess, usual: Guess, shares: np.ndarray) -> Guess:
    """`shares` of the `usual` variances: one for each term, and then one for the activity."""
    logs, activity = np.log(shares + 1e-300), first.activity
    effects = tuple(
        effect
        if effect.log_variance is None
        else effect._replace(log_variance=np.maximum(effect.log_variance, other.log_variance + log))
        for effect, other, log in zip(first.effects, usual.effects, logs, strict=False)
    )
    if activity is not None and usual.activity is not None:
        least = usual.activity.log_variances + logs[-1]
        activity = activity._replace(log_variances=np.maximum(activity.log_variances, least))
    return first._replace(effects=effects, activity=activity)


def _nearest(intervals: np.ndarray) -> np.ndarray:
    """With each −1 replaced by the nearest match. If there is none, −1 stands for the last."""
    matched = np.flatnonzero(intervals >= 0)
    if not len(matched):
        return intervals
    places = np.interp(np.arange(len(intervals)), matched, np.arange(len(matched)))
    return intervals[matched[places.round().astype(int)]]


def _labels(design: Design) -> list[tuple[str, tuple[str, ...]]]:
    return [(block.name, block.labels) for block in _blocks(design)]


def _blocks(design: Design) -> list[Block]:
    """One for each of an outcome's effects."""
    blocks = [block for block in design.blocks if block.kind != "dynamic"]
    return blocks + ([Block(SPELLS, "fixed", design.spells.labels)] if design.spells else [])


def _names(design: Design) -> list[str]:
    dynamic = [block.name for block in design.blocks if block.kind == "dynamic"]
    return [block.name for block in _blocks(design)] + dynamic
