"""Counts of the true simulations and failures behind a result, collected through any depth of the user's code."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from .._utils.diagnostics import warn
from ..errors import SimulationWarning

_MOST_EXAMPLES, _MOST_SHOWN = 3, 12


@dataclass(frozen=True)
class Failure:
    """A record of one simulation that gave no usable result, with its inputs at full precision to reproduce it.

    ``str(failure)`` describes it in one line, with the numbers rounded.

    Attributes:
        params: the parameters that the simulator was given, by name: a number for a scalar, and a list for an array.
        design: the design that was simulated, as a flat list of numbers.
        reason: what the simulator did, such as ``"returned NaN or infinity"`` or ``"timed out after 60 s"``.
    """

    params: dict[str, float | list]
    design: list[float]
    reason: str

    def __str__(self) -> str:
        params = ", ".join(f"{name!r}: {_brief(x)}" for name, x in self.params.items())
        return f"at {{{params}}} and design {_brief(self.design)}, the simulator {self.reason}"


def _brief(value: float | list) -> str:
    if not isinstance(value, list):
        return str(value) if isinstance(value, int) else f"{value:.4g}"  # a seed is only of use in full
    return f"[{', '.join([*map(_brief, value[:_MOST_SHOWN]), *['…'] * (len(value) > _MOST_SHOWN)])}]"


class SimulationLog:
    """Counts of the simulations that were run or relied on in a ``log_simulations`` block, and of those that failed.

    Args:
        holds_failures: whether its owner reports the failures, in place of a warning for each batch that has some.
    """

    def __init__(self, holds_failures: bool = False) -> None:
        self.holds_failures = holds_failures
        self.sources: dict[object, int] = {}
        """Simulation counts, keyed by the surrogate fit that they trained; the key None counts direct simulations."""
        self.num_failed = 0
        self.examples: list[Failure] = []
        """The first few failures."""

    @property
    def total(self) -> int:
        """The number of true simulations in all."""
        return sum(self.sources.values())

    @property
    def direct(self) -> int:
        """The number of simulations whose outputs were used directly, and not to train a surrogate."""
        return self.sources.get(None, 0)

    def describe_failures(self) -> str:
        """A sentence with the number of failed simulations and an example; empty if none failed."""
        if not self.num_failed:
            return ""
        if self.num_failed == 1:
            return f"1 simulation failed: {self.examples[0]}."
        return f"{self.num_failed:,} simulations failed. For example, {self.examples[0]}."

    def warn_of_failures(self, consequence: str) -> None:
        """If any simulation failed, issue one ``SimulationWarning`` that ends with the sentence ``consequence``."""
        if self.num_failed:
            warn(f"{self.describe_failures()} {consequence}", SimulationWarning)


_OPEN: ContextVar[tuple[SimulationLog, ...]] = ContextVar("simulation_logs", default=())


@contextmanager
def log_simulations(holds_failures: bool = False) -> Iterator[SimulationLog]:
    """Open a ``SimulationLog``. Logs nest, and each sees all that happens inside it."""
    token = _OPEN.set((*_OPEN.get(), log := SimulationLog(holds_failures)))
    try:
        yield log
    finally:
        _OPEN.reset(token)


def is_logging() -> bool:
    """Whether any ``SimulationLog`` is open, as one is throughout a call of a public function."""
    return bool(_OPEN.get())


def record_simulations(count: int, fit: object = None) -> None:
    """Add ``count`` direct simulations to every open log, or the use of a surrogate ``fit`` trained on ``count``.

    A fit's training simulations are counted once, however often it is used.
    """
    for log in _OPEN.get():
        log.sources[fit] = count + (log.direct if fit is None else 0)


def record_failures(failures: Sequence[Failure], total: int) -> None:
    """Record the ``failures`` among ``total`` simulations, and warn of them now unless an open log will."""
    for log in _OPEN.get():
        log.num_failed += len(failures)
        log.examples += failures[: _MOST_EXAMPLES - len(log.examples)]
    if failures and not any(log.holds_failures for log in _OPEN.get()):
        examples = "; ".join(map(str, failures[:_MOST_EXAMPLES]))
        warn(f"{len(failures)} of {total} simulations failed: {examples}.", SimulationWarning)
