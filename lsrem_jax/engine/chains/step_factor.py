"""The factor by which EM's estimate of Σ is too low.

Every E-step credits the data with too much information on the paths. The variational posterior
ignores how nodes depend on each other, and a filter takes the rotation of the map as seen. EM then
concludes that the steps it cannot see were not taken.

The model is therefore linearised at the fit, with the slopes of the posterior mean log-rates in the
mean positions. That is a normal model of all nodes together, whose marginal likelihood a Kalman
filter gives exactly. The factor maximises it, with all other variances held. A filter's positions
are not the posterior means, so they first take one Fisher scoring step toward those.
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
#: A variance that buys fewer effective parameters than this has vanished.
NO_FREEDOM = 0.05


def exact_precision(step_variances: Any, information: Any) -> Any:
    """That of data which pin the paths down, far above the prior's and the (..., dim, dim) real
    data's. The residuals of such data at the fitted paths give the slope of the prior there.
    """
    return 1e3 * (1 / step_variances.mean() + information.diagonal(0, -2, -1).mean())


def best_factor(log_likelihoods: Any) -> Any:
    """From the values at `TRIAL_FACTORS`, in NumPy or JAX."""
    xp, (first, middle, last) = namespace(log_likelihoods), log_likelihoods
    # The ridge leaves a Σ as it is if the data say nothing of it.
    bend = xp.maximum(2 * middle - first - last, 0) + 1e-3
    root = 1 + 0.1 * (middle - first + bend / 2 - 5e-4) / bend
    return xp.clip(xp.maximum(root, 0) ** 4, *_LIMITS)


def unseen_factor(walk: Walk, distance: Distance, nodes: int, dim: int) -> float:
    """The part of the factor that nodes taken one at a time cannot show.

    Some coordinates only shift or turn the map. Each node by itself takes them as seen.
    """
    unseen = dim * distance.shift_invariant + dim * (dim - 1) // 2 * distance.rotation_invariant
    return nodes * dim / max(nodes * dim - unseen * walk.estimated, nodes * dim / 2, 1)
