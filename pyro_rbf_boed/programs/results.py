"""Read what a program wrote, in the usual forms: numbers, a table, JSON, or lines of ``name = value``."""

import json
import re
from collections.abc import Mapping, Sequence
from itertools import dropwhile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._utils.tensors import Labelled
from ..io.tables import read_tables

# Fortran writes 1.0D+00, and 0.1-100 once the exponent has three digits.
_NUMBER = r"[-+]?(?:\d*\.\d+[-+]\d{3}|(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|(?i:nan|inf(?:inity)?))"
# Fortran fills a field that overflows with stars, and a spreadsheet's errors are such as #N/A and #DIV/0!.
_MISSING = r"\*+|NA|#?N/A|#[A-Z/0]+[!?]"
_IS_NUMBER, _IS_CELL = re.compile(_NUMBER).fullmatch, re.compile(f"{_NUMBER}|{_MISSING}").fullmatch
_SEPARATOR = re.compile(r"[\s,;]+")
_IS_DECORATION = re.compile(rf"\s*((?!{_MISSING})#.*|[-=_][-=_\s]{{3,}}|\*{{30,}}\s*)?").fullmatch
_NAME = r"([^\W\d][^=:]*?)[ \t]*"
_ASSIGNED = re.compile(
    rf"{_NAME}(?:=[ \t]*(?:[-+]?\.?\d|(?:{_NUMBER}|{_MISSING})(?!\S))|:[ \t]*(?:{_NUMBER}|{_MISSING})\s*$)"
)
_ASSIGNMENT = re.compile(
    rf"{_NAME}(?:=[ \t]*({_NUMBER}|{_MISSING})(?:[ \t]+[^=\d][^=]*)?|:[ \t]*({_NUMBER}|{_MISSING}))\s*"
)


def read_outputs(path: Path, columns: Sequence[str | int]) -> Labelled:
    """The outputs in the file at ``path``: by name if it names them. Raises ``ValueError`` if it holds none.

    ``columns`` are the names, or the positions from 0, of those to keep; by default all.
    """
    text = path.read_text("utf-8-sig", "replace")
    if re.match(r"\s*(\{|\[\s*([-\d\[{\]]|NaN|null))", text):
        return _selected(_from_json(json.loads(text)), columns)
    if not (lines := _lines(text)):
        raise ValueError("it is empty")
    rows = list(map(_SEPARATOR.split, lines))
    numeric = [index for index, row in enumerate(rows) if all(map(_IS_CELL, row))]
    assigned = {x[1] for x in map(_ASSIGNED.match, lines) if x}
    if assigned and (not numeric or (columns and assigned >= {*columns})):
        return _selected(_from_assignments(lines, columns), columns)
    is_block = numeric and len(numeric) == numeric[-1] + 1 - numeric[0]
    # A line that begins with a number and is not all numbers is a broken row, and no title.
    if numeric and (broken := [line for line, row in zip(lines, rows[: numeric[0]]) if _IS_NUMBER(row[0])]):
        raise ValueError(f"the row {broken[0]!r:.80} is not all numbers")
    if is_block and sum(bool(_IS_CELL(row[0]) or not row[0]) for row in rows) == len(numeric):
        above, block = rows[: numeric[0]], slice(numeric[0], numeric[-1] + 1)
        values = _from_numbers(lines[block], rows[block], bool(columns))
        if values.ndim == 2 and (names := _header(above, values.shape[1], columns)):
            return _selected(dict(zip(names, map(_squeezed, values.T))), columns)
        if not (above and values.ndim == 2 and re.search(r"[,;\t]", lines[numeric[0] - 1])):
            return _selected(values, columns)
    return _selected(_from_table(path, columns), columns)


def _lines(text: str) -> list[str]:
    """The lines of ``text``, without blanks, remarks, rules, or the headings that a later page repeats."""
    first, *others = (
        [x.rstrip(" \t,;").lstrip() for x in page.splitlines() if not _IS_DECORATION(x)] for page in text.split("\f")
    )
    headings = {x for x in first if not _IS_CELL(_SEPARATOR.split(x)[0])}
    return first + [x for page in others for x in dropwhile(headings.__contains__, page)]


