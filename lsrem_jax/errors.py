"""The error and the warnings that the package raises on purpose."""


class InputError(ValueError):
    """Something is wrong with the data or the options; the message says what to change."""


class UnclearColumnsError(InputError):
    """No reading of a table is clearly the best. Each of `choices` holds the options of one."""

    def __init__(self, question: str, choices: tuple[dict[str, str | int], ...] = ()) -> None:
        super().__init__(question, choices)
        self.question, self.choices = question, choices

    def __str__(self) -> str:
        lines = (", ".join(f"{k}={v!r}" for k, v in x.items()) for x in self.choices)
        return "\n  ".join([self.question + " Likely readings:" * bool(self.choices), *lines])


class ConvergenceWarning(UserWarning):
    """A fit stopped early. It holds its last good state and has `converged=False`."""


class AmbiguousIntervalWarning(UserWarning):
    """A number names one interval as a time and another as a place. Use `at_time` or `at_place`."""


class ConfoundingWarning(UserWarning):
    """The map may move only because the model has no other way to change the overall rate."""
