"""Columns of a table whose cells hold a number and its unit, such as ``0.21 mm``."""

import re

import numpy as np

from ...io.tables import Table
from .units import LENGTH_UNITS, TIME_UNITS, normal_unit, split_unit

_CELL = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d_]*)")
_EMPTY = ("", "nan", "na", "n/a", "-")


def with_units_read(table: Table, source: str) -> Table:
    """Convert to numbers each text column of ``table`` in which most cells hold a number and a unit.

    The values take the first unit in the column, which its name then states. A cell without a unit has the header's, or
    else that first unit. Raises ``ValueError``, with the line of ``source``, for a cell that cannot be converted.
    """
    names, values, labels = list(table.names), table.values, dict(table.labels)
    for column, cells in table.labels.items():
        matches = {row: _CELL.fullmatch(x.strip()) for row, x in enumerate(cells) if x.strip().lower() not in _EMPTY}
        units = [unit for match in matches.values() if match and (unit := normal_unit(match[2]))]
        if 2 * len(units) <= len(matches):
            continue
        name, stated = split_unit(names[column])
        family = next((x for x in (LENGTH_UNITS, TIME_UNITS) if units[0] in x), {units[0]: 1.0})
        values = values.copy()
        values[:, column] = np.nan
        commas = {row: match[1] for row, match in matches.items() if match and "," in match[1]}
        if 0 < len(commas) < len(matches) and all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", x) for x in commas.values()):
            raise ValueError(refusal(table, source, min(commas), column, "clear: its comma may part thousands"))
        for row, match in matches.items():
            if not match or (unit := normal_unit(match[2]) if match[2] else stated or units[0]) not in family:
                raise ValueError(refusal(table, source, row, column, f"a number in {units[0]}"))
            values[row, column] = float(match[1].replace(",", ".")) * family[unit] / family[units[0]]
        names[column] = names[column] if stated == units[0] else f"{name} ({units[0]})"
        del labels[column]
    return table._replace(names=names, values=values, labels=labels)


def refusal(table: Table, source: str, row: int | None, column: int, wanted: str = "a number") -> str:
    """The error message for a cell of text that is not ``wanted``, with its line in the file ``source``.

    If ``row`` is None, the cell is the first in ``column`` that is neither empty nor a number.
    """
    cells = table.labels[column]
    if row is None:
        texts = (
            i for i, x in enumerate(cells) if x.strip().lower() not in _EMPTY and np.isnan(table.values[i, column])
        )
        row = next(texts, 0)
    return f"{source}, line {table.lines[row]}: {cells[row]!r} under {table.names[column]!r} is not {wanted}."


def is_nearly_numeric(cells: list[str]) -> bool:
    """Whether most of a text column's ``cells`` begin with a number of several digits, and few are alike."""
    return sum(bool(re.match(r"\s*[-+~<>]?\d*[.,]?\d\d", x)) for x in set(cells)) > len(cells) / 3
