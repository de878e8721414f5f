"""What all parts of `Fit` share: the network, and how the fit ended."""

import numpy as np

from lsrem_jax.common.labels import Label
from lsrem_jax.engine.em.state import Status
from lsrem_jax.network.network import Network
from lsrem_jax.results import advice
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.provenance import Provenance


class FitBase:
    """The data of a `Fit` and its convergence."""

    #: The command that made the fit, if it was made on the command line.
    _provenance: Provenance | None = None

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis

    @property
    def network(self) -> Network:
        """The network that was fitted."""
        return self._analysis.problem.network

    @property
    def nodes(self) -> tuple[Label, ...]:
        """The labels of the nodes, in the order of every array."""
        return self.network.nodes

    @property
    def converged(self) -> bool:
        """Whether the fit met its test of convergence. If it did not, `message` says why."""
        return self._analysis.outcome.status == Status.CONVERGED

    @property
    def iterations(self) -> int:
        """The number of passes over the data, including those whose step was rejected."""
        return len(self.history)

    @property
    def message(self) -> str:
        """Why the fit stopped, and what to try if it had not converged."""
        return advice.message(self._analysis.problem, self._analysis.outcome)

    @property
    def history(self) -> np.ndarray:
        """The objective after each iteration.

        That is the evidence lower bound (ELBO) for the variational method, and the approximate
        log marginal likelihood for a filter.
        """
        return self._analysis.outcome.history.copy()
