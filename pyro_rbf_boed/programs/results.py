"""Read what a program wrote, in the usual forms: numbers, a table, JSON, or lines of ``name = value``."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._utils.tensors import Labelled
from ..io.tables import read_tables

_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|(?i:nan|inf(?:inity)?))"
_SEPARATOR = re.compile(r"[\s,;]+")
_ASSIGNMENT = re.compile(rf"^[ \t]*([^\W\d][^\s=:]*)[ \t]*[=:][ \t]*({_NUMBER})[ \t\r]*$", re.M)
_IS_NUMBER = re.compile(_NUMBER).fullmatch


def read_outputs(path: Path, columns: Sequence[str | int]) -> Labelled:
    """The outputs in the file at ``path``: by name if it names them. Raises ``ValueError`` if it holds none.

    ``columns`` are the names, or the positions from 0, of those to keep; by default all.
    """
    text = path.read_text("utf-8-sig", "replace")
    if text.lstrip()[:1] in ("{", "["):
        return _selected(_from_json(json.loads(text)), columns)
    lines = (line.strip(" \t,;") for line in text.splitlines())
    rows = [_SEPARATOR.split(line) for line in lines if line and not line.startswith("#")]
    if not rows:
        raise ValueError("it is empty")
    is_numbers = [all(map(_IS_NUMBER, row)) for row in rows]
    if re.search(r"\d[ \t]*[,;][ \t]*[,;]", text):
        raise ValueError("it has an empty cell")
    if all(is_numbers) and not any(isinstance(x, str) for x in columns):
        numbers = [list(map(_number, row)) for row in rows]
        is_matrix = len({*map(len, numbers)}) == 1
        return _selected(np.array(numbers if is_matrix else [x for row in numbers for x in row]), columns)
    if not any(is_numbers) and (pairs := _ASSIGNMENT.findall(text)):
        if len(found := {name: _number(x) for name, x in pairs}) < len(pairs) and not columns:
            raise ValueError("it gives some name twice, so say which to keep with columns=")
        return _selected(found, columns)
    table = read_tables(path)[0]
    kept = [i for i in range(len(table.names)) if i not in table.labels]
    if all(name.isdigit() for name in table.names):
        return _selected(table.values[:, kept], columns)
    return _selected({table.names[i]: _squeezed(table.values[:, i]) for i in kept}, columns)


def _number(token: str) -> float:
    return float(token.lower().replace("d", "e"))  # Fortran writes 1.0D+00


def _squeezed(values: NDArray) -> NDArray | float:
    return values.item() if values.size == 1 else values


def _from_json(content: object) -> NDArray | dict:
    if isinstance(content, list) and content and all(isinstance(x, dict) for x in content):
        content = {name: [x.get(name) for x in content] for name in content[0]}
    if isinstance(content, dict):  # text, such as a status, is no output
        return {name: x for name, x in content.items() if not isinstance(x, str)}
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
