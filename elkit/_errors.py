"""The exception and the warning that elkit adds to Python's own."""


class ConvergenceError(RuntimeError):
    """The solver did not reach an optimum, so there is no number to return."""


class ElkitWarning(UserWarning):
    """A result is infinite, undefined or in doubt, or some samples of a batch have none."""


class RejectedAssumption(ElkitWarning):
    """The data speak against something that the likelihood assumes. See `Result.cautions`."""
