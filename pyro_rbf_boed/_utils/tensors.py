"""Small tensor helpers that every layer uses."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor


class Array(Protocol):
    """Any object that NumPy can convert to an array, such as a NumPy array or a pandas Series or DataFrame.

    This is a protocol for type annotations, and is never constructed. It has no fields: all that it asks for is an
    ``__array__`` method.
    """

    def __array__(self) -> NDArray: ...


Params: TypeAlias = dict[str, Tensor]
"""Parameter values by name, each ``[..., *event]``."""
Numbers: TypeAlias = Tensor | Array | float | Sequence["Numbers"]
"""A number, an array, a tensor, or nested lists of them."""
Labelled: TypeAlias = Numbers | Mapping[str, object] | Sequence[object]
"""Values in order; or by name, as a dict, a Series, a DataFrame or a list of dicts. A ``Choice`` may be an option."""
Rows: TypeAlias = Tensor | slice
"""Indices or a mask along the first axis."""
Shape: TypeAlias = Sequence[int]

_SEQUENCES = Tensor, list, tuple, np.ndarray, pd.Series


class UnevenError(ValueError):
    """The items of a list or a tuple have different sizes, and so make no array."""


def as_numbers(value: object) -> Tensor:
    """A float64 or complex128 tensor from a number, list, array or tensor. Gradients and device are kept.

    A masked entry, None and pandas' NA all become NaN.
    """
    if isinstance(value, Tensor):
        return value.to(torch.complex128 if value.is_complex() else torch.float64)
    if _is_nested(value):
        return _stack(list(map(as_numbers, value)))
    array = np.asarray(value)
    if array.dtype == object:
        if array.ndim and any(map(np.ndim, array.flat)):  # such as a column whose cells are curves
            return as_numbers(array.tolist())
        array = np.array(np.where(pd.isna(array), np.nan, array).tolist())
    is_complex = array.dtype.kind == "c"
    array = array.astype(np.complex128 if is_complex else np.float64)
    if isinstance(value, np.ma.MaskedArray):
        array[np.ma.getmaskarray(value)] = complex(np.nan, np.nan) if is_complex else np.nan
    return torch.from_numpy(array)


def as_float64(value: Numbers) -> Tensor:
    """A float64 tensor from a number, list, array or tensor, by ``as_numbers``. Complex numbers are refused."""
    if (tensor := as_numbers(value)).is_complex():
        raise TypeError("Expected real numbers, not complex ones. Give the real and imaginary parts separately.")
    return tensor


def _is_nested(value: object) -> TypeGuard[list | tuple]:
    return isinstance(value, list | tuple) and any(isinstance(item, _SEQUENCES) for item in value)


def _stack(items: list[Tensor]) -> Tensor:
    """Stack ``items`` whose shapes differ at most by leading ones. Broadcasting any further would copy values."""
    shapes = {item.shape for item in items}
    longest = max(shapes, key=len)
    if any((1,) * (len(longest) - len(shape)) + shape != longest for shape in shapes):
        raise UnevenError(f"These items must have one shape, not {sorted(map(list, shapes))}.")
    return torch.stack(items if len(shapes) == 1 else [item.reshape(longest) for item in items])


def as_integers_or_float64(value: Numbers) -> Tensor:
    """Convert to a tensor as ``as_float64`` does, but keep integer and boolean dtypes."""
    if _is_nested(value):
        return _stack(list(map(as_integers_or_float64, value)))
    if isinstance(value, Tensor):
        return as_float64(value) if value.is_floating_point() or value.is_complex() else value
    is_whole = (array := np.array(value)).dtype.kind in "biu" and not np.ma.is_masked(value)
    return torch.from_numpy(array) if is_whole else as_float64(value)


def broadcast_shapes(*shapes: Shape) -> torch.Size:
    """Broadcast ``shapes``. ``torch.broadcast_shapes`` is ten times slower, and imports SymPy on its first call."""
    try:
        return torch.Size(np.broadcast_shapes(*map(tuple, shapes)))
    except ValueError as error:
        raise RuntimeError(str(error)) from None


def take(params: Mapping[str, Tensor], rows: Rows) -> Params:
    """Index the first axis of every parameter."""
    return {name: value[rows] for name, value in params.items()}


def num_rows(params: Mapping[str, Tensor]) -> int:
    """The batch size N of parameters that are each ``[N, *event]``."""
    return len(next(iter(params.values())))


def join(first: Mapping[str, Tensor], second: Mapping[str, Tensor]) -> Params:
    """Concatenate two batches of parameters."""
    return {name: torch.cat([value, second[name]]) for name, value in first.items()}


def as_rows(values: Tensor) -> Tensor:
    """Flatten all but the first axis: ``[N, ...]`` to ``[N, F]``."""
    return values.reshape(len(values), values.shape[1:].numel())


def as_matrix(params: Mapping[str, Tensor]) -> Tensor:
    """Flatten and concatenate parameters ``[N, *event]`` into one float64 matrix ``[N, P]``."""
    return torch.cat([as_rows(value).double() for value in params.values()], dim=1)


def element_names(name: str, values: Tensor) -> list[str]:
    """A label for each column of ``as_rows(values)``."""
    return [f"{name}[{i}]" for i in range(values.shape[1:].numel())] if values.dim() > 1 else [name]


def finite_rows(values: Tensor) -> Tensor:
    """A mask ``[N]`` of the rows of ``values`` [N, ...] that hold no NaN or infinity."""
    return (as_rows(values) * 0).sum(1) == 0  # several times quicker than isfinite


def all_finite(values: Tensor) -> bool:
    """Whether ``values`` hold no NaN or infinity. Their sum nearly always settles that, at a fraction of the cost."""
    return math.isfinite(values.sum().item()) or bool(values.isfinite().all())


def skew(x: Tensor) -> Tensor:
    """The absolute sample skewness ``[...]`` of ``x`` [N, ...] over its first axis."""
    return ((x - x.mean(0)) / x.std(0)).pow(3).mean(0).abs()


def check_count(name: str, value: object, least: int = 1) -> None:
    """Raise unless ``value`` is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if value not in list(choices):
        raise ValueError(f"Unknown {name} {value!r}. Choose from: {', '.join(map(str, choices))}.")


def distinct_rows(x: Tensor) -> tuple[Tensor, Tensor]:
    """Group the equal rows of ``x`` [N, P].

    Returns the index ``[U]`` in ``x`` of one row of each of the U groups, and each row's group ``[N]``.
    """
    if x.shape[1:] == (1,):  # torch compares whole rows one pair at a time, which is some twenty times slower
        distinct, group = x[:, 0].unique(return_inverse=True)
    else:
        distinct, group = x.unique(dim=0, return_inverse=True)
    return group.new_empty(len(distinct)).scatter_(0, group, torch.arange(len(group))), group
