"""Fingerprints of simulators: hashes of their code, data and files, with caveats for what cannot be hashed."""

import hashlib
import os
import stat
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from .hashing import PartHasher
from .identity import explicit_identity, innermost
from .parts import TooLarge

Parts: TypeAlias = Mapping[str, str]
"""A hash for each path within a simulator, such as ``simulator/globals/TABLE``."""

_FILE = "file "
_MOST_OBJECTS = 2_000_000
_LARGEST_FILE = 2**30  # to read; a larger one is known by its size and date


class Fingerprint(NamedTuple):
    """A simulator's hashes by path. Equal ``parts`` mean equal results, unless ``caveats`` give reasons why not."""

    parts: Parts
    caveats: list[str]

    @classmethod
    def of(cls, seen: PartHasher) -> "Fingerprint":
        """Build a fingerprint from a finished hasher, adding a hash and a caveat for each file that a string names."""
        files = dict(_files(seen.texts))
        return cls(seen.parts | files, seen.caveats + [f"names the {name}" for name in files])


def look(simulator: object, remembers: bool = False) -> PartHasher:
    """Hash all of ``simulator``, with the user's explicit ``identity``, if any, in place of the user's function."""
    label = explicit_identity(own := innermost(simulator))
    try:
        labels = {} if label is None else {id(own): label}
        return PartHasher(_MOST_OBJECTS, None, labels, remembers).run("simulator", simulator)
    except TooLarge:
        raise ValueError(
            "The simulator reaches too many objects to tell whether it has changed. Give it an attribute such as "
            "simulator.identity = 'my model, version 1', and change that whenever you change it."
        ) from None


def fingerprint(simulator: object) -> Fingerprint:
    """Fingerprint a simulator's code, data, named files and all that they refer to; or its explicit identity."""
    return Fingerprint.of(look(simulator))


def differences(first: Parts, second: Parts, ignoring: Collection[str] = ()) -> list[str]:
    """The paths at which two fingerprints differ, other than those in ``ignoring``.

    A list item that only one of them has is left out, since the list's own hash covers its length.
    """
    found = []
    for path in sorted(first.keys() | second.keys()):
        if first.get(path) == second.get(path) or path in ignoring:
            continue
        if (path in first and path in second) or not any(map(str.isdigit, path.split("/")[1:])):
            found.append(path)
    return found


def _files(texts: Collection[str]) -> Iterator[tuple[str, str]]:
    for text in sorted(x for x in texts if len(x) < 1024 and ("." in x or "/" in x) and os.path.isfile(x)):
        if content := file_content(text):
            yield _FILE + text, content


def file_content(path: str | os.PathLike) -> str:
    """A hash of the contents of the file at ``path``; empty if it is not a regular file that can be read."""
    try:
        status = os.stat(path)
        is_file = stat.S_ISREG(status.st_mode)
        return (
            _content(os.path.abspath(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns) if is_file else ""
        )
    except (OSError, ValueError):
        return ""


@lru_cache(256)
def _content(path: str, size: int, modified: int, _changed: int) -> str:
    """A hash of a file's contents, or its size and date if it is too large. The times invalidate the cache."""
    if not 0 < size <= _LARGEST_FILE:
        return f"{size} bytes, {modified if size else ''}"
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]
