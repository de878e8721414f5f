"""The error and the warnings that the package raises on purpose."""


class InputError(ValueError):
    """Something is wrong with the data or the options; the message says what to change."""


class ConvergenceWarning(UserWarning):
    """A fit stopped early. It holds its last good state and has `converged=False`."""


class AmbiguousIntervalWarning(UserWarning):
    """A number names one interval as a time and another as a place. Use `at_time` or `at_place`."""


class ConfoundingWarning(UserWarning):
    """The map may move only because the model has no other way to change the overall rate."""
