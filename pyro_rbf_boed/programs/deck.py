"""A program's input deck: the files that each run's folder gets, filled in or as they are."""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import NamedTuple, TypeAlias

from ..simulation.external import Value
from .templates import fill

Files: TypeAlias = Mapping[str, str | os.PathLike] | Sequence[str | os.PathLike]
"""The source of each file or folder, by its name in a run's folder; or just the sources, which keep their names."""

_LARGEST_TEMPLATE = 2**24  # bytes


class Entry(NamedTuple):
    """A file or a folder of a deck: its ``name`` in a run's folder, its ``source``, and whether it may have fields."""

    name: PurePath
    source: Path
    is_filled: bool

    def template(self) -> str | None:
        """The file's text if it may hold fields, or None if it is to be copied as it is.

        Bytes that are not UTF-8 are kept as surrogates, so any encoding that extends ASCII is written back unchanged.
        """
        if not self.is_filled or not self.source.is_file() or self.source.stat().st_size > _LARGEST_TEMPLATE:
            return None
        content = self.source.read_bytes()
        return content.decode("utf-8", "surrogateescape") if b"${" in content and b"\0" not in content else None


class Deck:
    """A program's input files: ``files`` whose fields are filled in, and ``copied`` ones that are left as they are.

    The sources are read afresh for each run, so an edit takes effect at once.
    """

    def __init__(self, files: Files, copied: Files) -> None:
        self.roots = [*_entries(files, True), *_entries(copied, False)]
        if len({x.name for x in self.roots}) < len(self.roots):
            raise ValueError(f"Two of the files {[str(x.name) for x in self.roots]} have one name.")

    def __iter__(self) -> Iterator[Entry]:
        """Every file and folder, each folder before its contents."""
        for root in self.roots:
            if not root.source.exists():
                raise FileNotFoundError(f"There is no {root.source}, from which to make {root.name} for a run.")
            yield root
            for folder, folders, names in os.walk(root.source, followlinks=True):
                folders.sort()
                for path in (Path(folder, name) for name in (*folders, *sorted(names))):
                    yield Entry(root.name / path.relative_to(root.source), path, root.is_filled)

    def write(self, folder: Path, values: Mapping[str, Value]) -> None:
        """Write the deck into ``folder``. Files keep their permissions, and are copies that a run may change."""
        for entry in self:
            if entry.source.is_dir():
                (folder / entry.name).mkdir(parents=True, exist_ok=True)
                continue
            (target := folder / entry.name).parent.mkdir(parents=True, exist_ok=True)
            if (text := entry.template()) is None:
                shutil.copyfile(entry.source, target)
            else:
                target.write_bytes(fill(text, values).encode("utf-8", "surrogateescape"))
            target.chmod(entry.source.stat().st_mode | 0o600)


def inside(name: str | os.PathLike) -> PurePath:
    """``name`` as a path within a run's folder. Raises ``ValueError`` if it leads out of that."""
    if (path := PurePath(name)).anchor or ".." in path.parts:
        raise ValueError(f"{str(name)!r} must be a name within a run's folder.")
    return path


def _entries(files: Files, is_filled: bool) -> Iterator[Entry]:
    sources = [files] if isinstance(files, str | os.PathLike) else files
    named = sources.items() if isinstance(sources, Mapping) else ((Path(x).absolute().name, x) for x in sources)
    for name, source in named:
        if "\n" in str(source) or not os.path.exists(source):
            raise FileNotFoundError(f"There is no file {str(source)!r:.80}, from which to make {name} for a run.")
        yield Entry(inside(name), Path(source).absolute(), is_filled)
