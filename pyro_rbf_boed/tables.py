"""Read numeric tables as people and spreadsheets save them."""

import codecs
import csv
import math
import os
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .errors import FormatError
from .files import check_size

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "—", "#num!", "#div/0!", "#value!"}
_UNIT_SUFFIX = re.compile(r"\s+([(\[][^)\]]*[)\]])")


class Table(NamedTuple):
    """Columns of numbers, NaN where a cell is missing. Without a header, the names are ``"1"``, ``"2"``, …"""

    names: list[str]
    values: NDArray  # [rows, columns]
    labels: dict[int, list[str]]
    """The cells of the columns that hold text, by column."""
    lines: list[int]
    """Where in the file each row is."""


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
    return re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _clean(cell: object) -> str:
    text = unicodedata.normalize("NFKC", "" if cell is None else str(cell))
    return text.replace("\u200b", "").replace("−", "-").strip().strip("'\"").strip()


def _number(cell: str, comma: bool) -> float | None:
    """The cell's value, NaN if it marks a missing one, or None if it is text."""
    if cell.lower() in _MISSING:
        return math.nan
    try:
        return None if "_" in cell else float(cell.replace(",", ".") if comma else cell)
    except ValueError:
        return None


def _split(lines: list[str], path: Path) -> list[list[str]]:
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        return [[], *csv.reader(lines[1:], delimiter=hint[1])]
    body = [line.strip() for line in lines if re.search(r"\d", line)][:200]
    for delimiter in "\t;|,":
        spaced_decimals = delimiter == "," and any(
            re.search(r"\d,\d+ +[-+]?\d", line) for line in body[len(body) // 2 :]
        )
        if sum(delimiter in line for line in body) > len(body) / 2 and not spaced_decimals:
            try:
                return [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in lines]
            except csv.Error as error:
                raise FormatError(f"{path} is not a table: {error}.") from error
    return [
        _UNIT_SUFFIX.sub(r"\1", line.lstrip("#% ") if re.match(r"[#%] *\D", line) else line).split() for line in lines
    ]


def _sheets(path: Path) -> list[list[list[object]]]:
    import openpyxl  # slow to import, and most files are not workbooks

    try:
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(item.file_size for item in archive.infolist()))
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            return [[list(row) for row in sheet.iter_rows(values_only=True)] for sheet in book.worksheets]
    except (zipfile.BadZipFile, KeyError, SyntaxError) as error:
        raise FormatError(f"{path} is not an xlsx workbook ({error}).") from error


def read_tables(path: str | os.PathLike) -> list[Table]:
    """The table in a delimited text file, or one for each sheet of an xlsx workbook that has numbers."""
    path = Path(path)
    check_size(path)
    with path.open("rb") as file:
        is_workbook = file.read(4) == b"PK\x03\x04"
    grids = _sheets(path) if is_workbook else [_split(read_text(path).split("\n"), path)]
    tables = [table for grid in grids if (table := _parse(grid, path)) is not None]
    if not tables:
        raise FormatError(f"{path} holds no table of numbers.")
    return tables


def _uses_decimal_comma(cells: list[str], path: Path) -> bool:
    comma = any(re.fullmatch(r"[-+]?\d*,\d+(e[-+]?\d+)?", cell, re.I) for cell in cells)
    if comma and (dotted := next((cell for cell in cells if re.fullmatch(r"[-+]?\d*\.\d+", cell)), None)):
        raise FormatError(
            f"{path} has numbers with a comma and numbers with a point, such as {dotted}, so the comma could "
            "mark decimals or thousands. Save it with one decimal mark and no thousands separators."
        )
    return comma


def _padded(row: list, width: int, filler: object) -> list:
    return (row + [filler] * width)[:width]


def _names(header: list[list[str]], width: int) -> list[str]:
    """From the last row above the numbers, or the last two if one gives the units."""
    names = _padded(header[-1] if header else [], width, "")
    if len(header) > 1 and _are_units(names):
        above = _padded(header[-2], width, "")
        names = [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in zip(above, names)]
    return [name.lstrip("#% ") or str(i + 1) for i, name in enumerate(names)]


def _parse(grid: Sequence[Sequence[object]], path: Path) -> Table | None:
    """The numbers are the rows that look like the most common row. Titles and notes may surround them."""
    rows = {line: cells for line, row in enumerate(grid, 1) if any(cells := [_clean(cell) for cell in row])}
    comma = _uses_decimal_comma([cell for row in rows.values() for cell in row], path)
    numbers = {line: [_number(cell, comma) for cell in row] for line, row in rows.items()}
    # The columns in which each row, unless it is a comment, has a number.
    figures = {
        line: frozenset(i for i, x in enumerate(numbers[line]) if x is not None and not math.isnan(x))
        for line, row in rows.items()
        if not (row[0].startswith(("#", "%", "//")) and numbers[line][0] is None)
    }
    patterns = Counter(filter(None, figures.values()))
    if not patterns:
        return None
    typical = patterns.most_common(1)[0][0]
    words = {
        line: [rows[line][i] for i, x in enumerate(numbers[line]) if x is None and i in typical] for line in figures
    }
    data = [line for line in figures if figures[line] & typical and not words[line]]
    header = [
        line
        for line, row in rows.items()
        if line < data[0] and len(row) > max(typical) and sum(bool(row[i]) for i in typical) >= max(1, len(typical) - 1)
    ]
    for line in (line for line in figures if words[line]):
        among = data[0] < line < data[-1] and not (header and rows[line] == rows[header[-1]])
        at_an_end = min(typical) in figures[line] and (line > data[-1] or line in header[1:][-1:])
        if among or at_an_end:  # skipping it would lose a row in silence
            raise FormatError(
                f"{path}, line {line}: {words[line][0]!r} is not a number. Correct it, or leave it empty."
            )

    width = max(len(rows[line]) if figures[line] == typical else max(figures[line]) + 1 for line in data)
    parsed = [_padded(numbers[line], width, math.nan) for line in data]
    texts = {i for row in parsed for i, x in enumerate(row) if x is None}
    labels = {i: [_padded(rows[line], width, "")[i] for line in data] for i in texts}
    return Table(_names([rows[line] for line in header], width), np.array(parsed, dtype=float), labels, data)


def _are_units(cells: list[str]) -> bool:
    """Whether a row under the names gives their units."""
    return all(re.fullmatch(r"[(\[].*[)\]]|([mnuμ]?[sm]|px|pixels?|microns?|-)?", cell) for cell in cells)
