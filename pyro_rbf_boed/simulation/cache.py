"""Cache lookup: which of a store's entries are valid for a simulator, and which entry takes its new results."""

from collections import OrderedDict
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from .._utils.diagnostics import warn
from ..errors import StoreWarning
from ..outputs.layout import OutputLayout
from .external import external
from .keys.fingerprint import Fingerprint, differences, fingerprint
from .keys.first import first_description, matches
from .keys.identity import Keyed, explicit_identity, in_key, innermost
from .store import Entry, Store, StoredRun

_WORKER_COPY = "a worker's own copy"
_ADVICE = "Set simulator.identity to vouch for it yourself."
_KEYS_BEFORE_RUN: OrderedDict[frozenset, Fingerprint] = OrderedDict()
"""Maps a simulator's fingerprint after a run to the one before, so that one which counts its calls keeps its key."""
_MOST_ORIGINS = 256


def key_of(simulator: object) -> Fingerprint:
    """The store's key for ``simulator``: its fingerprint from before its own runs changed its state."""
    now = fingerprint(simulator)
    origin = _KEYS_BEFORE_RUN.get(frozenset(now.parts.items()), now)
    return Fingerprint(origin.parts, list(dict.fromkeys(origin.caveats + now.caveats)))


class CacheLookup:
    """The store's entries that match one simulator's ``key``, divided into ``trusted`` and ``unverified``.

    An entry is unverified if the key cannot prove that the same simulator made it. It is used only once a rerun agrees.
    """

    def __init__(self, store: Store, simulator: object, key: Fingerprint) -> None:
        self.store, self.key = store, key
        self.trusted: list[int] = []
        self.unverified: dict[int, str] = {}
        """The reason why each unverified entry needs validation, by entry number."""
        self._own: dict[bool, int] = {}
        own, self._external = innermost(simulator), external(simulator)
        self.is_labelled = isinstance(own, Keyed) or explicit_identity(own) is not None
        entries = store.entries()
        first = first_description(in_key(simulator)) if any(x.is_of_first_release for x in entries) else None
        for entry in reversed(entries):
            if not entry.is_of_first_release:
                self._consider(entry)
            elif first is not None and matches(entry.description, first, entry.bookkeeping):
                self._classify(entry, "" if self.is_labelled else "was stored under the first release's weaker key")

    def _consider(self, entry: Entry) -> None:
        parts = {path: str(x) for path, x in entry.description.items()}
        if parts == self.key.parts:
            self._classify(entry, next(iter(self.key.caveats), ""))
        elif not differences(parts, self.key.parts, entry.bookkeeping):
            changed = differences(parts, self.key.parts) or ["a list"]
            if self._external and all(map(self._external._is_written, changed)):
                return self._classify(entry, "")
            self._classify(
                entry, f"ran as {_WORKER_COPY}" if _WORKER_COPY in changed else f"changes {changed[0]} as it runs"
            )

    def _classify(self, entry: Entry, caveat: str) -> None:
        if caveat:
            self.unverified[entry.number] = caveat
        else:
            self.trusted.append(entry.number)

    def get(self, entries: Sequence[int], inputs: Sequence[str]) -> list[StoredRun | None]:
        """For each of ``inputs``, the outputs from the first of ``entries`` that has it, or None."""
        found: list[StoredRun | None] = [None] * len(inputs)
        for entry in entries:
            rows = [row for row, x in enumerate(found) if x is None]
            for row, values in zip(rows, self.store.get(entry, [inputs[row] for row in rows])):
                found[row] = values
        return found

    def settle(self, entry: int, stored: NDArray, rerun: NDArray | None, others: Iterable[NDArray]) -> bool:
        """Validate an unverified ``entry`` by comparing one ``stored`` result with its ``rerun``, and warn.

        If they agree the entry becomes trusted and True is returned; otherwise this lookup drops it. ``rerun`` is None
        if it failed. ``others`` are further results from the entry, which set the tolerance.
        """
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

    def put(self, inputs: Sequence[str], outputs: NDArray, layout: OutputLayout | None, elsewhere: bool) -> None:
        """Save ``outputs`` [N, ...] and their ``layout`` in the store, one row for each of ``inputs``.

        ``elsewhere`` says that they were computed by a worker whose copy of the simulator differs from this process's.
        Results that the key cannot verify get a new entry, since an older one with that key may be another simulator's.
        """
        elsewhere = elsewhere and not self.is_labelled
        if elsewhere not in self._own:
            parts = {**self.key.parts, **({_WORKER_COPY: ""} if elsewhere else {})}
            self._own[elsewhere] = number = self.store.add(parts, shared=not (self.key.caveats or elsewhere))
            if elsewhere:
                self.store.ignore(number, [_WORKER_COPY])
            elif number not in self.trusted:
                self.trusted.insert(0, number)
        self.store.put(self._own[elsewhere], inputs, outputs, layout)

    def note_changes(self, simulator: object) -> None:
        """After a run, record the state that ``simulator`` changed in itself as bookkeeping, for lookups to ignore."""
        now = fingerprint(simulator)
        if changed := differences(self.key.parts, now.parts):
            _KEYS_BEFORE_RUN[frozenset(now.parts.items())] = self.key
            if len(_KEYS_BEFORE_RUN) > _MOST_ORIGINS:
                _KEYS_BEFORE_RUN.popitem(last=False)
            for number in self._own.values():
                self.store.ignore(number, changed)


def _agree(stored: NDArray, rerun: NDArray, others: Iterable[NDArray]) -> bool:
    """Whether ``rerun`` matches ``stored``, to 1e-7 relative plus 1e-4 of each output's spread across the runs.

    The first term allows for rounding. The second allows for a solver's memory of its last step.
    """
    spread = np.std(
        [np.nan_to_num(stored), *(x for x in others if x.shape == stored.shape and np.isfinite(x).all())], 0
    )
    return stored.shape == rerun.shape and bool(np.isclose(rerun, stored, 1e-7, 1e-4 * spread, equal_nan=True).all())
