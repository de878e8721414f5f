"""What to tell the user about how a fit ended. A remedy is offered only if it is not in use."""

import numpy as np

from lsrem_jax.common.labels import counted
from lsrem_jax.engine.em.state import Status
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.outcome import Outcome

_ENDINGS = {
    Status.CONVERGED: "Converged after {}.",
    Status.OUT_OF_ITERATIONS: "The fit had not converged after {}. Raise max_iterations "
    "(--max-iterations).",
    Status.STALLED: "The fit stopped after {}: no step improves it, yet it is not at a maximum.",
    Status.NOT_FINITE: "The fit stopped after {}: every further step overflowed.",
    Status.NOISY: "The fit stopped after {}, while the noise from sampling pairs was not yet small "
    "compared with the standard errors. Raise max_iterations (--max-iterations).",
}


def message(problem: Problem, outcome: Outcome) -> str:
    """Why the fit stopped and, if it had not converged, what to try."""
    text = _ENDINGS[outcome.status].format(counted(len(outcome.history), "iteration"))
    if outcome.status in (Status.CONVERGED, Status.NOISY):
        return text
    remedies = _remedies(problem, outcome)
    if outcome.status != Status.OUT_OF_ITERATIONS and not remedies:
        remedies = ["longer intervals", "fewer terms"] + ["starts=4"] * (problem.options.dim > 0)
    return text + (f" Try {', or '.join(remedies)}." if remedies else "")


def _remedies(problem: Problem, outcome: Outcome) -> list[str]:
    options, value, method = problem.options, problem.responses.value, problem.method
    # One count far above the median non-zero count is implausible under the Poisson family.
    bursty = options.family.name == "poisson" and value.max() > 10 * (np.median(value) + 3)
    rough = options.dim > 0 and options.distance.name != "squared"
    found = {
        "dtype='float64'": options.dtype == "float32",
        "a guarded filter": not getattr(method, "guarded", True),
        "method='variational'": not method.factorised,
        "family='negbin', since the counts are bursty": bursty,
        "distance='squared', which is smoother": rough,
        "dropping the terms that separate the data": bool(problem.separation()),
        "a larger tolerance": options.tolerance < 1e-9 and outcome.status == Status.STALLED,
    }
    return [remedy for remedy, applies in found.items() if applies]


def precision_warnings(problem: Problem, outcome: Outcome) -> tuple[str, ...]:
    """A warning if float32 is too coarse for these values.

    A cell's log-likelihood is a difference of terms of size y log y, so its rounding error is
    about that size times the machine precision.
    """
    family, largest = problem.options.family, float(np.abs(problem.responses.value).max())
    size = largest * np.log1p(largest)
    if family.scaled:
        scale = np.exp(outcome.log_dispersion)
        size = {"nonnegative": size / scale, "real": largest / np.sqrt(scale)}.get(
            family.support, 0
        )
    if problem.options.dtype != "float32" or size * np.finfo(np.float32).eps < 0.05:
        return ()
    return (
        f"Values as large as {largest:,.0f} are too large for float32: rounding hides the gains "
        "that the fit looks for, so it may be far from the maximum. Use dtype='float64' "
        "(--dtype float64).",
    )
