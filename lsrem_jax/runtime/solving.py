"""Solve a problem in its stages: any pilot fit, and then the exact or the sampled fit."""

from collections.abc import Callable, Sequence

from lsrem_jax.common.memory import release_freed_memory
from lsrem_jax.errors import InputError
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.runtime.devices import refusing_when_full
from lsrem_jax.runtime.driver import Progress, running, solve, task_of
from lsrem_jax.runtime.sampled import over_samples

#: The outcome of a fit, or the error that prevented it.
Attempt = Outcome | InputError


def solve_in_stages(
    problems: Sequence[Problem], solve_all: Callable[[Sequence[Problem], bool], list[Attempt]]
) -> list[Attempt]:
    """Solve the variational pilot fits that filters need, and then the problems themselves.

    `solve_all(problems, is_last_stage)` solves one stage.
    """
    pilots = {i: pilot for i, problem in enumerate(problems) if (pilot := problem.pilot())}
    found = dict(zip(pilots, solve_all([*pilots.values()], False) if pilots else [], strict=True))
    starts = {i: first for i, first in found.items() if isinstance(first, Outcome)}
    staged = {i: problems[i].after(first) for i, first in starts.items()}
    staged |= {i: problem for i, problem in enumerate(problems) if i not in pilots}
    for i, last in zip(staged, solve_all([*staged.values()], True), strict=True):
        found[i] = last.following(starts[i]) if i in starts and isinstance(last, Outcome) else last
    return [found[i] for i in range(len(problems))]


def solve_problem(problem: Problem, on_progress: Progress = None) -> Outcome:
    def solve_all(stage: Sequence[Problem], _: bool) -> list[Attempt]:
        return [solve_alone(stage[0], on_progress)]

    return succeeded(solve_in_stages([problem], solve_all)[0])


def succeeded(attempt: Attempt) -> Outcome:
    if isinstance(attempt, InputError):
        raise attempt
    return attempt


@refusing_when_full()
def solve_alone(problem: Problem, on_progress: Progress = None) -> Outcome:
    """Solve one problem outside a batch. Any pilot fit that it needs must have been done."""
    task, dtype = task_of(problem), problem.options.dtype
    if not (problem.sampled and task.model.data.pairs.groups[-1].weight is not None):
        return problem.outcome(solve(task, dtype, on_progress))
    with running(task, dtype, on_progress) as run:
        ending = over_samples(problem, run)
    del task, run
    release_freed_memory()
    return problem.outcome(ending)
