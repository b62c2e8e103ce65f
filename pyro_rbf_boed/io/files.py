"""Atomic writes, CSV and ``.npz`` files, and checks of a file's size and format version."""

import csv
import io
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from .._utils.memory import check_memory
from .._utils.tensors import Params
from ..errors import FormatError
from . import strict_json

TABLE_VERSION = 1
MAX_FILE_BYTES = 100 * 2**20
"""The limit that ``check_size`` sets on a data file's size, both on disk and decompressed."""


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[io.BufferedWriter]:
    """Write atomically: yield a temporary binary file, which replaces ``path`` only if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def as_text(cell: object) -> object:
    """Prefix an apostrophe to text that a spreadsheet would run as a formula. Other cells are unchanged."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]", cell) else cell


def write_table(table: pd.DataFrame, path: str | os.PathLike) -> None:
    """Write a CSV file at full precision, with a ``format_version`` column last."""
    text = table.rename(columns=as_text).map(as_text)
    text.insert(len(text.columns), "format_version", TABLE_VERSION)  # which refuses to overwrite a column
    with replacing(path) as file:
        file.write(text.to_csv(index=False, quoting=csv.QUOTE_MINIMAL).encode())


def check_size(path: str | os.PathLike, size: int | None = None) -> None:
    """Raise ``FormatError`` if the file at ``path``, or its unpacked ``size`` in bytes, exceeds ``MAX_FILE_BYTES``."""
    size = Path(path).stat().st_size if size is None else size
    if size > MAX_FILE_BYTES:
        raise FormatError(f"{path} holds {size / 2**20:,.0f} MiB, over the limit of {MAX_FILE_BYTES // 2**20} MiB.")


def check_version(path: str | os.PathLike, version: object, newest: int) -> None:
    """Refuse a format version that this release does not know."""
    if isinstance(version, bool) or not isinstance(version, int | float) or version not in range(1, newest + 1):
        raise FormatError(
            f"{path} has format version {version!r}, and this release reads up to {newest}. If the file is "
            "newer, upgrade pyro-rbf-boed."
        )


def check_header(path: str | os.PathLike, header: object, kind: str, newest: int) -> None:
    """Refuse a header that is not ``{"format": kind, "format_version": ...}``."""
    if not isinstance(header, Mapping) or header.get("format") != kind:
        raise FormatError(f"{path} is not a {kind} file.")
    check_version(path, header.get("format_version"), newest)


def write_arrays(
    path: str | os.PathLike, kind: str, version: int, header: Mapping[str, object], arrays: Params
) -> None:
    """Write an ``.npz`` file with a JSON header."""
    content: dict = {name: x.cpu().numpy() for name, x in arrays.items()}
    text = strict_json.dumps({"format": kind, "format_version": version, **header})
    with replacing(path) as file:
        np.savez_compressed(file, header=text, **content)


@contextmanager
def reading_arrays(path: str | os.PathLike, kind: str, newest: int) -> Iterator[tuple[dict, Params]]:
    """Yield the header and the arrays of a file from ``write_arrays``, after checking its kind and version.

    Errors in reading, or in the caller's block, become a ``FormatError``, except for a lack of memory and a file that
    cannot be opened.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            check_memory(f"Loading {path}", sum(item.file_size for item in archive.infolist()) / 8)
        with np.load(path, allow_pickle=False) as file:
            header = strict_json.loads(str(file["header"]))
            check_header(path, header, kind, newest)
            arrays = {name: torch.from_numpy(file[name]) for name in file.files if name != "header"}
        yield header, arrays
    except (FormatError, MemoryError, FileNotFoundError, IsADirectoryError, PermissionError):
        raise
    except Exception as error:  # a damaged file fails in any number of ways
        raise FormatError(f"{path} is not a saved {kind.split()[-1]}, or is corrupt ({error}).") from error
