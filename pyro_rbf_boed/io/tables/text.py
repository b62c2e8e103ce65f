"""Decode text files and xlsx workbooks, and split them into rows of cells."""

import codecs
import csv
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...errors import FormatError
from ..files import check_size

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_UNIT_SUFFIX = re.compile(r"\s+([(\[][^)\]]*[)\]])")
_SPACES = [x for x in range(128) if chr(x).isspace()]
_CHUNK = 2**17  # characters


class Rows(NamedTuple):
    """Consecutive rows, as one flat list of ``cells`` and the rows' ``lengths``.

    A list for each row would take longer to make than to parse.
    """

    cells: list[str]
    lengths: NDArray

    @classmethod
    def of(cls, rows: list[list[str]]) -> "Rows":
        """Flatten a list of rows, each a list of cells."""
        return cls(list(chain.from_iterable(rows)), np.array(list(map(len, rows)), dtype=int))


Chunks: TypeAlias = list[Callable[[], Rows]]
"""A sheet as functions that each split one block of rows on demand.

As strings, all the cells at once would take 20 times the file's size.
"""


def read_text(path: str | os.PathLike) -> str:
    """A text file in UTF-8, UTF-16, UTF-32 or a Western code page, with every kind of line end as ``\\n``."""
    check_size(path)
    data = Path(path).read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # The one letter that matters here, µ, is byte B5 on Windows and on old Macs, and E6 in DOS.
        text = re.sub(r"æ(?=[ms]\b)", "µ", data.decode("cp1252", errors="replace"))
    if "\0" in text:
        raise FormatError(f"{path} is not a text file.")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return re.sub(r"\r+\n?", "\n", text) if "\r\r" in text else text.replace("\r\n", "\n").replace("\r", "\n")


def _delimiter(text: str) -> str | None:
    lines = (found[0] for found in re.finditer(r".+", text))
    body = [line.strip() for line in islice((line for line in lines if re.search(r"\d", line)), 200)]
    spaced_decimals = any(re.search(r"\d,\d+ +[-+]?\d", line) for line in body[len(body) // 2 :])
    choices = "\t;|" if spaced_decimals else "\t;|,"
    return next((x for x in choices if sum(x in line for line in body) > len(body) / 2), None)


def _split(text: str, delimiter: str | None, path: Path) -> Rows:
    letters = np.frombuffer(f"{text}\n".encode("utf-32-le", "surrogatepass"), np.uint32)
    ends = letters == ord("\n")
    if delimiter is None:
        if not text.isascii() or any(mark in text for mark in "#%(["):
            bare = (x.lstrip("#% ") if re.match(r"[#%] *\D", x) else x for x in text.split("\n"))
            return Rows.of([_UNIT_SUFFIX.sub(r"\1", line).split() for line in bare])
        gaps = np.isin(letters, _SPACES)
        return Rows(text.split(), np.diff((~gaps & np.roll(gaps, 1)).cumsum()[ends], prepend=0))
    breaks = ends | (letters == ord(delimiter))
    if '"' in text and ('""' in text or ((letters == ord('"')).cumsum()[breaks] % 2).any()):
        try:  # line by line, so that a stray quotation mark cannot swallow those below it
            reader = partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
            rows = list(reader(lines := text.split("\n")))
            return Rows.of(rows if len(rows) == len(lines) else [next(reader([line]), []) for line in lines])
        except csv.Error as error:
            raise FormatError(f"{path} is not a table: {error}.") from error
    cells = text.replace('"', "").replace("\n", delimiter).split(delimiter)
    return Rows(cells, np.diff(np.flatnonzero(ends[breaks]), prepend=-1))


def _text_chunks(path: Path) -> Chunks:
    text = read_text(path)
    if hint := re.match(r'"?sep=(.)"?[^\S\n]*$', text, re.MULTILINE):
        text = text[hint.end() :]
    delimiter, ends = hint[1] if hint else _delimiter(text), [-1]
    while ends[-1] < len(text):
        ends.append(end if (end := text.find("\n", ends[-1] + _CHUNK)) >= 0 else len(text))
    return [lambda a=a, b=b: _split(text[a + 1 : b], delimiter, path) for a, b in pairwise(ends)]  # type: ignore[misc]


def _sheets(path: Path) -> Iterator[list[list[str]]]:
    import openpyxl  # slow to import, and most files are not workbooks

    try:
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(item.file_size for item in archive.infolist()))
        with path.open("rb") as file:
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs state them wrongly
                yield [["" if x is None else str(x) for x in row] for row in sheet.iter_rows(values_only=True)]
    except (FormatError, MemoryError):
        raise
    except Exception as error:  # a damaged file fails in any number of ways
        raise FormatError(f"{path} is not an xlsx workbook, or is corrupt ({error}).") from error


def read_sheets(path: Path) -> list[Chunks]:
    """Read each sheet of an xlsx workbook, or a delimited text file as a single sheet."""
    check_size(path)
    with path.open("rb") as file:
        is_workbook = file.read(4) == b"PK\x03\x04"
    return [[partial(Rows.of, rows)] for rows in _sheets(path)] if is_workbook else [_text_chunks(path)]
