"""`dim="auto"`: add latent dimensions for as long as the evidence lower bound (ELBO) rises."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import MAX_DIM
from lsrem_jax.problem.outcome import Outcome, gain
from lsrem_jax.runtime.solving import Attempt

#: Another dimension must raise the ELBO by this much per node. Local maxima of the ELBO for the
#: same dimension differ by about as much.
_LEAST_GAIN = 0.3


def solve_with_dimension(
    problems: Mapping[int, Problem], solve: Callable[[dict[int, Problem]], dict[int, Attempt]]
) -> tuple[dict[int, Problem], dict[int, Attempt]]:
    """Solve the problems, choosing the dimension of those with `dim="auto"`.

    Returns the problems with their chosen dimensions, and their outcomes, which are the same as if
    those dimensions had been given. A filter's objective is not comparable between dimensions, so a
    filter uses the dimension that the variational method chooses.
    """
    chosen = {i: x for i, x in problems.items() if x.options.chosen_dim}
    searching = {i: x if x.method.factorised else x.variational() for i, x in chosen.items()}
    best: dict[int, Attempt] = {}
    while searching:
        tried, searching = searching, {}
        for i, found in solve(tried).items():
            problem, nodes, old = tried[i], len(tried[i].network.nodes), best.get(i)
            if isinstance(old, Outcome):
                if not (isinstance(found, Outcome) and gain(found, old) > _LEAST_GAIN * nodes):
                    continue
                chosen[i] = replace(chosen[i], options=chosen[i].options.wider())
            best[i] = found
            if isinstance(found, Outcome) and problem.options.dim < min(MAX_DIM, nodes - 1):
                searching[i] = replace(problem, options=problem.options.wider())
    done, problems = (
        {i: x for i, x in best.items() if chosen[i].method.factorised},
        {**problems, **chosen},
    )
    rest = {i: x for i, x in problems.items() if i not in done}
    return problems, done | (solve(rest) if rest else {})