def _header(above: Sequence[Sequence[str]], width: int, columns: Sequence[str | int]) -> list[str]:
    """The names of a block's ``width`` columns, from the rows ``above`` it; empty if they give none.

    The header is the last of those rows. It is the one before if the last holds units, or if only the one before has
    some name among the wanted ``columns``.
    """
    rows = [[x.strip('"') for x in row] for row in above[-2:]]
    if len(rows) == 2 and (all(x[:1] in "([-" for x in rows[1]) or {*columns} & {*rows[0]} - {*rows[1]}):
        rows.pop()
    is_header = rows and len({*rows[-1]}) == len(rows[-1]) == width and not any(map(_IS_NUMBER, rows[-1]))
    return rows[-1] if is_header else []


def _number(token: str) -> float:
    """The value of a ``_NUMBER``; or NaN for a ``_MISSING`` one."""
    if re.fullmatch(_MISSING, token):
        return np.nan
    return float(re.sub(r"(?<=\d)([-+])", r"e\1", token.lower().replace("d", "e")))


def _from_assignments(lines: Sequence[str], columns: Sequence[str | int]) -> dict[str, float]:
    """The last value of each name. Raises ``ValueError`` if one that is wanted is not a plain number."""
    values: list[tuple[str, float]] = []
    for line, begun in ((x, match) for x in lines if (match := _ASSIGNED.match(x))):
        if match := _ASSIGNMENT.fullmatch(line):
            values.append((match[1], _number(match[2] or match[3])))
        elif begun[1] in columns or (not columns and line.count("=") == 1):
            raise ValueError(f"{line!r:.80} does not give one plain number. Leave it out with columns=, or give read=")
    if len(found := dict(values)) < len(values) and not columns:
        raise ValueError("it gives some name twice. To take the last value of some names, give them as columns=")
    if not found:
        raise ValueError("it has no line of numbers, and none of name = value")
    return found


def _from_numbers(lines: Sequence[str], rows: Sequence[Sequence[str]], needs_columns: bool) -> NDArray:
    """Parse ``rows`` of cells as a matrix if they are equally long, and otherwise as one flat vector."""
    if any(re.search(r"[,;][ \t]*[,;]|\d,\d.*;|;.*\d,\d", line) for line in lines):
        raise ValueError("it has an empty cell, or decimal commas")
    numbers = [list(map(_number, row)) for row in rows]
    if len({*map(len, numbers)}) == 1:
        return np.array(numbers)
    if needs_columns or any("\t\t" in line for line in lines):
        raise ValueError("its rows are not equally long")
    return np.array([x for row in numbers for x in row])


def _from_table(path: Path, columns: Sequence[str | int]) -> dict[str, object]:
    """Read named columns with ``read_tables``. Columns of words only are left out unless ``columns`` is given."""
    table = read_tables(path)[0]
    if all(name.isdigit() for name in table.names):
        raise ValueError("it mixes words and numbers under no header, so give read= a function")
    found: dict[str, object] = {}
    for index, (name, values) in enumerate(zip(table.names, table.values.T)):
        if index not in table.labels:
            found |= {} if name.isdigit() and np.isnan(values).all() else {name: _squeezed(values)}
        elif columns or any(map(_IS_NUMBER, table.labels[index])):
            found[name] = [_number(x) if _IS_NUMBER(x) else x for x in table.labels[index]]
    return found


def _squeezed(values: NDArray) -> NDArray | float:
    return values.item() if values.size == 1 else values


def _from_json(content: object) -> NDArray | dict:
    if isinstance(content, list) and content and all(isinstance(x, dict) for x in content):
        content = {name: [x.get(name) for x in content] for name in content[0]}
    if isinstance(content, dict):  # text, such as a status, is no output
        return {name: x for name, x in content.items() if not isinstance(x, str) or _IS_NUMBER(x)}
    return np.array(content, dtype=float)


def _selected(outputs: NDArray | Mapping, columns: Sequence[str | int]) -> Labelled:
    if isinstance(outputs, Mapping):
        names = list(outputs)
        if missing := [
            x for x in columns if x not in (names if isinstance(x, str) else range(-len(names), len(names)))
        ]:
            raise ValueError(f"it has {names}, and not {missing}")
        chosen = (x if isinstance(x, str) else names[x] for x in columns or names)
        return {name: np.array(outputs[name], dtype=float) for name in chosen}
    if any(isinstance(x, str) or not -outputs.shape[-1] <= x < outputs.shape[-1] for x in columns):
        raise ValueError(f"it has {outputs.shape[-1]} columns without names, and not {list(columns)}")
    outputs = outputs[..., np.array(columns, dtype=int)] if columns else outputs
    return outputs.ravel() if 1 in outputs.shape else outputs
