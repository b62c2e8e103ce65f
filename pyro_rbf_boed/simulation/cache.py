"""Which of a store's results hold for a simulator, and where its new ones go."""

from collections import OrderedDict
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from .._utils.diagnostics import warn
from ..errors import StoreWarning
from .keys.fingerprint import Fingerprint, differences, fingerprint
from .keys.first import first_description, matches
from .keys.identity import Keyed, explicit_identity, in_key, innermost
from .store import Entry, Store

_ELSEWHERE = "a worker's own copy"
_ADVICE = "Set simulator.identity to vouch for it yourself."
_ORIGINS: OrderedDict[frozenset, Fingerprint] = OrderedDict()
"""What simulators were before they ran, by what running made of them. Counting its calls makes none a new one."""
_MOST_ORIGINS = 256


def key_of(simulator: object) -> Fingerprint:
    """Its fingerprint, as it was before its own runs changed it."""
    now = fingerprint(simulator)
    origin = _ORIGINS.get(frozenset(now.parts.items()), now)
    return Fingerprint(origin.parts, list(dict.fromkeys(origin.caveats + now.caveats)))


class CacheLookup:
    """The store's entries for one ``key``. Those that it cannot vouch for are used only once a rerun agrees."""

    def __init__(self, store: Store, simulator: object, key: Fingerprint) -> None:
        self.store, self.key = store, key
        self.trusted: list[int] = []
        self.unverified: dict[int, str] = {}
        """With the reason."""
        self._own: dict[bool, int] = {}
        own = innermost(simulator)
        self.is_labelled = isinstance(own, Keyed) or explicit_identity(own) is not None
        entries = store.entries()
        first = first_description(in_key(simulator)) if any(x.is_of_first_release for x in entries) else None
        for entry in reversed(entries):
            if not entry.is_of_first_release:
                self._consider(entry)
            elif first is not None and matches(entry.description, first, entry.bookkeeping):
                self._sort(entry, "" if self.is_labelled else "was stored under the first release's weaker key")

    def _consider(self, entry: Entry) -> None:
        parts = {path: str(x) for path, x in entry.description.items()}
        if parts == self.key.parts:
            self._sort(entry, next(iter(self.key.caveats), ""))
        elif not differences(parts, self.key.parts, entry.bookkeeping):
            changed = differences(parts, self.key.parts) or ["a list"]
            self._sort(entry, f"ran as {_ELSEWHERE}" if _ELSEWHERE in changed else f"changes {changed[0]} as it runs")

    def _sort(self, entry: Entry, caveat: str) -> None:
        if caveat:
            self.unverified[entry.number] = caveat
        else:
            self.trusted.append(entry.number)

    def get(self, entries: Sequence[int], inputs: Sequence[str]) -> list[NDArray | None]:
        """For each of ``inputs``, what the first of the ``entries`` that has it holds."""
        found: list[NDArray | None] = [None] * len(inputs)
        for entry in entries:
            rows = [row for row, x in enumerate(found) if x is None]
            for row, values in zip(rows, self.store.get(entry, [inputs[row] for row in rows])):
                found[row] = values
        return found

    def settle(self, entry: int, stored: NDArray, rerun: NDArray | None, others: Iterable[NDArray]) -> bool:
        """Trust a doubted ``entry``, or never ask it again, by one of its results. Returns which."""
        reason = f"The store's key cannot vouch for this simulator, which {self.unverified.pop(entry)}."
        if agrees := rerun is not None and _agree(stored, rerun, others):
            self.trusted.append(entry)
            verdict = f"One stored run was repeated and agreed, so the others are used. {_ADVICE}"
        else:
            verdict = (
                "One stored run was repeated and did not agree, so the simulator has changed or is random. The stored "
                "results are kept, but not used."
            )
        warn(f"{reason} {verdict}", StoreWarning)
        return agrees

    def put(self, inputs: Sequence[str], outputs: NDArray, elsewhere: bool) -> None:
        """Save new results. Doubtful ones get an entry of their own, since older ones may be another simulator's."""
        elsewhere = elsewhere and not self.is_labelled
        if elsewhere not in self._own:
            parts = {**self.key.parts, **({_ELSEWHERE: ""} if elsewhere else {})}
            self._own[elsewhere] = number = self.store.add(parts, shared=not (self.key.caveats or elsewhere))
            if elsewhere:
                self.store.ignore(number, [_ELSEWHERE])
            elif number not in self.trusted:
                self.trusted.insert(0, number)
        self.store.put(self._own[elsewhere], inputs, outputs)

    def note_changes(self, simulator: object) -> None:
        """After it has run: whatever it changed in itself is its bookkeeping, not its settings."""
        now = fingerprint(simulator)
        if changed := differences(self.key.parts, now.parts):
            _ORIGINS[frozenset(now.parts.items())] = self.key
            if len(_ORIGINS) > _MOST_ORIGINS:
                _ORIGINS.popitem(last=False)
            for number in self._own.values():
                self.store.ignore(number, changed)


def _agree(stored: NDArray, rerun: NDArray, others: Iterable[NDArray]) -> bool:
    """But for rounding, and for a solver's memory of its last step, which is nothing beside how the runs vary."""
    spread = np.std(
        [np.nan_to_num(stored), *(x for x in others if x.shape == stored.shape and np.isfinite(x).all())], 0
    )
    return stored.shape == rerun.shape and bool(np.isclose(rerun, stored, 1e-7, 1e-4 * spread, equal_nan=True).all())
