"""Expand paths into the data files that they hold, and give each file a distinct name."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".mat")


class Source(NamedTuple):
    """A file that may hold records."""

    path: Path
    prefix: str
    """The parent folders needed to tell this file from others of the same name, such as ``"day1/"``."""
    was_named: bool
    """Whether the user named this file, rather than a folder that holds it."""


def list_sources(paths: Sequence[str | os.PathLike]) -> tuple[list[Source], list[str]]:
    """List the data files that ``paths`` name or hold, each once, and the names of the folders' other entries."""
    files: dict[Path, tuple[Path, bool]] = {}  # a shot read twice would count twice
    others = []
    for path in map(Path, paths):
        if not path.exists():
            raise FileNotFoundError(f"There is no file or folder {path}.")
        if not path.is_dir():
            files[path.resolve()] = path, True
            continue
        entries = [x for x in sorted(path.iterdir()) if not x.name.lower().startswith((".", "~$", "readme"))]
        found = [x for x in entries if x.suffix.lower() in SUFFIXES and x.is_file()]
        if not found:
            raise ValueError(f"The folder {path} has no file that ends in {', '.join(SUFFIXES)}.")
        files |= {x.resolve(): (x, False) for x in found if x.resolve() not in files}
        others += [x.name + "/" * x.is_dir() for x in entries if x not in found]
    places = [Path(os.path.abspath(path)).parts for path, _ in files.values()]
    depths = [1] * len(places)
    for depth in range(1, max(map(len, places), default=0)):
        counts = Counter(parts[-depth:] for parts in places)
        depths = [depth + 1 if counts[parts[-depth:]] > 1 else x for parts, x in zip(places, depths)]
    prefixes = ("".join(f"{x}/" for x in parts[-depth:-1]) for parts, depth in zip(places, depths))
    return [Source(path, prefix, was_named) for (path, was_named), prefix in zip(files.values(), prefixes)], others
