"""Classify the cells of a sheet, and parse the numeric ones."""

import math
import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...errors import FormatError
from .text import Chunks, Rows

BLANK, MISSING, NUMBER, WORD, REMARK = range(5)
"""The kinds of cell. A remark is a word that starts as a comment does."""

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "—", "#num!", "#div/0!", "#value!"}
_WITH_COMMA = re.compile(r"^ *[-+]?\d*,\d+(e[-+]?\d+)? *$", re.IGNORECASE | re.MULTILINE)


@lru_cache(4096)
def clean(cell: str) -> str:
    """Normalise a cell's Unicode, and strip zero-width spaces and surrounding whitespace and quotation marks."""
    text = unicodedata.normalize("NFKC", cell)
    return text.replace("\u200b", "").replace("−", "-").strip().strip("'\"").strip()


class Grid:
    """The parsed cells of one sheet, with rows numbered from 0.

    A row's pattern is the sequence of its cells' kinds. Rows that share a pattern are classified together: ``patterns``
    lists the distinct ones, and ``pattern_of`` gives each row's index into that list.
    """

    def __init__(self, chunks: Chunks, path: Path) -> None:
        self.chunks, self.has_commas = chunks, False
        self._patterns: dict[bytes, int] = {}
        self._values: list[NDArray] = []
        self._words: dict[str, tuple[float, int]] = {}
        self._last: tuple[int, list[str], list[int]] = -1, [], []
        found = [self._read(chunk()) for chunk in chunks]
        self._starts = np.cumsum([0, *map(len, found)])
        self.patterns = list(self._patterns)
        """The kind of each cell of a row, a byte each."""
        self.pattern_of = np.concatenate(found)
        if self.has_commas:
            self._check_points(path)

    def _read(self, rows: Rows) -> NDArray:
        (cells, lengths), known = rows, self._patterns
        values, kinds = np.empty(len(cells)), np.empty(len(cells), np.uint8)
        # Where the rows are alike, one column of words leaves the others on the fast path.
        is_even = len(lengths) > 8 and 0 < lengths.min() == lengths.max() < len(lengths)
        width = lengths[0] if is_even else 1
        for i in range(width):
            values[i::width], kinds[i::width] = self._convert(cells[i::width])
        self._values.append(values)
        if is_even:
            distinct, which = np.unique(kinds.view(f"V{width}"), return_inverse=True)
            return np.array([known.setdefault(x.tobytes(), len(known)) for x in distinct], np.int32)[which]
        marks, ends = kinds.tobytes(), pairwise([0, *lengths.cumsum().tolist()])
        return np.array([known.setdefault(marks[a:b], len(known)) for a, b in ends], np.int32)

    def _convert(self, cells: list[str]) -> tuple[NDArray, NDArray]:
        numbers: list[float] = []
        others: dict[int, tuple[float, int]] = {}
        joined = "\n".join(cells)
        if commas := "," in joined and joined.count("\n") == len(cells) - 1 and bool(_WITH_COMMA.search(joined)):
            self.has_commas = True
        # To Python, 1_000 is a number.
        plain = iter(joined.replace(",", ".").replace("_", "!").split("\n") if commas else cells)
        plain = (x.replace("_", "!") for x in plain) if "_" in joined and not commas else plain
        while len(numbers) < len(cells) and len(others) <= 32 + len(numbers) / 2:
            try:
                numbers += map(float, plain)
            except ValueError:  # the list keeps those before it, and the next round takes those after
                others[len(numbers)] = self._one(cells[len(numbers)])
                numbers.append(math.nan)
        values = np.array(numbers)
        kinds = np.where(np.isnan(values), MISSING, NUMBER)
        for i, (value, kind) in others.items():
            values[i], kinds[i] = value, kind
        index, distinct = pd.factorize(np.array(cells[len(numbers) :], dtype=object))
        rest = np.array(list(map(self._one, distinct))).reshape(-1, 2)[index]
        return np.append(values, rest[:, 0]), np.append(kinds, rest[:, 1])

    def _one(self, cell: str) -> tuple[float, int]:
        if cell in self._words:
            return self._words[cell]
        if len(self._words) > 4096:
            self._words.clear()
        text = clean(cell)
        self.has_commas |= (comma := bool(_WITH_COMMA.match(text)))
        try:
            value = math.nan if text.lower() in _MISSING else float(text.replace(",", ".") if comma else text)
            kind = WORD if "_" in text else NUMBER if value == value else MISSING if text else BLANK
        except ValueError:
            kind = REMARK if text.startswith(("#", "%", "//")) else WORD
        self._words[cell] = found = value if kind == NUMBER else math.nan, kind
        return found

    def _check_points(self, path: Path) -> None:
        for chunk in self.chunks:
            for cell in (clean(cell) for cell in chunk().cells if "." in cell):
                if re.fullmatch(r"[-+]?\d*\.\d+", cell):
                    raise FormatError(
                        f"{path} has numbers with a comma and numbers with a point, such as {cell}, so the comma "
                        "could mark decimals or thousands. Save it with one decimal mark and no thousands separators."
                    )

    def row(self, index: int) -> list[str]:
        """The cleaned text of the cells in row ``index``."""
        if (which := int(self._starts.searchsorted(index, "right")) - 1) != self._last[0]:
            cells, lengths = self.chunks[which]()
            self._last = which, cells, [0, *lengths.cumsum().tolist()]
        (_, cells, starts), at = self._last, index - self._starts[which]
        return list(map(clean, cells[starts[at] : starts[at + 1]]))

    def _parts(self, chosen: NDArray) -> Iterator[NDArray]:
        return (chosen[a:b] for a, b in pairwise(self._starts))

    def columns(self, indices: list[int], chosen: NDArray) -> dict[int, list[str]]:
        """The cleaned text of the columns ``indices``, in the rows that the mask ``chosen`` selects."""
        found: dict[int, list[str]] = {i: [] for i in indices}
        for chunk, mask in zip(self.chunks if indices else (), self._parts(chosen)):
            cells, lengths = chunk()
            padded, starts = np.array([*cells, ""], dtype=object), lengths.cumsum() - lengths
            for i, column in found.items():
                column += map(clean, padded[np.where(i < lengths, starts + i, -1)[mask]])
        return found

    def take(self, chosen: NDArray, width: int) -> NDArray:
        """The values ``[rows, width]`` of the rows that the mask ``chosen`` selects.

        Call it only once: the grid frees its values as it goes, to save memory.
        """
        out, sizes, done = np.empty((int(chosen.sum()), width)), np.array(list(map(len, self.patterns))), 0
        for mask, patterns in zip(self._parts(chosen), self._parts(self.pattern_of)):
            values, lengths = np.append(self._values.pop(0), np.nan), sizes[patterns]
            cells = (lengths.cumsum() - lengths)[mask, None] + np.arange(width)
            out[done : done + len(cells)] = values[np.where(np.arange(width) < lengths[mask, None], cells, -1)]
            done += len(cells)
        return out
