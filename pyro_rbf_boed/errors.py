"""The warnings and errors that the package raises on purpose, and ways to hold warnings back."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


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


class StoreWarning(BOEDWarning):
    """A store or a cache could not tell for itself whether a simulator has changed. The message says what was done."""


class GradientWarning(BOEDWarning):
    """Something that requires a gradient will get none, or only part of it."""


ASKED_OUTSIDE = "The surrogate was asked about values"
"""How the warning starts that a surrogate's caller has left its prior."""


@contextmanager
def allowing_extrapolation() -> Iterator[None]:
    """For a sampler, whose proposals stray and are judged by where they stay."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ASKED_OUTSIDE, SurrogateWarning)
        yield


@contextmanager
def each_warning_once(*withheld: type[Warning]) -> Iterator[list[str]]:
    """Warnings pass through once each when the block ends. The ``withheld`` kinds go to a list instead."""
    messages: list[str] = []
    others: dict[str, Warning] = {}

    def hold(message: Warning, category: type, *_: object) -> None:
        if issubclass(category, withheld):
            messages.append(str(message))
        else:
            others.setdefault(str(message), message)

    try:
        with warnings.catch_warnings():
            for kind in withheld:
                warnings.simplefilter("always", kind)
            warnings.showwarning = hold  # type: ignore[assignment]
            yield messages
    finally:
        for message in others.values():
            warnings.warn(message, stacklevel=4)


class _EndsWithRemedy(Exception):
    """Pyro rebuilds an error that passes through a trace, with a table of shapes after the message."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(without_shapes(arg) if isinstance(arg, str) else arg for arg in args))


def without_shapes(message: str) -> str:
    """A message less the table that Pyro appends."""
    return re.sub(r"\s*Trace Shapes:.*", "", message, flags=re.DOTALL)


class SimulationError(_EndsWithRemedy, RuntimeError):
    """The simulator cannot be used, or so many runs failed that the answer would be about a different prior."""


class FormatError(_EndsWithRemedy, ValueError):
    """A file is corrupt, foreign, too large, or from a newer release. It was left untouched."""


class UnexplainedDataError(_EndsWithRemedy, ValueError):
    """No parameters that the prior allows could have produced the observations."""


class NotApplicableError(_EndsWithRemedy, ValueError):
    """This estimator cannot answer this question about this model."""
