"""A forecast from exponentially discounted counts. Of the model it uses only `known_factor`.

It is a weighted sum of simple predictors, called rules, such as a pair's own discounted mean and
the product of its nodes' discounted degrees. The weights start from stacking: they maximise the
likelihood of one-step forecasts of the last intervals (the backtest), in which no rule uses the
interval that it is scored on. They are then adjusted for the length of the history. The total is
forecast separately. docs/forecasts.md has the formulas.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from lsrem_jax.common.chunks import slices
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.problem import tiling
from lsrem_jax.results.fitted_values import CELLS_PER_TILE, CellSubset, FittedValues

#: The half-lives of the rules run from this many typical intervals to twice the network's span.
_SHORTEST_HALF_LIFE, _HALF_LIVES = 0.35, 4
#: So many rules come from a pair's own counts. They are listed first.
_OWN_RULES = 2 * _HALF_LIVES + 1
#: The backtest has at most this many intervals. Each has this share of the next one's weight.
_BACKTESTS, _BACKTEST_DISCOUNT = 6, 0.7
#: Weights are chosen on about this many pairs, or on fewer if they would have this many cells.
_MOST_PAIRS, _MOST_CELLS = 30_000, 4_000_000
#: The stacking objective has this times the log of each share added, so that no share is zero.
_PRIOR_EVENTS = 0.3
#: A pair's values are capped at this many times the sum of its second largest and the 99th
#: percentile of all non-zero values. So one burst cannot inflate the forecasts.
_BURST = 4.0


def trimmed(fitted: FittedValues, pairs: Cells) -> np.ndarray:
    """The (pair, interval) values, capped as `_BURST` describes."""
    values = fitted.values(pairs)
    second = np.partition(values, -2, 1)[:, -2:-1] if values.shape[1] > 1 else 0
    return np.minimum(values, _BURST * (second + fitted.problem.responses.high_value))


def known_factor(fitted: FittedValues, pairs: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The factor on each cell's rate from exposures and from fixed, smooth and seasonal terms.

    The second result says whether each cell is observed.
    """
    subset, blocks = CellSubset(pairs), fitted.problem.blocks
    terms, total = fitted.terms(subset)
    for place, (term, effect) in enumerate(zip(terms, fitted.outcome.effects, strict=True)):
        block = blocks[place] if place < len(blocks) else None
        if block is None or block.kind != "random" or block.name.startswith("season("):
            total = total + np.asarray(term.at(effect.mean, pairs))
    shape = len(pairs.sender), fitted.network.shape[0]
    factor = np.exp(np.clip(total, -300, 300))
    return np.broadcast_to(factor, shape), np.broadcast_to(fitted.known(subset)[2], shape)


class Backtest(NamedTuple):
    """Past values on which forecasts are scored, and the weight of each."""

    value: np.ndarray
    weight: np.ndarray

    def stacked(self, forecasts: np.ndarray, prior: float) -> tuple[np.ndarray, float]:
        """The shares of the (rule, value) forecasts whose mixture scores best, and that score.

        The score is a negative binomial log-likelihood with a free dispersion, so that bursts do
        not decide it, plus `prior` times the sum of the log shares.
        """
        from scipy import optimize

        (y, weight), some = self, self.value > 0
        distinct, which = np.unique(y[some], return_inverse=True)
        frequency, events = np.bincount(which, weight[some]), (weight * y)[some]

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            shares, size = special.softmax(point[:-1]), np.exp(point[-1])
            mean = shares @ forecasts + 1e-100
            spread, tries = np.log1p(mean / size), weight * (y + size)
            rising = special.gammaln(distinct + size) - special.gammaln(size)
            score = frequency @ rising + events @ np.log(mean[some] / size) - tries @ spread
            by_mean = weight * (y - mean) / (mean * (1 + mean / size))
            by_share = shares * (forecasts @ by_mean) + prior
            by_size = frequency @ (special.digamma(distinct + size) - special.digamma(size))
            by_size = size * (by_size - weight @ spread) - by_mean @ mean
            slope = np.append(by_share - shares * by_share.sum(), by_size)
            return -score - prior * np.log(shares).sum(), -slope

        bounds = [(-15, 15)] * len(forecasts) + [(-6, 10)]
        first = np.zeros(len(bounds))
        at_first = loss(first)[0]

        def relative(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = loss(point)
            return value - at_first, slope

        found = optimize.minimize(
            relative, first, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-8}
        )
        return special.softmax(found.x[:-1]), -float(found.fun + at_first)


