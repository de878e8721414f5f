"""Starting from an earlier fit, and holding parts of it fixed.

Nodes and intervals are matched by label. This serves `fit(start=..., fixed=...)`, a filter's
variational pilot fit, and `update`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lsrem_jax.common.labels import find_labels, listed
from lsrem_jax.effects.blocks import Block
from lsrem_jax.effects.builders.penalised import linear_name
from lsrem_jax.effects.building import modelled
from lsrem_jax.effects.design import Design
from lsrem_jax.effects.formula.parser import parse
from lsrem_jax.effects.formula.syntax import DYNAMIC, function_of, label
from lsrem_jax.engine.chains.walks import Fixed
from lsrem_jax.engine.model.parameters import ActivityEffect, DriftEffect, Effect
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network
from lsrem_jax.problem.options import Options
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.problem.starting import Free, StartingValues, Tabulated, with_variances_above
from lsrem_jax.problem.tabulation import is_dyad

#: The name under which the columns that change between events are saved and fixed.
SPELLS = "(within intervals)"
#: A variance near zero needs many steps to grow again. For other data or another model, an
#: estimated variance therefore starts at no less than this fraction of its usual first value.
_LEAST_VARIANCE = 0.01


@dataclass(frozen=True)
class Start:
    """An earlier fit.

    Attributes:
        fixed: "walk", "dispersion" and names of terms. A fixed term keeps its variance and every
            level that the earlier fit has. Those of new nodes and intervals are estimated.
        prior: The fit that the network continues in time, if it does. That fit's posterior in its
            last interval is then the prior, as in a filter.
        step_factor: The Σ that the fit reports, over that of its outcome. A fixed walk keeps both.
    """

    network: Network
    design: Design
    options: Options
    outcome: Outcome
    fixed: frozenset[str] = frozenset()
    prior: "Start | None" = None
    step_factor: float = 1.0

    @classmethod
    def of(
        cls, network: Network, design: Design, options: Options, outcome: Outcome, fixed: list[Any]
    ) -> "Start":
        """With `fixed` as the user gives it: names, formulas or term objects."""
        names = {"walk", "dispersion", *DYNAMIC, *_names(design)}
        held = {name for name in fixed if isinstance(name, str) and name in names}
        terms = parse([term for term in fixed if not (isinstance(term, str) and term in names)])
        for term in modelled(terms, network.directed):
            spellings = (term.name,) if function_of(term) in DYNAMIC else (str(term), label(term))
            moving = design.spells is not None and label(term) in design.spells.labels
            held.add(SPELLS if moving else next((x for x in spellings if x in names), str(term)))
        return cls(network, design, options, outcome, frozenset(held))

    def followed(self) -> "Start":
        """The start for later intervals: this fit is their prior, and its estimates are fixed."""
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

        If this start is a filter's fit to the same cells, only the terms that are held fixed at the
        pilot's values are replaced.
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

    def activity_variance(self, network: Network) -> np.ndarray:
        """(interval, role, node): the variance of the start's activity, wherever it has one."""
        assert self.outcome.activity_moments is not None
        variance = np.asarray(self.outcome.activity_moments.variance)
        return variance[self._intervals(network)][..., self.places(network)]

    def applied(
        self, model: Tabulated, usual: StartingValues, design: Design
    ) -> tuple[StartingValues, Free]:
        """The values to start from, and which of them are free."""
        network, options = model.responses.network, model.options
        old, held = self.outcome, self._held(design)
        nodes, intervals = self.places(network), self._intervals(network)
        nearest = _nearest(intervals)
        effects, known = self._effects(model, usual.effects, design, intervals)
        names = [block.name for block in _blocks(design)]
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
        flags = (x not in held for x in ("activity", "drift", "presence", "walk", "dispersion"))
        variances, every = np.array([name not in held for name in names]), np.ones((1, 1), bool)
        free = Free(movable, variances, activity, every, every, *flags)
        if comparable and usual.drift is not None and old.drift is not None:
            drift, seen = self._drift(model, intervals)
            first, free = (
                first._replace(drift=drift),
                free._replace(drift=~seen | free.learns_drift),
            )
        if usual.presence is not None and old.presence is not None:
            seen = (intervals >= 0)[:, None] & (nodes >= 0)
            both = zip(old.presence[:2], usual.presence[:2], strict=True)
            parts = (np.where(seen, x[intervals][:, nodes], y) for x, y in both)
            first = first._replace(presence=old.presence._make([*parts, old.presence.log_scales]))
            free = free._replace(presence=~seen | free.learns_presence)
        least = 0.0 if self._same_fit(model, network, design) else _LEAST_VARIANCE
        first = with_variances_above(first, usual, free, least)
        if not options.dim == self.options.dim > 0:
            return first, free
        if options.walk.estimated and old.step_cov.any():
            # A path's variance usually starts at about a tenth of the map's.
            floor = least * free.walk * 0.1 * old.mean.var() / network.lengths.sum()
            sigma = self.step_cov(nodes)
            lacking = np.maximum(floor - (sigma if sigma.ndim == 1 else np.diag(sigma)), 0)
            sigma = sigma + (lacking if sigma.ndim == 1 else np.diag(lacking))
            first = first._replace(walk=options.walk.nearest(len(nodes), options.dim, sigma))
        mean, variance = self._positions(model, nodes, nearest)
        if usual.excursions is not None and old.excursions is not None:
            seen = (intervals >= 0)[:, None] & (nodes >= 0)
            away, precision, jumps = (x[nearest][:, nodes] for x in old.excursions[:3])
            mean -= away * (~seen & (nodes >= 0))[..., None]
            floor = least * free.walk * usual.excursions.variance
            given = (
                away * seen[..., None],
                precision,
                jumps * seen * getattr(options.walk, "moves", True),
                max(old.excursions.variance, floor),
            )
            first = first._replace(excursions=old.excursions._make(given))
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
        """The index in the start of each of the network's intervals, by start time, or −1."""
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
        intervals: np.ndarray,
    ) -> tuple[tuple[Effect, ...], list[np.ndarray]]:
        """Each term's effect, and which of its coefficients the start has."""
        terms = zip(_blocks(self.design), self.outcome.effects, strict=True)
        earlier = {block.name: (block, effect) for block, effect in terms}
        # Fixed columns are standardised on each data set, so they are matched on the user's scale.
        internal = [effect.mean for block, effect in earlier.values() if block.kind == "fixed"]
        place = find_labels(design.fixed_labels, self.design.fixed_labels)
        natural = np.where(place >= 0, (self.design.natural @ np.concatenate(internal))[place], 0)
        # A column that the start's coding leaves out has the coefficient zero there.
        has = (place >= 0) | np.isin(design.fixed_labels, self.design.aliased)
        fixed = iter(zip(np.linalg.solve(design.natural, natural), has, strict=True))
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
                    place = self._levels(block, before, model, design)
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

    def _levels(self, block: Block, before: Block, model: Tabulated, design: Design) -> np.ndarray:
        """The index in the start of each of a penalised block's coefficients, or −1."""
        if is_dyad(block):
            return self.pair_places(model)
        if block.kind == "smooth" and not self._same_basis(block.name, design):
            return np.full(len(block.labels), -1)
        return find_labels(block.labels, before.labels)

    def pair_places(self, model: Tabulated) -> np.ndarray:
        """The index in the start of each of the stored pairs, or −1."""
        assert self.outcome.dyads is not None
        pairs, nodes = model.data.pairs.stored(), self.places(model.responses.network)
        sender, receiver = nodes[pairs.sender], nodes[pairs.receiver]
        real = (sender >= 0) & (receiver >= 0) & pairs.counted
        return np.where(real, self.outcome.dyads.find(sender, receiver), -1)

    def _drift(self, model: Tabulated, intervals: np.ndarray) -> tuple[DriftEffect, np.ndarray]:
        """The start's drift for the stored pairs, and the cells in which it has one."""
        assert self.outcome.drift is not None
        drift = self.outcome.drift.of_pairs(places := self.pair_places(model))
        cells = (x[:, _nearest(intervals)] for x in drift[:3])
        seen = ((places >= 0) | ~model.data.pairs.stored().counted)[:, None] & (intervals >= 0)
        return DriftEffect._make([*cells, *drift[3:]]), seen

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
            jitter = 0.05 * np.random.default_rng(0).normal(size=(new.sum(), model.options.dim))
            mean[:, new] = totals[new, :-1] / (totals[new, -1:] + 0.5) + jitter
            own[:, new] = 0.1 * np.eye(model.options.dim)
        return mean, np.einsum("kiaa->ki", own) / own.shape[-1]


def _nearest(intervals: np.ndarray) -> np.ndarray:
    """The indices, with each −1 replaced by the nearest match. With none, −1 means the last."""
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
