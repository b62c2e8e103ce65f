"""The warnings and errors that the package raises on purpose."""

from ._compat import without_trace_shapes


class BOEDWarning(UserWarning):
    """Base class of all the package's warnings, so that one filter covers them all."""


class SimulationWarning(BOEDWarning):
    """Some simulations failed. Their rows of outputs are NaN, and the other rows are unaffected."""


class SurrogateWarning(BOEDWarning):
    """A surrogate is too coarse to trust."""


class EstimateWarning(BOEDWarning):
    """An EIG estimate or a posterior is less certain than it looks."""


class DataWarning(BOEDWarning):
    """A measured record was read, but something in it is suspect and should be checked."""


class StoreWarning(BOEDWarning):
    """A store or a cache could not verify that a simulator is unchanged. The message says what was done."""


class GradientWarning(BOEDWarning):
    """A tensor that requires a gradient will get none, or an incomplete one."""


class _EndsWithRemedy(Exception):
    """An error that strips the table of shapes that Pyro appends to its message, so that the remedy stays last."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(without_trace_shapes(arg) if isinstance(arg, str) else arg for arg in args))


class SimulationError(_EndsWithRemedy, RuntimeError):
    """The simulator cannot be used, or so many runs failed that the answer would be about a different prior."""


class FormatError(_EndsWithRemedy, ValueError):
    """A file is corrupt, foreign, too large, or from a newer release. It was left untouched."""


class UnexplainedDataError(_EndsWithRemedy, ValueError):
    """No parameters that the prior allows could have produced the observations."""


class NotApplicableError(_EndsWithRemedy, ValueError):
    """The model breaks an assumption of the requested estimator or inference method."""
