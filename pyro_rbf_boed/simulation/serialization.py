"""Carry a simulator to another process, so that it computes there what it would here.

Pickle sends a function as its name, and the worker's function of that name may have other code or other globals.
So the worker compares, and turns to a whole copy if its own differs. These bytes pass only from a process to its
own workers: none is ever read from a file.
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
    """A simulator in the worker, and the paths at which it ``differs`` from the caller's."""

    simulator: SimulatorFunction
    differs: list[str]
    reserve: "Opened | None" = None
    """The worker's own, in case the caller's needs something that only an initializer sets."""


def _look(simulator: SimulatorFunction) -> PartHasher:
    for depth in (None, 8, 6, 4, 2):
        with suppress(TooLarge):
            return PartHasher(_MOST_OBJECTS, depth).run("simulator", simulator)
    return PartHasher(0)


class _ByName(cloudpickle.Pickler):
    def reducer_override(self, obj: object) -> object:
        return NotImplemented


def _by_name(simulator: SimulatorFunction) -> bytes:
    _ByName(stream := io.BytesIO()).dump(simulator)
    return stream.getvalue()


def _by_value(modules: Collection[str], simulator: SimulatorFunction) -> bytes:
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
    """What arrives."""

    versions: tuple[tuple[bytes, bool], ...]
    """Pickles from the lightest to the fullest, and whether each holds all the user's code."""
    parts: Parts
    imported: tuple[str, ...]
    """Modules that the simulator imports as it runs, which no copy can bring along."""
    digest: str
    round: str

    def open(self) -> Opened:
        """Once for each thread, so that what a simulator builds on its first run lasts."""
        known: dict[str, tuple[str, Opened]] = vars(_OPENED).setdefault("known", {})
        if self.digest in known:
            opened = known[self.digest][1]
        else:  # loading may alter classes that earlier copies share
            _OPENED.known = known = {digest: x for digest, x in known.items() if x[0] == self.round}
            opened = self._load()
        known[self.digest] = self.round, opened
        return opened

    def discard(self) -> None:
        """Its copy is stuck."""
        vars(_OPENED).get("known", {}).pop(self.digest, None)

    def _load(self) -> Opened:
        found: list[Opened] = []
        for data, is_whole in self.versions:
            try:
                simulator = cloudpickle.loads(data)
            except Exception as error:
                failure = error
                continue
            paths = [] if is_whole and not self.imported else differences(self.parts, _look(simulator).parts)
            if is_whole:
                paths = [path for path in paths if path.startswith(tuple(f"module {x}/" for x in self.imported))]
            found.append(Opened(simulator, paths, found[0] if found else None))
            if not paths:
                break
        if not found:
            raise SimulationError(f"A worker could not load the simulator ({type(failure).__name__}: {failure}).")
        return found[-1]


class SerializedSimulator:
    """A simulator that is packed only if an executor pickles it. Those of one ``round`` are run together."""

    def __init__(self, simulator: SimulatorFunction, round: str) -> None:
        self.simulator, self.round = simulator, round

    def open(self) -> Opened:
        """In the caller's own process."""
        return Opened(self.simulator, [])

    def discard(self) -> None:
        """There is no other copy to turn to."""

    @cached_property
    def packed(self) -> Packed:
        """Raises ``SimulationError`` if it cannot be."""
        seen, versions = _look(self.simulator), {}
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
