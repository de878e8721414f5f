"""The errors of random effects and of activity, allowing for the other parts of the model.

Each posterior variance has two parts. The part that is due to the fixed coefficients, and to as
many random terms as the cost allows, is solved for exactly. The rest is approximated for each node
by itself, in `States.levels`.
"""

from functools import cached_property

import numpy as np

from lsrem_jax.common.chunks import slices
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.problem.tiling import pair_count
from lsrem_jax.problem.translation import ROLES
from lsrem_jax.results.fitted_values import CELLS_PER_TILE, CellSubset
from lsrem_jax.results.totals import gradients, pair_variances
from lsrem_jax.results.uncertainty.information import DENSE_WORK, CovFactor
from lsrem_jax.results.uncertainty.joint import Uncertainty
from lsrem_jax.results.uncertainty.states import LevelBlock
from lsrem_jax.results.uncertainty.unknown_variance import UnknownVariance

#: The largest share of a pair's information that its two nodes may absorb. Each node is treated by
#: itself, so without a limit their shares could add up to more than one.
_MOST_ABSORBED = 0.9


class LevelErrors:
    def __init__(self, uncertainty: Uncertainty) -> None:
        self.uncertainty, self.fitted = uncertainty, uncertainty.fitted
        blocks, places = self.fitted.problem.blocks, uncertainty.information.places
        terms = list(zip(blocks, self.fitted.outcome.effects, places, strict=False))
        self.effects = {block.name: effect for block, effect, _ in terms}
        self.places = {block.name: place for block, _, place in terms}
        self.exact, columns = [], 0
        random = [block for block in blocks if block.kind == "random" and block.labels]
        for block in sorted(random, key=lambda block: len(block.labels)):
            # A solve takes some tens of matrix products. A `random(...)` term has no approximation
            # to fall back on, so its limit is higher.
            room = DENSE_WORK / (100 if block.name in (*ROLES, "interval") else 25)
            if (columns + len(block.labels)) * uncertainty.information.cells <= room:
                self.exact, columns = [*self.exact, block.name], columns + len(block.labels)

    def of_term(self, name: str, variance_known: bool = False) -> np.ndarray:
        """The mean squared error of each level of a random term.

        It is averaged over the posterior of the term's variance, unless `variance_known`. A
        variance that is estimated as nearly zero is never taken as known, since the errors would be
        zero.
        """
        given, prior = self._given_variance(name), self._prior(name)
        if self._is_partly_listed(name) or (variance_known and (1 - given / prior).sum() > 1):
            return given
        return self._unknown_variance(name, given).squared_errors

    @cached_property
    def dyad_factor(self) -> float:
        """The ratio of the posterior mean of the pairs' constant variance to its fitted value."""
        if "dyad" not in self.effects or self._is_partly_listed("dyad"):
            return 1.0
        given = self._of_dyads(self._through_all_levels)
        more = self._unknown_variance("dyad", given).expected - self._prior("dyad")
        return max(1 + more / pair_variances(self.fitted)[0], 0)

    def _unknown_variance(self, name: str, given: np.ndarray) -> UnknownVariance:
        mean, unit = np.asarray(self.effects[name].mean), self.fitted.problem.responses.unit
        return UnknownVariance(mean, given, self._prior(name), self._information(name), unit)

    def _prior(self, name: str) -> float:
        return float(np.exp(np.asarray(self.effects[name].log_variance)))

    def _is_partly_listed(self, name: str) -> bool:
        """Whether this is the dyad effect of a large fit, which stores only the pairs with events.

        Those are no random sample, but they are so many that the variance can be taken as known.
        """
        return name == "dyad" and len(self.effects[name].mean) < pair_count(self.fitted.network)

    def _given_variance(self, name: str) -> np.ndarray:
        effect, exact_part = (
            self.effects[name],
            (self._factor.effects[self.places[name]] ** 2).sum(1),
        )
        if name in self.exact:
            return exact_part
        if name == "dyad":
            dyads = self.fitted.outcome.dyads
            assert dyads is not None
            exact_part = np.append(exact_part, 0)[
                self.uncertainty.information.dyads.find(*dyads.ends)
            ]
            return self._of_dyads(self._through_nodes(self._levels), exact_part)
        if name in ROLES:
            place = self.uncertainty.dim + ROLES[name]
            return exact_part + self._levels.posterior(self._levels.own)[:, place, place]
        return exact_part + np.asarray(
            effect._replace(information=self._information(name)).variance
        )

    def _information(self, name: str) -> np.ndarray:
        """The information on each level of a term, with the nodes' states integrated out."""
        if name in ROLES:
            place = self.uncertainty.dim + ROLES[name]
            gain, own = self._levels.gain[:, place, place], self._levels.own[place, place]
            return np.maximum(gain / (1 - own * gain), 0)
        information = np.maximum(np.asarray(self.effects[name].information), 0)
        if name == "dyad":
            alone = information / (1 + self._prior(name) * information)
            absorbed = np.minimum(alone * self._through_all_levels, _MOST_ABSORBED)
            return information * (1 - absorbed) / (1 + self._prior(name) * information * absorbed)
        mimicked = (4 if len(self._common) == 1 else 1) * self._common.sum() * (name == "interval")
        return information / (1 + information * mimicked)

    def of_activity(self) -> np.ndarray:
        """(interval, node, role): the variance of a node's activity plus its own effect."""
        uncertainty, dim = self.uncertainty, self.uncertainty.dim
        exact_part = self._factor.states[:, :, dim:].copy()
        for name in ROLES.keys() & self.exact:
            exact_part[:, :, ROLES[name]] += self._factor.effects[self.places[name]]
        own = np.einsum("kiaa->kia", uncertainty.own_cov)[..., dim:]
        joint = uncertainty.members > 1 and "interval" not in self.effects.keys() - self.exact
        levels = self._levels
        moved = levels.response[:, :, dim:]
        mixed = levels.own - levels.own @ levels.gain @ levels.prior
        added = ((moved @ levels.posterior(levels.prior) - 2 * mixed[:, dim:]) * moved).sum(-1)
        added = np.maximum(added + np.einsum("iaa->ia", levels.posterior(levels.own))[:, dim:], 0)
        return own + (exact_part**2).sum(-1) + added + (0 if joint else self._common)

    def _of_dyads(
        self, through_nodes: np.ndarray, exact_part: np.ndarray | float = 0.0
    ) -> np.ndarray:
        effect = self.effects["dyad"]
        assert effect.information is not None
        own = np.asarray(effect.variance)
        response = own * np.maximum(effect.information, 0)
        return np.minimum(own + response**2 * through_nodes + exact_part, self._prior("dyad"))

    def _through_nodes(self, levels: LevelBlock) -> np.ndarray:
        """The posterior variance of the constant that a pair's two nodes add to its predictor."""
        dyads, middle = self.fitted.outcome.dyads, self.uncertainty.shape[0] // 2
        assert dyads is not None
        ends, found, cov = dyads.ends, np.zeros(len(dyads)), levels.posterior(levels.noise)
        for rows in slices(len(dyads), CELLS_PER_TILE):
            pairs = Cells(ends[0][rows], ends[1][rows])
            slopes = gradients(self.fitted, CellSubset(pairs, slice(middle, middle + 1)))[0][:, 0]
            for slope, nodes in zip(slopes.swapaxes(0, 1), pairs, strict=False):
                found[rows] += np.einsum("pa,pab,pb->p", slope, cov[nodes], slope)
        return found

    @cached_property
    def _through_all_levels(self) -> np.ndarray:
        return self._through_nodes(self.uncertainty.states.levels())

    @cached_property
    def _factor(self) -> CovFactor:
        if not self.exact:
            return self.uncertainty.shared
        wanted = np.r_[self.uncertainty.reported, *(self.places[name] for name in self.exact)]
        return self.uncertainty.information.factor(wanted, 1e-6)

    @cached_property
    def _common(self) -> np.ndarray:
        """The prior variance of each role's mean activity, which is confounded with `interval`."""
        members, activity = self.fitted.problem.responses.roles(), self.fitted.outcome.activity
        return (0 if activity is None else np.exp(activity.log_variances).sum(0)) / members.sum(1)

    @cached_property
    def _levels(self) -> LevelBlock:
        return self.uncertainty.states.levels(self.exact)
