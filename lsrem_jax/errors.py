"""The error and the warning that the package raises on purpose."""


class InputError(ValueError):
    """Something is wrong with the data or the options; the message says what to change."""


class ConvergenceWarning(UserWarning):
    """A fit stopped early. It holds its last good state and has `converged=False`."""
