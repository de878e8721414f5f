"""The quantities behind a `Fit`, each computed on first use and then cached."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from lsrem_jax.common.labels import Label, find_labels
from lsrem_jax.common.memory import require_memory
from lsrem_jax.engine.chains.step_factor import NEGLIGIBLE_EDF, unidentified_factor
from lsrem_jax.errors import InputError
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.problem.resuming import SPELLS
from lsrem_jax.results import geometry
from lsrem_jax.results.fitted_values import FittedValues, Tile
from lsrem_jax.results.spectrum import missing_axis
from lsrem_jax.results.totals import Totals, totals
from lsrem_jax.results.uncertainty.bias import filter_bias
from lsrem_jax.results.uncertainty.intervals import rate_bounds
from lsrem_jax.results.uncertainty.joint import Uncertainty
from lsrem_jax.results.uncertainty.random_terms import LevelErrors
from lsrem_jax.results.uncertainty.refined_presence import with_refined_presence
from lsrem_jax.results.uncertainty.restricted import VarianceError, variance_errors
from lsrem_jax.results.uncertainty.step_variance import step_factor


class Analysis:
    """A problem and its estimates, with everything that is derived from them after the fit.

    Args:
        outcome: The estimates, in the engine's coordinates.
        rotation: From those coordinates to the reported ones. A loaded or updated fit is given its
            `rotation` and its `step_factor`, and a new one computes them.
        founders: The number of nodes before any update. The positions are centred on these, so that
            nodes which an update adds do not shift the map.
        older_format: The version of the file, if the fit was loaded from an older format. Its
            standard errors are then computed as in that version: see docs/format.md.
    """

    def __init__(
        self,
        problem: Problem,
        outcome: Outcome,
        rotation: np.ndarray | None = None,
        founders: int | None = None,
        step_factor: float | None = None,
        older_format: int | None = None,
    ) -> None:
        self._step_factor, self.older_format = step_factor, older_format
        self.founders = founders or len(problem.network.nodes)
        self.problem, self.outcome, self.distance = problem, outcome, problem.options.distance
        self._rotation = rotation
        self.names = [block.name for block in problem.blocks]
        self.names += [SPELLS] * bool(problem.design.spells)

    def __reduce__(self) -> tuple[Any, ...]:
        given = self._rotation, self.founders, self._step_factor, self.older_format
        return Analysis, (self.problem, self.outcome, *given)

    @cached_property
    def fitted(self) -> FittedValues:
        return FittedValues(self.problem, with_refined_presence(self.problem, self.outcome))

    @cached_property
    def rotation(self) -> np.ndarray:
        if self._rotation is not None:
            return self._rotation
        return geometry.orientation(self.outcome.path, self.distance)

    @cached_property
    def positions(self) -> np.ndarray:
        return geometry.centred(self.outcome.path, self.distance, self.founders) @ self.rotation

    @property
    def knows_presence(self) -> bool:
        return self.problem.design.has("presence") or self.problem.network._presence_stated

    @cached_property
    def presence(self) -> np.ndarray:
        """(interval, node): the probability that a node is present, whether stated or inferred."""
        inferred = self.fitted.outcome.presence
        return self.problem.responses.at_risk * (1.0 if inferred is None else inferred.probability)

    @cached_property
    def step_factor(self) -> float:
        """The ratio of the reported Σ to EM's estimate of it."""
        if self._step_factor is not None:
            return self._step_factor
        if (start := self.problem.start) is not None and "walk" in start.fixed:
            return start.step_factor
        if not self.problem.walk.estimated or "step" in self.vanished:
            return 1.0
        return step_factor(self.fitted, self.totals)

    @property
    def step_cov(self) -> np.ndarray:
        """Σ, or its diagonal unless the walk is coupled."""
        return self.step_factor * self.outcome.step_cov

    @property
    def roles(self) -> tuple[str, ...]:
        return ("sender", "receiver") if self.problem.network.directed else ("node",)

    @property
    def activity_variances(self) -> dict[str, float]:
        if self.outcome.activity is None:
            return {}
        roles = [f"{role}, " for role in self.roles] if len(self.roles) > 1 else [""]
        names = [f"activity ({role}{part})" for part in ("persistent", "passing") for role in roles]
        return dict(zip(names, np.exp(self.outcome.activity.log_variances).ravel(), strict=True))

    @property
    def chain_variances(self) -> dict[str, float]:
        """The variances of the excursions, the activity and the drift, by name."""
        excursions, drift = self.outcome.excursions, self.outcome.drift
        found = {} if excursions is None else {"excursion": float(excursions.variance)}
        found |= self.activity_variances
        if drift is not None:
            found["drift"] = float(np.exp(drift.log_variance))
            found |= {"drift (passing)": float(drift.passing)} if drift.passing else {}
        return found

    def sigma(self) -> np.ndarray:
        _, nodes, dim = self.outcome.mean.shape
        require_memory(24.0 * (nodes * dim) ** 2, "Σ as a matrix", "Read `variances` instead")
        sigma, turn = self.step_cov, self.rotation
        sigma = sigma if self.problem.walk.coupled else np.diag(sigma)
        blocks = sigma.reshape(nodes, dim, nodes, dim)
        return np.einsum("iajb,ac,bd->icjd", blocks, turn, turn).reshape(sigma.shape)

    @cached_property
    def totals(self) -> Totals:
        return totals(self.fitted)

    @cached_property
    def fitted_for_residuals(self) -> FittedValues:
        """The fitted values with the dispersion that is reported, for residuals and simulation."""
        return self.fitted.having(log_dispersion=float(np.log(self.dispersion)))

    @cached_property
    def uncertainty(self) -> Uncertainty:
        sigma = self.step_cov
        if self.older_format:
            sigma *= unidentified_factor(
                self.problem.walk, self.distance, *self.outcome.mean.shape[1:]
            )
        return Uncertainty(self.fitted.having(step_cov=sigma), self.totals)

    @cached_property
    def level_errors(self) -> LevelErrors:
        return LevelErrors(self.uncertainty)

    @cached_property
    def variance_errors(self) -> dict[str, VarianceError]:
        """The errors of the variances that are estimated, and of the dispersion."""
        return variance_errors(self.fitted, self.totals, self.fitted_variances)

    @property
    def fitted_variances(self) -> dict[str, float]:
        """EM's estimates of the variances: uncorrected, and for standardised covariates."""
        steps = self.fitted.step_variances
        found = {"step": float(steps.mean())} if steps.any() else {}
        for name, effect in zip(self.names, self.outcome.effects, strict=True):
            if effect.log_variance is not None:
                found[name] = float(np.exp(effect.log_variance))
        return found | self.chain_variances

    @cached_property
    def coefficient_cov(self) -> np.ndarray:
        """The covariance of the fixed and smooth coefficients, plus the square of any bias."""
        bias = self.coefficient_bias
        return self.rescaling * self.uncertainty.coefficient_cov + np.outer(bias, bias)

    @cached_property
    def coefficient_bias(self) -> np.ndarray:
        """The estimated bias of a filter's coefficients, and zero for the variational method.

        It is also zero if there is any effect beside the intercept, since the M-step then removes
        it.
        """
        problem = self.problem
        plain = len(self.names) == 1 and not problem.chains
        if problem.method.factorised or not (
            problem.pilot() is None if self.older_format else plain
        ):
            return np.zeros(len(self.uncertainty.reported))
        return filter_bias(self.uncertainty)

    @cached_property
    def fitted_for_intervals(self) -> FittedValues:
        """The fitted values with the positions' covariance from the joint approximation.

        Smooth terms and activity have no variance here, since `extra_variance` adds theirs.
        """
        outcome, smooths = self.outcome, self.problem.design.smooths
        effects = tuple(
            effect._replace(information=np.full(len(effect.mean), np.inf))
            if name in smooths
            else effect
            for name, effect in zip(self.names, outcome.effects, strict=True)
        )
        activity = outcome.activity_moments
        return self.fitted.having(
            cov=self.uncertainty.position_cov,
            effects=effects,
            activity_moments=activity and activity._replace(variance=0 * activity.variance),
        )

    def shared_variance(self, tile: Tile, ahead: bool = False) -> np.ndarray:
        """What the fixed and smooth coefficients add to the variance of these cells' η."""
        return self.rescaling * self.uncertainty.shared_variance(tile, ahead)

    def extra_variance(self, tile: Tile) -> np.ndarray:
        return self.shared_variance(tile) + self.uncertainty.activity_variance(tile.subset)

    def rate_bounds(self, level: float) -> Callable[[Tile], np.ndarray]:
        """A function that gives the bounds on the rates of a tile of `fitted_for_intervals`."""
        return rate_bounds(self.problem.options.family.link, level, self.extra_variance)

    @cached_property
    def position_cov(self) -> np.ndarray:
        """(n, p, d, d): the covariance of each position, with the effects taken as known."""
        cov = geometry.identified_cov(self.outcome.path, self.uncertainty.path_cov, self.distance)
        return self.rotation.T @ cov @ self.rotation

    @cached_property
    def constant_effects_factor(self) -> np.ndarray:
        """(n, p, d, column): F, where F F' is what node and dyad effects add to `position_cov`."""
        if self.older_format == 1:
            return np.zeros((*self.outcome.mean.shape, 0))
        factor = 1.0 if self.older_format else self.level_errors.dyad_factor
        levels = self.uncertainty.states.levels(dyad_factor=factor)
        values, axes = np.linalg.eigh(levels.posterior(levels.prior))
        root = axes * np.sqrt(np.maximum(values, 0))[:, None]
        return levels.response[:, :, : self.problem.options.dim] @ root

    @cached_property
    def ellipses(self) -> np.ndarray:
        """`position_cov`, allowing for the node and dyad effects."""
        factor = self.rotation.T @ self.constant_effects_factor
        return self.position_cov + factor @ factor.swapaxes(2, 3)

    @property
    def position_errors(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.einsum("kiaa->kia", self.ellipses), 0))

    @cached_property
    def freedom(self) -> float:
        """The effective degrees of freedom of the states and of the effects, less their overlap."""
        penalised = any(effect.information is not None for effect in self.outcome.effects)
        overlap = self.uncertainty.information.overlap() if penalised else 0
        return self.uncertainty.state_freedom + sum(self.term_freedom.values()) - overlap

    @cached_property
    def term_freedom(self) -> dict[str, float]:
        """Each term's effective number of coefficients, given the rest of the model."""
        found = {
            name: float(effect.mean.size)
            if effect.information is None
            else float(effect.variance @ np.maximum(effect.information, 0))
            for name, effect in zip(self.names, self.outcome.effects, strict=True)
        }
        return found | self.totals.pair_freedom

    @cached_property
    def vanished(self) -> tuple[str, ...]:
        """The names of the variances that are estimated as zero.

        EM approaches zero without reaching it, so these are the variances whose part of the model
        has under `NEGLIGIBLE_EDF` effective degrees of freedom.
        """
        freedom, dim = dict(self.term_freedom), self.problem.options.dim
        if self.problem.walk.estimated:
            information = np.einsum("kiaa->ia", self.totals.own)[:, :dim].ravel()
            # The variance of a random walk about its own mean is a sixth of that at its end.
            span = self.problem.network.lengths.sum()
            freedom["step"] = self.fitted.step_variances @ information * span / 6
        if (activity := self.outcome.activity) is not None:
            information = np.maximum(activity.information, 0).sum((0, 2))
            bounds = (np.exp(activity.log_variances) * information).ravel().tolist()
            freedom |= zip(self.activity_variances, bounds, strict=True)
        if (excursions := self.outcome.excursions) is not None:
            freedom["excursion"] = (
                dim * excursions.variance * np.maximum(excursions.precision, 0).sum()
            )
        if (drift := self.outcome.drift) is not None:
            parts = (x for x in self.chain_variances.items() if x[0].startswith("drift"))
            freedom |= {name: variance * drift.information.sum() for name, variance in parts}
        return tuple(name for name, value in freedom.items() if value < NEGLIGIBLE_EDF)

    @cached_property
    def missing_axis(self) -> float:
        return missing_axis(self.totals.sample, len(self.problem.network.nodes))

    @property
    def pearson_ratio(self) -> float:
        return float(self.totals.pearson / max(self.problem.responses.count - self.freedom, 1))

    @property
    def rescaling(self) -> float:
        """The factor on a scale parameter: Pearson's estimate at dim=0, as in a GLM, and else 1."""
        options = self.problem.options
        return self.pearson_ratio if options.family.scaled and options.dim == 0 else 1.0

    @property
    def dispersion(self) -> float:
        return float(np.exp(self.outcome.log_dispersion) * self.rescaling)

    def places(self, labels: Sequence[Label]) -> np.ndarray:
        found = find_labels(labels, self.problem.network.nodes)
        if (found < 0).any():
            raise InputError(f"The fit has no node {labels[int(np.argmin(found))]!r}.")
        return found

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        mean = self.outcome.path
        require_memory(
            48.0 * count * np.prod(self.uncertainty.shape), f"{count:,} draws", "Take fewer at once"
        )
        noise = np.zeros((count, *mean.shape))
        if mean.size:
            states = self.uncertainty.information.draws(count, rng)
            noise = np.moveaxis(states[:, :, : mean.shape[2]], -1, 0)
            if (jump_errors := self.uncertainty.states.jump_errors) is not None:
                noise = jump_errors.without_excursions(noise, rng)
        paths = geometry.centred(mean + noise, self.distance, self.founders) @ self.rotation
        if self.distance.rotation_invariant and mean.size:
            paths = paths @ geometry.best_rotation(paths, self.positions[None])
        return paths
