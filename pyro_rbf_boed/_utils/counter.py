"""Counts the true simulations behind a result, through any depth of user code."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class SimulationCounter:
    """What was simulated, or relied on, while it was open."""

    def __init__(self) -> None:
        self.sources: dict[object, int] = {}

    @property
    def total(self) -> int:
        """True simulations in all."""
        return sum(self.sources.values())

    @property
    def direct(self) -> int:
        """Those that no surrogate stood in for."""
        return self.sources.get(None, 0)


_OPEN: ContextVar[tuple[SimulationCounter, ...]] = ContextVar("ledgers", default=())


@contextmanager
def count_simulations() -> Iterator[SimulationCounter]:
    """Open a ledger. Ledgers nest."""
    token = _OPEN.set((*_OPEN.get(), counter := SimulationCounter()))
    try:
        yield counter
    finally:
        _OPEN.reset(token)


def record(count: int, fit: object = None) -> None:
    """Note ``count`` direct simulations, or the use of a ``fit`` built on that many, which counts once."""
    for counter in _OPEN.get():
        counter.sources[fit] = count + (counter.direct if fit is None else 0)
