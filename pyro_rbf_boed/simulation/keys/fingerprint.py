"""What can be seen of a simulator, and what cannot."""

import hashlib
import os
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from .hashing import PartHasher
from .identity import explicit_identity, innermost
from .parts import TooLarge

Parts: TypeAlias = Mapping[str, str]
"""A hash for each path."""

_FILE = "file "
_MOST_OBJECTS = 2_000_000
_LARGEST_FILE = 2**30  # to read; a larger one is known by its size and date


class Fingerprint(NamedTuple):
    """Equal ``parts`` mean equal results, unless there are ``caveats``."""

    parts: Parts
    caveats: list[str]

    @classmethod
    def of(cls, seen: PartHasher) -> "Fingerprint":
        """With the contents of any file that was named."""
        files = dict(_files(seen.texts))
        return cls(seen.parts | files, seen.caveats + [f"names the {name}" for name in files])


def look(simulator: object) -> PartHasher:
    """At all of it, unless the user gave it an identity to stand for it."""
    label = explicit_identity(own := innermost(simulator))
    try:
        return PartHasher(_MOST_OBJECTS, labels={} if label is None else {id(own): label}).run("simulator", simulator)
    except TooLarge:
        raise ValueError(
            "The simulator reaches too many objects to tell whether it has changed. Give it an attribute such as "
            "simulator.identity = 'my model, version 1', and change that whenever you change it."
        ) from None


def fingerprint(simulator: object) -> Fingerprint:
    """Its code, its data, the files that it names, and all that those refer to; or its explicit identity."""
    return Fingerprint.of(look(simulator))


def differences(first: Parts, second: Parts, ignoring: Collection[str] = (), files: bool = True) -> list[str]:
    """The paths at which two differ. The items that only one list has are left to the list's own part."""
    found = []
    for path in sorted(first.keys() | second.keys()):
        if first.get(path) == second.get(path) or path in ignoring or (path.startswith(_FILE) and not files):
            continue
        if (path in first and path in second) or not any(map(str.isdigit, path.split("/")[1:])):
            found.append(path)
    return found


def _files(texts: Collection[str]) -> Iterator[tuple[str, str]]:
    for text in sorted(x for x in texts if len(x) < 1024 and ("." in x or "/" in x) and os.path.isfile(x)):
        try:
            status = os.stat(text)
            yield _FILE + text, _content(os.path.abspath(text), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        except OSError:  # then the simulator cannot read it either
            continue


@lru_cache(256)
def _content(path: str, size: int, modified: int, _changed: int) -> str:
    if not 0 < size <= _LARGEST_FILE:
        return f"{size} bytes, {modified if size else ''}"
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]
