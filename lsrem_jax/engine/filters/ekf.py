"""The extended Kalman filter."""

from lsrem_jax.engine.filters.filtering import Filter
from lsrem_jax.engine.filters.guard import fisher_step
from lsrem_jax.engine.filters.observation import Linearisable
from lsrem_jax.engine.filters.precision import InformationForm, Updated


class EKF(Filter):
    """Linearise the rates at the predicted positions, and update in information form.

    V_{k|k} = (V_{k|k−1}⁻¹ + H' R⁻¹ H)⁻¹ is Woodbury's identity: nothing larger than pd × pd is
    formed. A pass costs O(n (pd)³).

    Args:
        guarded: Iterate an update that overshoots. False gives the paper's single step.
    """

    name = "ekf"

    def update(self, observation: Linearisable, prior: InformationForm) -> Updated:
        return fisher_step(observation, prior)
