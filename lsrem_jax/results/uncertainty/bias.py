"""How far a filter's linearisation has left the coefficients from the joint maximum."""

import jax
import jax.numpy as jnp
import numpy as np

from lsrem_jax.engine.likelihood.model import Model
from lsrem_jax.engine.likelihood.sweep import sweep
from lsrem_jax.engine.model.covariance import Covariance
from lsrem_jax.engine.model.parameters import Effect
from lsrem_jax.engine.pairs.pairs import Pairs
from lsrem_jax.results.uncertainty.joint import Uncertainty
from lsrem_jax.runtime import driver


def filter_bias(uncertainty: Uncertainty) -> np.ndarray:
    """The coefficients' share of one Newton step on the expected log-likelihood.

    A filter balances the forces on the positions where it linearises, not over its posterior. A
    covariate that the map can mimic takes up the difference.
    """
    problem, outcome = uncertainty.surface.problem, uncertainty.surface.outcome
    model = problem.model(Pairs.of(*problem.network.pairs(), problem.network.shape[0]))
    with driver.engine_context():
        moments = outcome.effects, outcome.mean, outcome.cov, outcome.log_dispersion
        forces = np.asarray(driver.compiled(_forces)(model, *moments))
    root = uncertainty.shared.effects[uncertainty.reported]
    effects, positions = (factor @ root.T for factor in uncertainty.shared)
    # On these columns the walk's precision cancels the data's, which gives its pull on the paths.
    pushed = uncertainty.information.times(effects, positions.reshape(-1, effects.shape[1]))[1]
    return np.tensordot(forces, positions, 3) + (outcome.mean - outcome.mean[0]).ravel() @ pushed


def _forces(
    model: Model,
    effects: tuple[Effect, ...],
    mean: jax.Array,
    cov: Covariance,
    log_dispersion: jax.Array,
) -> jax.Array:
    forces = sweep(model, model.predictor(effects), mean, cov, log_dispersion, True).forces
    assert forces is not None
    return jnp.stack(forces.mean, -1)
