"""Notice when a simulator's settings change after it has been run."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .fingerprint import Fingerprint, Parts, differences
from .hashing import PartHasher
from .parts import TooLarge

_MOST_OBJECTS, _DEEPEST = 2000, 24


class ChangeDetector:
    """Compares what can be seen of ``subject`` with what it was after its last run.

    Whatever changes during a run, such as a counter or a solver's workspace, is bookkeeping and is ignored.
    """

    def __init__(self, subject: object) -> None:
        self.subject, self.depth = subject, _DEEPEST
        self.last: Parts | None = None
        self.bookkeeping: set[str] = set()
        self.trainable: list[str] = []
        """Where it holds tensors that require gradients."""

    def _look(self) -> Parts:
        # It is looked at on every call, so only as deeply as is cheap.
        for depth in range(self.depth, 0, -1):
            with suppress(TooLarge):
                seen = PartHasher(_MOST_OBJECTS, depth).run("simulator", self.subject)
                if depth < self.depth:
                    self.depth, self.last = depth, None
                self.trainable = seen.trainable
                return Fingerprint.of(seen).parts
        return {}

    @contextmanager
    def running(self) -> Iterator[None]:
        """Wraps each run."""
        before = self._look()
        try:
            yield
        finally:
            self.last = self._look()
            # A module that it has just imported is still the user's to change.
            changed = differences(before, self.last)
            self.bookkeeping.update(x for x in changed if x in before or not x.startswith("module "))

    def changes(self) -> list[str]:
        """The settings that differ from when it was last run or asked."""
        now = self._look()
        before, self.last = self.last or now, now
        return [] if before == now else differences(before, now, self.bookkeeping)
