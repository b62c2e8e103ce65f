"""Read what a program wrote, in the usual forms: numbers, a table, JSON, or lines of ``name = value``."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._utils.tensors import Labelled
from ..io.tables import read_tables

# Fortran writes 1.0D+00, and 0.1-100 once the exponent has three digits.
_NUMBER = r"[-+]?(?:\d*\.\d+[-+]\d{3}|(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|(?i:nan|inf(?:inity)?))"
_IS_NUMBER, _SEPARATOR = re.compile(_NUMBER).fullmatch, re.compile(r"[\s,;]+")
_ASSIGNMENT = re.compile(
    rf"[ \t]*([^\W\d][^=:]*?)[ \t]*(?:=[ \t]*({_NUMBER}|\*+)(?:[ \t]+[^=\d][^=]*)?|:[ \t]*({_NUMBER}|\*+))\s*"
)


def read_outputs(path: Path, columns: Sequence[str | int]) -> Labelled:
    """The outputs in the file at ``path``: by name if it names them. Raises ``ValueError`` if it holds none.

    ``columns`` are the names, or the positions from 0, of those to keep; by default all.
    """
    text = path.read_text("utf-8-sig", "replace")
    if re.match(r"\s*(\{|\[\s*([-\d\[{\]]|NaN|null))", text):
        return _selected(_from_json(json.loads(text)), columns)
    if not (
        lines := [line.rstrip(" \t,;").lstrip() for line in text.splitlines() if line.strip()[:1] not in ("", "#")]
    ):
        raise ValueError("it is empty")
    rows = list(map(_SEPARATOR.split, lines))
    numeric = [index for index, row in enumerate(rows) if all(map(_IS_NUMBER, row))]
    if not numeric and (pairs := [x for x in map(_ASSIGNMENT.fullmatch, lines) if x]):
        return _selected(_from_assignments(pairs, columns), columns)
    is_block = numeric and len(numeric) == numeric[-1] + 1 - numeric[0]
    # A line that begins with a number and is not all numbers is a broken row, and no title.
    if numeric and (broken := [line for line, row in zip(lines, rows[: numeric[0]]) if _IS_NUMBER(row[0])]):
        raise ValueError(f"the row {broken[0]!r:.80} is not all numbers")
    if is_block and sum(bool(_IS_NUMBER(row[0]) or not row[0]) for row in rows) == len(numeric):
        above, block = rows[numeric[0] - 1] if numeric[0] else [], slice(numeric[0], numeric[-1] + 1)
        values = _from_numbers(lines[block], rows[block], bool(columns))
        if values.ndim == 2 and len({*above}) == len(above) == values.shape[1] and not any(map(_IS_NUMBER, above)):
            return _selected(dict(zip((x.strip('"') for x in above), map(_squeezed, values.T))), columns)
        if not (above and values.ndim == 2 and re.search(r"[,;\t]", lines[numeric[0] - 1])):
            return _selected(values, columns)
    return _selected(_from_table(path, columns), columns)


def _number(token: str) -> float:
    """The value of a ``_NUMBER``; or NaN for the stars with which Fortran fills a field that overflows."""
    return np.nan if "*" in token else float(re.sub(r"(?<=\d)([-+])", r"e\1", token.lower().replace("d", "e")))


def _from_assignments(matches: Sequence[re.Match[str]], columns: Sequence[str | int]) -> dict[str, float]:
    found = {x[1]: _number(x[2] or x[3]) for x in matches}
    if len(found) < len(matches) and not columns:
        raise ValueError("it gives some name twice. To take the last value of some names, give them as columns=")
    return found


def _from_numbers(lines: Sequence[str], rows: Sequence[Sequence[str]], needs_columns: bool) -> NDArray:
    """A matrix, if the ``rows`` are equally long; or else all their numbers in turn."""
    if any(re.search(r"[,;][ \t]*[,;]|\d,\d.*;|;.*\d,\d", line) for line in lines):
        raise ValueError("it has an empty cell, or decimal commas")
    numbers = [list(map(_number, row)) for row in rows]
    if len({*map(len, numbers)}) == 1:
        return np.array(numbers)
    if needs_columns or any("\t\t" in line for line in lines):
        raise ValueError("its rows are not equally long")
    return np.array([x for row in numbers for x in row])


def _from_table(path: Path, columns: Sequence[str | int]) -> dict[str, object]:
    """The columns of a table whose header or cells need the general reader. Those of words are left out by default."""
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
