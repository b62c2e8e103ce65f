"""Detection of changes to a simulator's settings between its runs."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .arrays import forget_digests
from .fingerprint import Fingerprint, Parts, differences
from .hashing import PartHasher
from .parts import TooLarge

_MOST_OBJECTS, _DEEPEST = 2000, 24


def _hash_shallowly(simulator: object, deepest: int) -> tuple[PartHasher, int] | None:
    """Hash ``simulator`` to the greatest depth, up to ``deepest``, that visits few enough objects to be cheap.

    Returns the finished hasher and that depth, or None if even the first level is too large.
    """
    for depth in range(deepest, 0, -1):
        with suppress(TooLarge):
            return PartHasher(_MOST_OBJECTS, depth, remembers=True).run("simulator", simulator), depth
    return None


def reached(simulator: object) -> list[object]:
    """The objects that ``simulator`` refers to, as deeply as a ``ChangeDetector`` would look."""
    found = _hash_shallowly(simulator, _DEEPEST)
    return [] if found is None else [x for _, x in found[0].memo.values()]


class ChangeDetector:
    """A detector that compares a shallow fingerprint of ``simulator`` with the one taken after its last run.

    Whatever changes during a run, such as a counter or a solver's workspace, is bookkeeping and is ignored.
    """

    def __init__(self, simulator: object) -> None:
        self.simulator, self.depth = simulator, _DEEPEST
        self.last: Parts | None = None
        self.bookkeeping: set[str] = set()
        self.trainable: list[str] = []
        """The paths at which the simulator holds tensors that require gradients."""

    def _shallow_parts(self) -> Parts:
        # This runs on every call of the simulator, so it hashes only as deeply as is cheap.
        if (found := _hash_shallowly(self.simulator, self.depth)) is None:
            return {}
        seen, depth = found
        if depth < self.depth:
            self.depth, self.last = depth, None
        self.trainable = seen.trainable
        return Fingerprint.of(seen).parts

    @contextmanager
    def running(self) -> Iterator[None]:
        """Wrap one run of the simulator, and record whatever changes during it as bookkeeping."""
        before = self._shallow_parts()
        try:
            yield
        finally:
            forget_digests()  # the run may have written anywhere in a workspace
            self.last = self._shallow_parts()
            # A module that it has just imported is still the user's to change.
            changed = differences(before, self.last)
            self.bookkeeping.update(x for x in changed if x in before or not x.startswith("module "))

    def changes(self) -> list[str]:
        """The paths of the settings that have changed since the last run, or the last call of this method."""
        now = self._shallow_parts()
        before, self.last = self.last or now, now
        return [] if before == now else differences(before, now, self.bookkeeping)
