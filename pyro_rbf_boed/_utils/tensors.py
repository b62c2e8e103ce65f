"""Small tensor helpers that every layer uses."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


class Array(Protocol):
    """A NumPy array, a pandas column, or anything else that NumPy can read."""

    def __array__(self) -> NDArray: ...


Params: TypeAlias = dict[str, Tensor]
"""Parameter values by name, each ``[..., *event]``."""
Numbers: TypeAlias = Tensor | Array | float | Sequence["Numbers"]
"""A number, an array, a tensor, or nested lists of them."""
Rows: TypeAlias = Tensor | slice
"""Indices or a mask along the first axis."""
Shape: TypeAlias = Sequence[int]


def as_float64(value: Numbers) -> Tensor:
    """A float64 tensor from a number, list, array or tensor. Gradients and device are kept."""
    if isinstance(value, Tensor):
        return value.to(torch.float64)
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor | list | tuple) for item in value):
        return torch.stack(torch.broadcast_tensors(*map(as_float64, value)))
    return torch.from_numpy(np.array(value, dtype=np.float64))


def as_integers_or_float64(value: Numbers) -> Tensor:
    """Convert to a tensor as ``as_float64`` does, but keep integer and boolean dtypes."""
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor | list | tuple) for item in value):
        return torch.stack(torch.broadcast_tensors(*map(as_integers_or_float64, value)))
    tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    return tensor.double() if tensor.is_floating_point() else tensor


def broadcast_shapes(*shapes: Shape) -> torch.Size:
    """As ``torch.broadcast_shapes``, which is ten times slower and imports SymPy on its first call."""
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
