"""The warnings and errors that the package raises on purpose."""


class BOEDWarning(UserWarning):
    """Base of every warning here, so that one filter covers them all."""


class SimulationWarning(BOEDWarning):
    """Some simulations failed. Their rows are NaN; the others are unaffected."""


class SurrogateWarning(BOEDWarning):
    """A surrogate is too coarse to trust."""


class EstimateWarning(BOEDWarning):
    """An EIG estimate or a posterior is less certain than it looks."""


class DataWarning(BOEDWarning):
    """A measured record was read, but something in it deserves a look."""


class SimulationError(RuntimeError):
    """So many simulations failed that the answer would be about a different prior."""


class FormatError(ValueError):
    """A file is corrupt, foreign, too large, or from a newer release. It was left untouched."""


class UnexplainedDataError(ValueError):
    """No parameters that the prior allows could have produced the observations."""


class NotApplicableError(ValueError):
    """This estimator cannot answer this question about this model."""
