"""The correction of EM's estimate of Σ, which is too low.

Every E-step overstates the information on the paths. The variational posterior ignores the
dependence between nodes, and a filter treats the rotation of the map as observed. The posterior
variances of the steps are then too small, and so is the M-step's Σ.

The model is therefore linearised at the fit, with the Jacobian of the posterior mean log-rates in
the mean positions. That is a normal model of all nodes together, whose marginal likelihood a Kalman
filter gives exactly. Σ is multiplied by the factor that maximises it, with all other variances held
fixed. A filter's positions are not the posterior means, so they first take one Fisher scoring step
toward those.
"""

from typing import Any

import numpy as np

from lsrem_jax.engine.chains.walks import Walk
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.numerics.matrices import namespace

#: Nodes are treated jointly while n (p · state)² stays below this. Beyond, their dependence is
#: O(1/p).
JOINT_LIMIT = 6_000_000
#: The likelihood is evaluated at these factors. Their fourth roots, in which it is close to a
#: parabola, are evenly spaced.
TRIAL_FACTORS = np.array([1.0, 1.1, 1.2]) ** 4
_LIMITS = 0.5, 3.0
#: A variance whose term has fewer effective degrees of freedom than this counts as zero.
NEGLIGIBLE_EDF = 0.05


def exact_precision(step_variances: Any, information: Any) -> Any:
    """A site precision far above those of the prior and of the (..., dim, dim) `information`.

    Sites this precise at the fitted paths have residuals that give the prior's gradient there.
    """
    return 1e3 * (1 / step_variances.mean() + information.diagonal(0, -2, -1).mean())


def best_factor(log_likelihoods: Any) -> Any:
    """The maximum of a parabola through the log-likelihoods at `TRIAL_FACTORS`. NumPy or JAX."""
    xp, (first, middle, last) = namespace(log_likelihoods), log_likelihoods
    # The ridge gives a factor of one if the likelihood is flat.
    curvature = xp.maximum(2 * middle - first - last, 0) + 1e-3
    root = 1 + 0.1 * (middle - first + curvature / 2 - 5e-4) / curvature
    return xp.clip(xp.maximum(root, 0) ** 4, *_LIMITS)


def unidentified_factor(walk: Walk, distance: Distance, nodes: int, dim: int) -> float:
    """The part of the correction that is missed when nodes are treated one at a time.

    Of the pd coordinates, u only shift or rotate the map, and are not identified. The factor is pd
    / (pd − u), and at most two.
    """
    unseen = dim * distance.shift_invariant + dim * (dim - 1) // 2 * distance.rotation_invariant
    return nodes * dim / max(nodes * dim - unseen * walk.estimated, nodes * dim / 2, 1)
