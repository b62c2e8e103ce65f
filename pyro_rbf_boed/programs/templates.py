"""Fields such as ``${rate}`` in an argument or an input file: finding them, and filling them in."""

import os
import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from ..simulation.external import Shapes, Value

_FIELD = re.compile(r"\$(\$?)\{([^{}$\n]+)\}")
_ELEMENT = re.compile(r"(.*?)\[(\d+(?:, ?\d+)*)\]")
_OF_THE_ENVIRONMENT = re.compile(
    r"HOME|PATH|PWD|OLDPWD|USER|SHELL|TMPDIR|HOSTNAME|RANDOM|PPID|UID|IFS|LINENO|SECONDS|(BASH|FOAM|WM|SLURM|PBS|OMP|LD)_?\w*"
)


def _split(field: str, known: Collection[str]) -> tuple[str, tuple[int, ...] | None]:
    """Split a field such as ``x[2]`` into its name and index. A plain or ``known`` name has the index None."""
    if field not in known and (match := _ELEMENT.fullmatch(field)):
        return match[1], tuple(map(int, match[2].split(",")))
    return field, None


def _is_its_own(name: str, text: str) -> bool:
    """Whether ``${name}`` is a variable of the script or the dictionary ``text``, or of the environment."""
    if not name.isidentifier() or name in os.environ or _OF_THE_ENVIRONMENT.fullmatch(name):
        return True
    # A line sets it as in `name=1`, `export name=1`, `for name in`, `read name`, or OpenFOAM's `name 1;`. A line that
    # also has the field, as `name=${name}` does, is waiting for our value; a loop's body, after `; do`, is exempt.
    sets = rf"(^|[;&|(]|\b(export|local|readonly))\s*{name}=|\b(for|read(\s+-\w+)*(\s+\w+)*)\s+{name}\b|^\s*{name}\s.*;"
    return any(re.search(sets, line) and f"${{{name}}}" not in line.partition("; do")[0] for line in text.splitlines())


def fields_of(
    text: str, shapes: Shapes, where: str, environment: Collection[str]
) -> Iterator[tuple[str, tuple[int, ...] | None]]:
    """Yield the name and any index of each field in ``text`` that is among ``shapes``.

    Raises ``ValueError``, naming ``where``, for any other, unless it is the text's own variable or in ``environment``.
    """
    for match in (x for x in _FIELD.finditer(text) if not x[1]):
        name, index = _split(match[2], shapes)
        if name in shapes:
            shape = shapes[name]
            if (
                index is not None
                and shape is not None
                and (len(index) != len(shape) or any(map(int.__ge__, index, shape)))
            ):
                raise ValueError(f"{where} has the field {match[0]}, but {name} has the shape {list(shape)}.")
            yield name, index
        elif (formatted := re.fullmatch(r"(\w+):\d*\.?\d*[defg]", name)) and formatted[1] in shapes:
            raise ValueError(f"{where} has the field {match[0]}. A field takes no format: write ${{{formatted[1]}}}.")
        elif name not in environment and not _is_its_own(name, text):
            hint = " A seed needs random=True." * (name == "seed")
            raise ValueError(
                f"{where} has the field {match[0]}, which is none of {list(shapes)}.{hint} To leave it as it is, write "
                f"${match[0]}."
            )


def fill(text: str, values: Mapping[str, Value]) -> str:
    """``text`` with each field replaced by its value, in one pass, so that a value is never read as a field."""

    def filled(match: re.Match[str]) -> str:
        name, index = _split(match[2], values)
        if match[1] or name not in values:
            return match[0][len(match[1]) :]
        return _written(values[name] if index is None else np.asarray(values[name])[index])

    return _FIELD.sub(filled, text)


def _written(value: object) -> str:
    """A number with the 17 digits that give it back exactly; an array's elements with spaces between; or else text."""
    if isinstance(value, np.ndarray):
        return " ".join(map(_written, value.ravel().tolist()))
    return f"{value:.17g}" if isinstance(value, float | np.floating) else str(value)
