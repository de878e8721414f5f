"""The bias of a filter's coefficients, as their distance from the joint maximum."""

from dataclasses import replace

import jax
import numpy as np

from lsrem_jax.engine.em.model import Task
from lsrem_jax.engine.model.covariance import Covariance
from lsrem_jax.problem.resuming import Start
from lsrem_jax.results.fitted_values import FittedValues
from lsrem_jax.results.uncertainty.joint import Uncertainty
from lsrem_jax.runtime import driver


def filter_bias(uncertainty: Uncertainty) -> np.ndarray:
    """The change in the coefficients under one joint Newton step on the expected log-likelihood.

    A filter makes the gradient in the positions zero at the point where it linearises, and not on
    average over its posterior. The coefficient of a covariate that is confounded with the positions
    absorbs the difference.
    """
    outcome, gradient = uncertainty.fitted.outcome, position_gradients(uncertainty.fitted)
    root = uncertainty.shared.effects[uncertainty.reported]
    positions, prior_gradients = (factor @ root.T for factor in uncertainty.shared[1:])
    return np.tensordot(gradient, positions, 3) - np.tensordot(
        outcome.mean - outcome.mean[0], prior_gradients, 3
    )


def position_gradients(fitted: FittedValues) -> np.ndarray:
    """(interval, node, dim): the gradient of a filter's expected log-likelihood in positions."""
    problem, outcome = fitted.problem, fitted.outcome
    start = Start(problem.network, problem.design, problem.options, outcome)
    task = driver.cast(replace(problem, start=start).task(), "float64")
    with driver.engine_context():
        return np.asarray(driver.compiled(_gradients)(task, outcome.mean, outcome.cov))


def _gradients(task: Task, mean: jax.Array, cov: Covariance) -> jax.Array:
    model, parameters = task.model, task.parameters
    predictor = model.predictor(parameters)[1].with_positions(mean, cov, model.data.pairs)
    gradient = model.sweep(predictor, parameters.log_dispersion).on_mean.position
    assert isinstance(gradient, jax.Array)
    return gradient.transpose(1, 2, 0)
