"""What a walk with jumps and excursions adds to the errors of the paths."""

from functools import cached_property

import numpy as np
from scipy import special

from lsrem_jax.engine.chains.chain import Chain
from lsrem_jax.engine.chains.jumps import evidence_for_change, with_jumps
from lsrem_jax.engine.chains.walks import Jumping
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.outcome import Outcome


class JumpErrors:
    """The uncertainty about jumps, and the conversion from errors of positions to those of paths.

    A position is the path plus an excursion. `weight` is the (interval, node) Fisher information on
    one coordinate of a position.
    """

    def __init__(self, problem: Problem, outcome: Outcome, weight: np.ndarray) -> None:
        assert outcome.excursions is not None and isinstance(problem.walk, Jumping)
        self.outcome, self.excursions, self.weight = outcome, outcome.excursions, weight
        self.lengths, self.odds = problem.network.lengths[:, None], problem.walk.odds

    @cached_property
    def jump_variance(self) -> np.ndarray:
        """(interval, node): what jumps add to the variance of each step.

        A step that is not a fitted jump gets a jump's variance times its posterior probability of
        being one. So a node's errors grow while it is absent, even if the step variance is zero.
        """
        jumps, variance = self.excursions.jumps > 0, 2 * self.outcome.spread
        precision = self.weight / (1 + self.weight * self.excursions.variance)
        shift = self.excursions.dual + precision[..., None] * self.outcome.path
        given = jumps, precision[None], shift.transpose(2, 0, 1)
        odds = evidence_for_change(self._walk, variance, *given) + np.log(self.odds * self.lengths)
        odds[0] = -np.inf
        return variance * np.where(jumps, 1, special.expit(odds))

    def without_excursions(self, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw errors of the paths, given (draw, interval, node, dim) errors of the positions."""
        walk, variance = (
            with_jumps(self._walk, 1, self.jump_variance[None]),
            self.excursions.variance,
        )
        errors = errors.transpose(0, 3, 1, 2)
        shape = (1, 1, errors.shape[0] * errors.shape[1], *errors.shape[2:])
        steps = np.sqrt(walk.noise) * rng.normal(size=shape)
        prior = steps.cumsum(-2) + np.sqrt(walk.origin) * rng.normal(size=(*shape[:3], 1, shape[4]))
        seen = errors.reshape(shape) - prior - np.sqrt(variance) * rng.normal(size=shape)
        filtered = walk.filtered(np.full((1, 1, 1, *shape[3:]), 1 / variance))
        return (
            (prior + filtered.values(seen / variance)).reshape(errors.shape).transpose(0, 2, 3, 1)
        )

    def through_excursions(self, gradient: np.ndarray) -> tuple[np.ndarray, float]:
        """Write gradient · path as weights · positions plus an independent error.

        The result is those weights, and the variance of that error.
        """
        walk, variance = (
            with_jumps(self._walk, 1, self.jump_variance[None]),
            self.excursions.variance,
        )
        filtered = walk.filtered(np.full((1, 1, 1, *gradient.shape[:2]), 1 / variance))
        answer = filtered.values(gradient.transpose(2, 0, 1)[None, None])[0, 0].transpose(1, 2, 0)
        return np.asarray(answer / variance), float(np.vdot(gradient, answer))

    @property
    def _walk(self) -> Chain:
        """The prior of one coordinate of a path, without the jumps."""
        one, lengths = np.ones((1, 1, 1, 1, 1)), self.lengths[None, None, None]
        return Chain(self.outcome.spread * one, 1 + 0 * lengths, self.outcome.step_cov[0] * lengths)
