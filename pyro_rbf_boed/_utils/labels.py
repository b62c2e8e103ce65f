"""Values that carry labels, and the matching of those labels."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import groupby
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_Value = TypeVar("_Value")


def by_label(value: object) -> dict[str, object] | None:
    """The parts of a labelled ``value``, in order; None if it has no labels.

    That is the items of a mapping, the entries of a Series, the columns of a DataFrame, or the fields of a named tuple
    or a structured array. A pandas axis counts only if it holds distinct strings: numbers there are positions or times.
    """
    if isinstance(value, Mapping):
        return {str(name): part for name, part in value.items()}
    if isinstance(value, pd.Series | pd.DataFrame):
        names = list(value.keys())
        is_named = names and all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
        return dict(value.items()) if is_named else None
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value))
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}
    return None


def check_labels(what: str, given: Collection[str], wanted: Collection[str], partial: bool = False) -> None:
    """Raise a ``ValueError`` that names each label that is unknown or, unless ``partial``, missing."""
    missing, faults = [name for name in wanted if name not in given], []
    for name in (name for name in given if name not in wanted):
        close = difflib.get_close_matches(name, missing, 1)
        faults.append(f"has an unknown label {name!r}" + (f" (is it {close[0]!r}?)" if close else ""))
    if missing and not partial:
        faults.append(f"lacks {', '.join(map(repr, missing))}")
    if faults:
        raise ValueError(f"{what} {' and '.join(faults)}. The labels are {list(wanted)}.")


def side_by_side(*groups: Mapping[str, object], priority: Iterable[int] = ()) -> dict[str, object]:
    """Join ``groups`` of columns into one row, in order, without losing any column to another of its name.

    The groups whose indices are in ``priority`` have first claim to their names, and then the others in order. A
    column whose name is taken gets trailing underscores.
    """
    names: dict[tuple[int, str], str] = {}
    taken: set[str] = set()
    for index in dict.fromkeys([*priority, *range(len(groups))]):
        for name in groups[index]:
            unique = name
            while unique in taken or (unique != name and any(unique in group for group in groups)):
                unique += "_"
            taken.add(names.setdefault((index, name), unique))
    return {names[index, name]: value for index, group in enumerate(groups) for name, value in group.items()}


def numbered_runs(labels: Sequence[str]) -> list[tuple[str, list[int]]]:
    """Group neighbouring ``labels`` such as ``c_1, c_2`` or ``c[0], c[1]`` under their stem, sorted by number.

    Returns each stem with its labels' indices. A label that stands alone keeps its whole name.
    """
    matches, found = [re.fullmatch(r"(.+)(?:_(\d+)|\[(\d+)\])", label) for label in labels], []
    for stem, run in groupby(range(len(labels)), lambda i: match[1] if (match := matches[i]) else labels[i]):
        at = sorted(run, key=lambda i: int(match[2] or match[3]) if (match := matches[i]) else -1)
        found.append((stem if at[1:] else labels[at[0]], at))
    return found


def element_name(name: str, index: Sequence[int]) -> str:
    """The name of one element of the array ``name``, such as ``T[2]``. For ``T[2]`` and ``[0]``, it is ``T[0,2]``."""
    stem, inner = _split_index(name)
    return f"{stem}[{','.join(map(str, (*index, *inner)))}]"


def _split_index(name: str) -> tuple[str, tuple[int, ...]]:
    match = re.fullmatch(r"(.+)\[(\d+(?:,\d+)*)\]", str(name))
    return (match[1], tuple(map(int, match[2].split(",")))) if match else (name, ())


@lru_cache(maxsize=64)
def arrays_among(names: tuple[str, ...]) -> dict[str, NDArray[np.int64]]:
    """Group ``names`` such as ``T[0], T[1]`` into arrays, each given as the positions of its elements in ``names``.

    Any other name stands for itself, with a position of no dimensions. So do elements that leave gaps in their array.

    >>> arrays_among(("dose", "T[0]", "T[1]"))
    {'dose': array(0), 'T': array([1, 2])}
    """
    stems: dict[str, dict[tuple[int, ...], int]] = {}
    for position, (stem, index) in enumerate(map(_split_index, names)):
        stems.setdefault(stem, {})[index] = position
    found = {}
    for stem, positions in stems.items():
        shape = [max(axis) + 1 for axis in zip(*positions)]
        if np.prod(shape) == len(positions) and sorted(positions) == list(np.ndindex(*shape)):
            found[stem] = np.array([positions[index] for index in sorted(positions)]).reshape(shape)
        else:
            found |= {names[position]: np.array(position) for position in positions.values()}
    return found


def as_object_array(value: object) -> NDArray:
    """``value`` as an array of Python objects, so that numbers and the options of a choice both keep their types."""
    return np.array(value.tolist() if hasattr(value, "tolist") else value, object)


def by_element(what: str, given: Mapping[str, _Value], names: Collection[str]) -> dict[str, _Value]:
    """Expand each value in ``given`` for a whole array, such as ``T``, to its elements ``T[0], T[1]`` in ``names``.

    Values broadcast to the array's shape, and other entries are kept. ``what`` begins the message of a shape error.
    """
    names, found = tuple(names), {}
    for name, value in given.items():
        if (positions := arrays_among(names).get(name)) is None or not positions.ndim:
            found[name] = value
            continue
        values = as_object_array(value)
        if values.ndim and values.shape != positions.shape[-values.ndim :]:
            raise ValueError(f"{what} of {name} must have the shape {[*positions.shape]}, not {[*values.shape]}.")
        found |= {names[i]: x for i, x in zip(positions.flat, np.broadcast_to(values, positions.shape).flat)}
    return found
