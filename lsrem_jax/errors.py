"""The errors and warnings that the package raises."""


class InputError(ValueError):
    """Something is wrong with the data or the options; the message says what to change."""


class UnclearColumnsError(InputError):
    """It is not clear which columns of a table are the sender, the receiver and the time.

    Each of `choices` is one likely assignment, as keyword arguments for `read_events`.
    """

    def __init__(self, question: str, choices: tuple[dict[str, str | int], ...] = ()) -> None:
        super().__init__(question, choices)
        self.question, self.choices = question, choices

    def __str__(self) -> str:
        lines = (", ".join(f"{k}={v!r}" for k, v in x.items()) for x in self.choices)
        return "\n  ".join([self.question + " Likely readings:" * bool(self.choices), *lines])


class ConvergenceWarning(UserWarning):
    """A fit stopped before it converged.

    The fit holds its last valid estimates and has `converged=False`; its `message` gives the cause.
    """


class AmbiguousIntervalWarning(UserWarning):
    """A number is the start time of one interval and the index (place) of another.

    Wrap it in `at_time` or `at_place` to say which is meant.
    """


class ConfoundingWarning(UserWarning):
    """Movement of the latent positions may only reflect a change in the overall rate.

    If no effect varies over time, the model can raise all rates only by moving all nodes closer
    together. Add `interval` or `s(time)` to the effects.
    """
