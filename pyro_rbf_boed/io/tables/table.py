"""Find the table among a sheet's titles and notes."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._utils.memory import check_memory
from ...errors import FormatError
from .grid import MISSING, NUMBER, REMARK, WORD, Grid
from .text import read_sheets

_NOTES = 50


class Table(NamedTuple):
    """Columns of numbers, NaN where a cell is missing. Without a header, the names are ``"1"``, ``"2"``, …"""

    names: list[str]
    values: NDArray  # [rows, columns]
    labels: dict[int, list[str]]
    """The cells of the columns that hold text, by column."""
    lines: NDArray
    """The line number in the file of each row, from 1."""
    notes: str = ""
    """The text of up to 50 lines above the first row of numbers."""


def read_tables(path: str | os.PathLike) -> list[Table]:
    """The table in a delimited text file, or one for each sheet of an xlsx workbook that has numbers."""
    path = Path(path)
    tables = [table for sheet in read_sheets(path) if (table := _parse(Grid(sheet, path), path)) is not None]
    if not tables:
        raise FormatError(f"{path} holds no table of numbers.")
    return tables


def _padded(row: list, width: int, filler: object) -> list:
    return (row + [filler] * width)[:width]


def _names(header: list[list[str]], width: int) -> list[str]:
    """The column names, from the last header row, or from the last two if the last gives the units."""
    names = _padded(header[-1] if header else [], width, "")
    if len(header) > 1 and _are_units(names):
        above = _padded(header[-2], width, "")
        names = [f"{name} ({unit.strip('()[]')})" if unit.strip("()[]-") else name for name, unit in zip(above, names)]
    return [name.lstrip("#% ") or str(i + 1) for i, name in enumerate(names)]


def _are_units(cells: list[str]) -> bool:
    """Whether a row under the names gives their units."""
    return all(
        re.fullmatch(r"[(\[].*[)\]]|([mnuμ]?([sm]|secs?)|seconds?|px|pixels?|microns?|-)?", cell) for cell in cells
    )


def _columns_of(patterns: list[bytes], *kinds: int) -> list[int]:
    """For each row pattern, the set of columns whose cells are of the given ``kinds``.

    A set is an integer whose bit 8·i is 1 if column i is a member, so that ``&`` intersects sets.
    """
    marks = bytes(kind in kinds for kind in range(256))
    return [int.from_bytes(pattern.translate(marks), "little") for pattern in patterns]


def _members(columns: int) -> Iterator[int]:
    """Yield the indices in a set of ``columns`` from ``_columns_of``, in increasing order."""
    return (i for i, mark in enumerate(columns.to_bytes(_span(columns), "little")) if mark)


def _span(columns: int) -> int:
    """One more than the highest index in a set of ``columns`` from ``_columns_of``; 0 if it is empty."""
    return (columns.bit_length() + 7) // 8


def _parse(grid: Grid, path: Path) -> Table | None:
    """Extract a sheet's table, or None if it has no numbers. Titles and notes may surround the table.

    The data rows are those with numbers, and no words, in the most common set of numeric columns.
    """
    patterns, of = grid.patterns, grid.pattern_of
    uncommented = [b"" if x[:1] == bytes([REMARK]) else x for x in patterns]
    figures, texts = _columns_of(uncommented, NUMBER), _columns_of(uncommented, WORD, REMARK)
    counts: Counter[int] = Counter()
    for columns, count in zip(figures, np.bincount(of, minlength=len(patterns)).tolist()):
        counts[columns] += count * bool(columns)
    if not any(counts.values()):
        return None
    typical = counts.most_common(1)[0][0]
    has_words = np.array([bool(x & typical) for x in texts])
    is_data = np.array([bool(x & typical) for x in figures]) & ~has_words
    data = np.flatnonzero(chosen := is_data[of])
    filled = zip(patterns, _columns_of(patterns, MISSING, NUMBER, WORD, REMARK))
    least = max(1, typical.bit_count() - 1)
    is_full = np.array([len(x) >= _span(typical) and (columns & typical).bit_count() >= least for x, columns in filled])
    header = np.flatnonzero(is_full[of[: data[0]]])[-2:].tolist()
    names = [grid.row(row) for row in header]

    for row in np.flatnonzero(has_words[of]).tolist():
        numbers = figures[of[row]] & typical
        is_first = bool(numbers & typical & -typical)
        among = data[0] < row < data[-1] and [grid.row(row)] != names[-1:]
        on_top = row in header[1:] and (is_first or (numbers and texts[of[header[0]]] & typical == typical))
        if among or on_top or (is_first and row > data[-1]):  # skipping it would lose a row in silence
            word = grid.row(row)[next(_members(texts[of[row]] & typical))]
            raise FormatError(f"{path}, line {row + 1}: {word!r} is not a number. Correct it, or leave it empty.")

    kept = np.flatnonzero(is_data).tolist()
    width = max(len(patterns[i]) if figures[i] == typical else _span(figures[i]) for i in kept)
    check_memory(f"The {len(data):,} rows and {width:,} columns of {path}", len(data) * width, "Split the file.")
    worded = {i for columns in {texts[i] for i in kept} for i in _members(columns) if i < width}
    notes = "\n".join(" ".join(grid.row(row)) for row in range(max(data[0] - _NOTES, 0), data[0]))
    return Table(_names(names, width), grid.take(chosen, width), grid.columns(sorted(worded), chosen), data + 1, notes)
