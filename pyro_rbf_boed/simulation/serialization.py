"""Serialisation of a simulator, so that a worker process computes what the caller would.

Pickle sends a function as its name, and the worker's function of that name may have other code or other globals.
So the worker compares fingerprints, and falls back on a copy pickled by value if its own differs. These bytes pass only
from a process to its own workers: none is ever read from a file.
"""

import hashlib
import io
import sys
import threading
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import cloudpickle

from ..errors import SimulationError
from .failures import SimulatorFunction
from .keys.fingerprint import Parts, differences
from .keys.hashing import PartHasher
from .keys.parts import TooLarge

_MOST_OBJECTS = 200_000
_REGISTRY = threading.Lock()
_OPENED = threading.local()  # threads must not share a solver


@dataclass
class Opened:
    """A deserialised simulator, and the fingerprint paths at which it ``differs`` from the caller's."""

    simulator: SimulatorFunction
    differs: list[str]
    fallback: "Opened | None" = None
    """The worker's own version, to try if the caller's needs a global that only the worker's initialiser sets."""


def _hash_within_limit(simulator: SimulatorFunction) -> PartHasher:
    """Hash ``simulator`` to the greatest depth that stays within ``_MOST_OBJECTS``."""
    for depth in (None, 8, 6, 4, 2):
        with suppress(TooLarge):
            return PartHasher(_MOST_OBJECTS, depth).run("simulator", simulator)
    return PartHasher(0)


class _ByName(cloudpickle.Pickler):
    """A pickler that refers to functions and classes by name, as the standard ``pickle`` does."""

    def reducer_override(self, obj: object) -> object:
        return NotImplemented


def _by_name(simulator: SimulatorFunction) -> bytes:
    _ByName(stream := io.BytesIO()).dump(simulator)
    return stream.getvalue()


def _by_value(modules: Collection[str], simulator: SimulatorFunction) -> bytes:
    """Pickle ``simulator`` with the functions and classes of the user's ``modules`` included by value."""
    with _REGISTRY:
        registered = cloudpickle.list_registry_pickle_by_value()
        added = [sys.modules[name] for name in modules if name in sys.modules and name not in registered]
        try:
            for module in added:
                cloudpickle.register_pickle_by_value(module)
            return cloudpickle.dumps(simulator)
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)


class Packed(NamedTuple):
    """A serialised simulator as a worker receives it: alternative pickles, and the caller's fingerprint ``parts``."""

    versions: tuple[tuple[bytes, bool], ...]
    """Pickles in order from by-name to by-value, each with whether it holds all the user's code."""
    parts: Parts
    imported: tuple[str, ...]
    """Modules that the simulator imports as it runs, which no copy can bring along."""
    digest: str
    round: str

    def open(self) -> Opened:
        """Deserialise the simulator, once per thread, so that any state that it builds on its first run is kept."""
        known: dict[str, tuple[str, Opened]] = vars(_OPENED).setdefault("known", {})
        if self.digest in known:
            opened = known[self.digest][1]
        else:  # loading may alter classes that earlier copies share
            _OPENED.known = known = {digest: x for digest, x in known.items() if x[0] == self.round}
            opened = self._load()
        known[self.digest] = self.round, opened
        return opened

    def discard(self) -> None:
        """Drop this thread's cached simulator, which a run that timed out may still be using."""
        vars(_OPENED).get("known", {}).pop(self.digest, None)

    def _load(self) -> Opened:
        """Load the first version whose fingerprint matches the caller's, or else the last that loads."""
        found: list[Opened] = []
        for data, is_whole in self.versions:
            try:
                simulator = cloudpickle.loads(data)
            except Exception as error:
                failure = error
                continue
            paths = (
                [] if is_whole and not self.imported else differences(self.parts, _hash_within_limit(simulator).parts)
            )
            if is_whole:
                paths = [path for path in paths if path.startswith(tuple(f"module {x}/" for x in self.imported))]
            found.append(Opened(simulator, paths, found[0] if found else None))
            if not paths:
                break
        if not found:
            raise SimulationError(f"A worker could not load the simulator ({type(failure).__name__}: {failure}).")
        return found[-1]


class SerializedSimulator:
    """A simulator that is serialised lazily, when an executor pickles it. It unpickles as a ``Packed``.

    ``round`` identifies the simulators that are run together, which a worker keeps loaded side by side.
    """

    def __init__(self, simulator: SimulatorFunction, round: str) -> None:
        self.simulator, self.round = simulator, round

    def open(self) -> Opened:
        """The original simulator, for a task that runs in the caller's process."""
        return Opened(self.simulator, [])

    def discard(self) -> None:
        """Do nothing: unlike ``Packed``, this holds the original simulator, which cannot be reloaded."""

    @cached_property
    def is_portable(self) -> bool:
        """Whether cloudpickle can serialise the simulator, so that a new process could load it.

        Pickling by name is not enough, since a new process lacks the functions of the user's script.
        """
        try:
            return bool(cloudpickle.dumps(self.simulator))
        except Exception:
            return False

    @cached_property
    def calls_foreign_code(self) -> bool:
        """Whether the simulator reaches a library through ctypes or CFFI, where no signal could interrupt it."""
        kinds = (kind for x in _hash_within_limit(self.simulator).unread for kind in type(x).__mro__)
        return any(kind.__module__.lstrip("_").startswith(("ctypes", "cffi")) for kind in kinds)

    @cached_property
    def packed(self) -> Packed:
        """The serialised form. Raises ``SimulationError`` if the simulator cannot be pickled in any way."""
        seen, versions = _hash_within_limit(self.simulator), {}
        ways: list[Callable[[SimulatorFunction], bytes]] = [
            _by_name,
            cloudpickle.dumps,
            partial(_by_value, seen.modules),
        ]
        for way in ways:
            try:
                versions[way(self.simulator)] = way is ways[-1]
            except Exception as error:
                failure = error
        if not versions:
            raise SimulationError(
                f"The simulator cannot be sent to another process ({type(failure).__name__}: {failure}). Create what "
                "it holds inside the call, or use a ThreadPoolExecutor."
            ) from failure
        digest = hashlib.sha256(b"".join([repr(sorted(seen.parts.items())).encode(), *versions])).hexdigest()
        return Packed(tuple(versions.items()), seen.parts, tuple(seen.imported), digest, self.round)

    def __reduce__(self) -> tuple:
        return Packed, tuple(self.packed)