@dataclass(frozen=True)
class PairSample:
    """All pairs, or a weighted sample of them. Arrays over cells are (pair, interval).

    Attributes:
        value: The `trimmed` values divided by `unit`, and zero where unobserved.
        exposure: The `known_factor`, and zero where unobserved.
        unit: 1 for counts. Other amounts are scored as multiples of their 5th percentile.
    """

    pairs: Cells
    weight: np.ndarray
    value: np.ndarray
    exposure: np.ndarray
    unit: float

    @classmethod
    def of(cls, fitted: FittedValues) -> "PairSample":
        responses, (intervals, nodes, _) = fitted.problem.responses, fitted.network.shape
        most = min(_MOST_PAIRS, max(_MOST_CELLS // intervals, 2000))
        if tiling.pair_count(fitted.network) <= most:
            sender, receiver = fitted.network.pairs()
            weight = np.ones(len(sender))
        else:
            drawn, weight = tiling.weighted_sample(responses, _MOST_CELLS)
            met, row = responses.met
            size = np.append(np.bincount(row), 0.5)[met.find(drawn.sender, drawn.receiver)]
            chance = np.minimum(most * size / size.sum(), 1)
            kept = np.random.default_rng(nodes).random(len(chance)) < chance
            sender, receiver = drawn.sender[kept], drawn.receiver[kept]
            weight = weight[kept] / chance[kept]
        pairs, counted = Cells(sender, receiver), responses.family.support == "count"
        unit = 1.0 if counted else float(np.quantile(responses.value, 0.05))
        value = trimmed(fitted, pairs) / unit
        return cls(pairs, weight, value, np.multiply(*known_factor(fitted, pairs)), unit)

    @cached_property
    def targets(self) -> np.ndarray:
        """The intervals of the backtest: the last few with events, but not the first such."""
        return np.flatnonzero(self.value.any(0))[1:][-_BACKTESTS:]

    @cached_property
    def backtest(self) -> Backtest:
        weight = self.weight * _backtest_weights(len(self.targets))[:, None]
        weight = weight * (self.exposure[:, self.targets].T > 0)
        return Backtest(self.value[:, self.targets].T.ravel(), weight.ravel())

    def given_totals(self, rates: np.ndarray) -> np.ndarray:
        """Turn (rule, target, pair) rates into forecasts of `backtest` with the observed totals.

        Totals vary with nights and holidays, which would otherwise hide the rules' differences.
        """
        means = rates * self.exposure[:, self.targets].T
        totals = self.weight @ self.value[:, self.targets]
        return (means * _ratio(totals, means @ self.weight)[..., None]).reshape(len(rates), -1)


class Discounted:
    """The forecast of each pair's rate, per unit of `known_factor`."""

    def __init__(self, fitted: FittedValues) -> None:
        self.fitted, self.sample = fitted, PairSample.of(fitted)
        sample, lengths = self.sample, fitted.network.lengths
        self._half_lives = np.geomspace(_SHORTEST_HALF_LIFE, 2 * lengths.sum(), _HALF_LIVES)
        self._discounts = self._before(np.append(sample.targets, len(lengths)))
        self._nodes = self._node_rates()

        rules = self._rules(sample.pairs, slice(None))
        past, now = sample.given_totals(rules[:, :-1]), rules[:, -1]
        shares = np.full(len(rules), 1 / len(rules))
        if len(sample.targets):
            shares = sample.backtest.stacked(past, _PRIOR_EVENTS)[0]
        #: The mixture's forecasts of `sample.backtest`.
        self.past = shares @ past
        #: The weights under which totals are compared: each pair's sampling weight times its
        #: discounted exposure.
        self.reference = sample.weight * (sample.exposure @ self._discounts[-1, -2])
        shares = _ratio(self._for_whole_history(shares), now @ self.reference)
        self._weights = shares * self._level(shares @ now)
        #: The sum of the forecast rates, weighted by `reference`.
        self.total = float(self._weights @ now @ self.reference)

    def rates(self, pairs: Cells) -> np.ndarray:
        return self._weights @ self._rules(pairs, slice(-1, None))[:, 0]

    def _for_whole_history(self, shares: np.ndarray) -> np.ndarray:
        """Raise the shares of the rules that use a pair's own counts.

        The backtest had less history than the forecast has, so more of its pairs were new. Under a
        gamma prior on a pair's rate, the odds on its own counts would grow in proportion to the
        history. They are multiplied by the square of that ratio, which did better on short logs.
        """
        history = np.cumsum(self.sample.value.any(0))
        if len(targets := self.sample.targets):
            then = np.average(history[targets - 1], weights=_backtest_weights(len(targets)))
            own = np.arange(len(shares)) < _OWN_RULES
            shares = shares * np.where(own, (history[-1] / then) ** 2, 1)
        return shares / shares.sum()

    def _before(self, origins: np.ndarray) -> np.ndarray:
        """(origin, half-life, interval): each interval's discount, and zero from the origin on."""
        ends = np.cumsum(self.fitted.network.lengths)
        ages = (ends[origins - 1, None] - ends)[:, None]
        # Ages are capped, or a long stretch without events would make all earlier ones underflow.
        return (ages >= 0) * 0.5 ** np.clip(ages / self._half_lives[:, None], 0, 200)

    def _sums(self, pairs: Cells, origins: slice) -> np.ndarray:
        """(3, origin, half-life, pair): discounted sums of values, non-zero cells and exposure."""
        responses, discounts = self.fitted.problem.responses, self._discounts[origins]
        sums = np.zeros((3, *discounts.shape[:2], len(pairs.sender)))
        met = np.flatnonzero(responses.met[0].find(pairs.sender, pairs.receiver) >= 0)
        for rows in slices(len(met), max(CELLS_PER_TILE // discounts.shape[2], 1)):
            some = Cells(pairs.sender[met[rows]], pairs.receiver[met[rows]])
            value = trimmed(self.fitted, some)
            parts = value, value > 0, np.multiply(*known_factor(self.fitted, some))
            sums[..., met[rows]] = [discounts @ part.T for part in parts]
        return sums

    def _node_rates(self) -> np.ndarray:
        """(role, 2, origin, half-life, node): each node's discounted degrees.

        They are the first two `_sums` added over the node's pairs with events, divided by the mean
        discounted exposure of those pairs.
        """
        network = self.fitted.network
        sender, receiver = self.fitted.problem.responses.met[0].ends
        nodes, shape = len(network.nodes), (3, *self._discounts.shape[:2])
        totals, partners = np.zeros((2, np.prod(shape), nodes)), np.zeros((2, 1, nodes))
        for rows in slices(len(sender), CELLS_PER_TILE // 4):
            sums = self._sums(Cells(sender[rows], receiver[rows]), slice(None))
            for role, end in enumerate((sender[rows], receiver[rows])):
                totals[role] += [np.bincount(end, x, nodes) for x in sums.reshape(-1, len(end))]
                partners[role] += np.bincount(end, minlength=nodes)
        if not network.directed:
            totals[:], partners[:] = totals.sum(0), partners.sum(0)
        totals = totals.reshape(2, *shape, nodes)
        return _ratio(totals[:, :2], totals[:, 2:]) * partners[:, None, None]

    def _rules(self, pairs: Cells, origins: slice) -> np.ndarray:
        """(rule, origin, pair): the rules' rates, each up to a factor of its own."""
        sums, nodes = self._sums(pairs, origins), self._nodes[:, :, origins]
        own = _ratio(sums[:2], sums[2])
        degrees = nodes[0][..., pairs.sender] * nodes[1][..., pairs.receiver]
        # A pair's long-run rate, scaled by how much busier than usual its nodes have recently been.
        recent, usual = (_ratio(x, x.sum(-1, keepdims=True)) for x in nodes[:, 0, :, [0, -1]])
        recent_ratio = _ratio(recent, usual) + 0.2
        rescaled = (
            own[0, :, -1] * recent_ratio[0][:, pairs.sender] * recent_ratio[1][:, pairs.receiver]
        )
        own, degrees = (x.swapaxes(1, 2).reshape(-1, *rescaled.shape) for x in (own, degrees))
        rules = [*own, rescaled, *degrees, np.ones_like(rescaled)]
        if self.fitted.network.directed and not self.fitted.network.two_mode:
            back = self._sums(Cells(pairs.receiver, pairs.sender), origins)
            rules.append(_ratio(back[1, :, -2], back[2, :, -2]))
        return np.stack(rules)

    def _level(self, rates: np.ndarray) -> float:
        """The factor that gives `rates` the forecast total.

        At each half-life, it is the ratio of the discounted totals of the values and of the
        expected values under `rates`. These ratios are stacked on up to 200 past intervals.
        """
        sample = self.sample
        total, size = sample.weight @ sample.value, (sample.weight * rates) @ sample.exposure
        seen = np.flatnonzero(size > 0)
        targets = seen[seen > np.argmax(total > 0)][-200:]
        discounts = self._before(np.append(targets, len(total)))
        levels = _ratio(discounts @ total, discounts @ size).T
        shares = np.full(len(levels), 1 / len(levels))
        if total[targets].any():
            backtest = Backtest(total[targets], np.ones(len(targets)))
            shares = backtest.stacked(levels[:, :-1] * size[targets], _PRIOR_EVENTS)[0]
        return float(shares @ levels[:, -1]) * sample.unit


def _backtest_weights(count: int) -> np.ndarray:
    return _BACKTEST_DISCOUNT ** np.arange(count)[::-1]


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """above / below, and zero where `below` is zero."""
    return np.where(below > 0, above, 0) / np.where(below > 0, below, 1)
