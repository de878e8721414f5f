"""What a `Fit` works out on demand and then keeps. Fitting itself pays for none of it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lsrem_jax.engine.dynamics.walks import Fixed
from lsrem_jax.errors import InputError
from lsrem_jax.network.labels import Label, find_labels
from lsrem_jax.network.memory import require_memory
from lsrem_jax.problem.assembly import Outcome, Problem
from lsrem_jax.results import geometry
from lsrem_jax.results.bias import filter_bias
from lsrem_jax.results.surface import Surface, Where
from lsrem_jax.results.totals import Totals, totals
from lsrem_jax.runtime import driver

if TYPE_CHECKING:
    from lsrem_jax.results.uncertainty import Uncertainty

_NO_FREEDOM = 0.05


class Analysis:
    """`outcome` is in the engine's coordinates; `rotation` leads to those that are reported.

    A loaded or updated fit is given its `rotation` and `step_cov`; a new one works them out.
    """

    def __init__(
        self,
        problem: Problem,
        outcome: Outcome,
        rotation: np.ndarray | None = None,
        step_cov: np.ndarray | None = None,
    ) -> None:
        self.problem, self.outcome, self.distance = problem, outcome, problem.options.distance
        self._rotation, self._step_cov = rotation, step_cov

    def __reduce__(self) -> tuple[Any, ...]:
        return Analysis, (self.problem, self.outcome, self._rotation, self._step_cov)

    @cached_property
    def rotation(self) -> np.ndarray:
        if self._rotation is not None:
            return self._rotation
        return geometry.orientation(self.outcome.mean, self.distance)

    @cached_property
    def positions(self) -> np.ndarray:
        return geometry.centred(self.outcome.mean, self.distance) @ self.rotation

    @cached_property
    def step_cov(self) -> np.ndarray:
        """Σ, or its diagonal unless the walk is coupled."""
        if self._step_cov is not None:
            return self._step_cov
        _, nodes, dim = self.outcome.mean.shape
        if dim == 0:
            return np.zeros(0)
        walk = self.problem.options.walk
        with driver.engine_context():
            covariance = jax.jit(type(walk).covariance, static_argnums=(2, 3))
            return np.asarray(covariance(walk, self.outcome.parameters.walk, nodes, dim))

    def sigma(self) -> np.ndarray:
        _, nodes, dim = self.outcome.mean.shape
        require_memory(24.0 * (nodes * dim) ** 2, "Σ as a matrix", "Read `variances` instead")
        matrix = self.step_cov if self.step_cov.ndim == 2 else np.diag(self.step_cov)
        blocks = matrix.reshape(nodes, dim, nodes, dim)
        return np.einsum("iajb,ac,bd->icjd", blocks, self.rotation, self.rotation).reshape(
            matrix.shape
        )

    @cached_property
    def surface(self) -> Surface:
        parameters, mean, cov = self.outcome[:3]
        return Surface.of(self.problem, parameters.effects, mean, cov, parameters.log_dispersion)

    @cached_property
    def totals(self) -> Totals:
        return totals(self.surface)

    @cached_property
    def priors(self) -> list[float]:
        """Each part's prior variance; infinite for a fixed one."""
        logs = (effect.log_variance for effect in self.outcome.parameters.effects)
        return [np.inf if log is None else float(np.exp(log)) for log in logs]

    @cached_property
    def calibrated_surface(self) -> Surface:
        """The surface with the dispersion that is reported, for residuals and simulation."""
        return replace(self.surface, log_dispersion=float(np.log(self.dispersion)))

    @cached_property
    def uncertainty(self) -> "Uncertainty":
        from lsrem_jax.results.uncertainty import Uncertainty

        with driver.engine_context():
            return Uncertainty(self.surface, self.totals, self._unbiased_step_cov(), self.priors)

    def _unbiased_step_cov(self) -> np.ndarray:
        """Σ for intervals. EM's estimate is low by about the share of coordinates that only shift
        or turn the map: the E-steps take those as seen, and find that they never move."""
        _, nodes, dim = self.outcome.mean.shape
        if dim == 0 or isinstance(self.problem.options.walk, Fixed):
            return self.step_cov
        unseen = dim * self.distance.shift_invariant
        unseen += dim * (dim - 1) // 2 * self.distance.rotation_invariant
        return self.step_cov * nodes * dim / max(nodes * dim - unseen, nodes * dim / 2)

    @cached_property
    def coefficient_cov(self) -> np.ndarray:
        """Of the fixed and smooth coefficients. For a filter it is their mean squared error."""
        cov, problem = self.rescaling * self.uncertainty.coefficient_cov, self.problem
        if not problem.method.joint or problem.pilot() is not None:
            return cov
        bias = filter_bias(problem, self.outcome, self.step_cov, self.uncertainty.position_links)
        return cov + np.outer(bias, bias)

    @cached_property
    def wide_surface(self) -> Surface:
        """The surface with the joint covariance of the positions, for intervals."""
        return self.surface.without_smooth_variance(self.uncertainty.position_cov)

    def shared_variance(self, where: Where, ahead: Surface | None = None) -> np.ndarray:
        return self.rescaling * self.uncertainty.shared_variance(where, ahead)

    @cached_property
    def position_cov(self) -> np.ndarray:
        cov = geometry.identified_cov(
            self.outcome.mean, self.uncertainty.position_cov, self.distance
        )
        return self.rotation.T @ cov @ self.rotation

    @property
    def position_errors(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.einsum("kiaa->kia", self.position_cov), 0))

    @cached_property
    def freedom(self) -> float:
        """Of the positions given the effects, plus that of the effects given the positions."""
        overlap = self.uncertainty.effects.overlap() if np.isfinite(self.priors).any() else 0
        return self.uncertainty.latent_freedom + sum(self.term_freedom) - overlap

    @cached_property
    def term_freedom(self) -> list[float]:
        """Each part's effective number of coefficients, given the rest of the model."""
        found = []
        for effect, prior in zip(self.outcome.parameters.effects, self.priors, strict=True):
            if effect.information is None:
                found.append(float(effect.mean.size))
            else:
                ratio = prior * np.maximum(effect.information, 0)
                found.append(float(np.sum(ratio / (1 + ratio))))
        return found

    @cached_property
    def vanished(self) -> tuple[str, ...]:
        """The estimated variances that buy next to no freedom: EM was taking them to zero."""
        terms = zip(self.surface.parts, self.term_freedom, strict=True)
        freedom = {part.block.name: value for part, value in terms}
        if self.step_cov.any() and not isinstance(self.problem.options.walk, Fixed):
            step = np.diag(self.step_cov) if self.step_cov.ndim == 2 else self.step_cov
            information = np.einsum("kgaa->ga", self.uncertainty.information).ravel()
            # A walk strays from its own mean by a sixth of its whole variance.
            freedom["step"] = step @ information * self.problem.network.lengths.sum() / 6
        return tuple(name for name, value in freedom.items() if value < _NO_FREEDOM)

    @property
    def pearson_ratio(self) -> float:
        return float(self.totals.pearson / max(self.surface.responses.count - self.freedom, 1))

    @property
    def rescaling(self) -> float:
        """Without a latent space, a scale is Pearson's estimate, as in any GLM program."""
        options = self.problem.options
        return self.pearson_ratio if options.family.scaled and options.dim == 0 else 1.0

    @property
    def dispersion(self) -> float:
        return float(np.exp(self.outcome.parameters.log_dispersion) * self.rescaling)

    def places(self, labels: Sequence[Label]) -> np.ndarray:
        found = find_labels(labels, self.problem.network.nodes)
        if (found < 0).any():
            raise InputError(f"The fit has no node {labels[int(np.argmin(found))]!r}.")
        return found

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        mean = self.outcome.mean
        require_memory(40.0 * count * mean.size, f"{count:,} draws", "Take fewer at once")
        noise = np.moveaxis(self.uncertainty.walk.draws(count, rng), -1, 0).reshape(
            count, *mean.shape
        )
        paths = geometry.centred(mean + noise, self.distance) @ self.rotation
        if self.distance.rotation_invariant and mean.size:
            paths = paths @ geometry.best_rotation(paths, self.positions[None])
        return paths
