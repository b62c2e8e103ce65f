"""Notice when a simulator's settings change after it has been run."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

from torch import Tensor

from .identity import summary, walk, without

_MOST_ENTRIES = 3000


class Watch:
    """Compares what can be seen of ``subject`` with what it was after its last run.

    Whatever changes during a run, such as a counter or a solver's workspace, is bookkeeping and is ignored.
    """

    def __init__(self, subject: object) -> None:
        self.subject = subject
        self.depth: int | None = None
        self.last: dict[str, str | int] | None = None
        self.bookkeeping: set[str] = set()
        self.trainable: list[str] = []
        """Where it holds tensors that require gradients."""

    def _entries(self, depth: int) -> list[tuple[str, object]] | None:
        try:
            entries = list(islice(walk("simulator", self.subject, depth), _MOST_ENTRIES))
        except Exception:  # any object at all may be reached, and may resent being looked at
            return None
        return entries if len(entries) < _MOST_ENTRIES else None

    def _look(self) -> dict[str, str | int]:
        # It is looked at on every call, so only as deeply as is cheap.
        entries = None
        for depth in range(24 if self.depth is None else self.depth, 0, -1):
            if (entries := self._entries(depth)) is not None:
                self.depth = depth
                break
        self.trainable = [path for path, x in entries or () if isinstance(x, Tensor) and x.requires_grad]
        return {path: summary(x) for path, x in entries or ()}

    @contextmanager
    def running(self) -> Iterator[None]:
        """Wraps each run."""
        before = self._look()
        try:
            yield
        finally:
            self.last = self._look()
            self.bookkeeping |= set(_differences(before, self.last))

    def changes(self) -> list[str]:
        """The settings that differ from when it was last run or asked."""
        if self.last is None:
            return []
        before, self.last = self.last, self._look()
        if before == self.last:
            return []
        return list(without(dict.fromkeys(_differences(before, self.last)), list(self.bookkeeping)))


def _differences(before: dict[str, str | int], after: dict[str, str | int]) -> Iterator[str]:
    """Changed entries, and dicts whose keys changed. An attribute that merely appears is a cached property."""
    yield from (path for path in before.keys() & after.keys() if before[path] != after[path])
    for path in before.keys() ^ after.keys():
        parent, _, name = path.rpartition("/")
        if parent in before and parent in after and not name.replace(".", "_").isidentifier():
            yield parent
