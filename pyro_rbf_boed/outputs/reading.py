"""Copy whatever a simulator returns into float64 readings, and note their layout."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from .._utils.labels import by_label
from .._utils.tensors import UnevenError, as_numbers
from .layout import Output, OutputLayout


class Outputs(NamedTuple):
    """Float64 readings, and their layout unless they were one real array without names."""

    values: Tensor
    layout: OutputLayout | None = None


def read_run(result: object) -> Outputs:
    """Convert one run's ``result`` to readings. Pieces of different sizes are concatenated, and never broadcast."""
    if (parts := by_label(result)) is not None:
        container = "dict" if isinstance(result, Mapping) else "table" if isinstance(result, pd.DataFrame) else "array"
        return _joined([(name, _whole(part)) for name, part in parts.items()], container, 0)
    pieces = list(_pieces(result))
    return _array(pieces[0], 0) if len(pieces) == 1 else _joined([("", piece) for piece in pieces], "tuple", 0)


def read_batch(result: object, count: int) -> Outputs:
    """The readings ``[count, ...]`` of a vectorised simulator.

    A list holds the runs. Labelled values and a tuple hold the outputs, each with a row for every run.
    """
    if (parts := by_label(result)) is not None and not isinstance(result, pd.Series):
        named = [(name, as_numbers(part)) for name, part in parts.items()]
        if short := [name for name, part in named if part.shape[:1] != (count,)]:
            raise ValueError(f"its outputs {short} need a row for each of the {count} runs, or vectorized=False")
        return _joined(named, "dict" if isinstance(result, Mapping) else "array", 1)
    if isinstance(result, tuple) and result and all(getattr(x, "shape", ())[:1] == (count,) for x in result):
        return _joined([("", as_numbers(piece)) for piece in result], "tuple", 1)
    if isinstance(result, list | tuple) and len(result) == count:
        return stack(list(map(read_run, result)))
    return _array(as_numbers(result), 1)


def stack(runs: Sequence[Outputs]) -> Outputs:
    """Stack single ``runs`` into a batch, in the layout of the first."""
    layout = runs[0].layout
    rows = [run.values[None] if layout is None else layout.arrange(run.values[None], run.layout) for run in runs]
    kept = [row for row in rows if row is not None and row.shape[1:] == runs[0].values.shape]
    if len(kept) < len(rows):
        raise UnevenError("its runs have different outputs")
    return Outputs(torch.cat(kept), layout)


def restore(values: Tensor, batch: torch.Size, layout: OutputLayout | None) -> Tensor | tuple | dict[str, Tensor]:
    """Readings ``[N, ...]`` as a dict, a tuple or an array of the ``batch`` shape, as their simulator returned them."""
    if layout is not None and layout.container in ("dict", "tuple"):
        parts = layout.split(values.reshape(*batch, -1))
        return dict(zip(layout.names, parts)) if layout.names else tuple(parts)
    values = values.reshape(batch + values.shape[1:])
    return torch.complex(*values.unbind(-1)) if layout is not None and not layout.names else values


def as_readings(x: Tensor) -> Tensor:
    """Split a complex ``x`` into real and imaginary parts ``[..., 2]``, both NaN if either is. A real one is kept."""
    return torch.view_as_real(x.resolve_conj()).masked_fill(x.isnan()[..., None], torch.nan) if x.is_complex() else x


def _pieces(result: object) -> Iterator[Tensor]:
    """Yield ``result`` as one tensor; or, if it is ragged, each of its rectangular pieces in order."""
    try:
        yield as_numbers(result)
    except UnevenError:
        for item in result:  # type: ignore[attr-defined]
            yield from _pieces(item)


def _whole(part: object) -> Tensor:
    """One named output as a tensor. A ragged one is flattened and concatenated."""
    pieces = list(_pieces(part))
    return pieces[0] if len(pieces) == 1 else torch.cat([piece.flatten() for piece in pieces])


def _array(x: Tensor, lead: int) -> Outputs:
    """An unnamed array ``x``, whose first ``lead`` dimensions are the batch, copied as readings."""
    layout = OutputLayout((Output("", tuple(x.shape[lead:]), True),), "array") if x.is_complex() else None
    return Outputs(as_readings(x).clone(), layout)  # a solver may write its next result into the same memory


def _joined(parts: list[tuple[str, Tensor]], container: str, lead: int) -> Outputs:
    """Join ``parts`` whose first ``lead`` dimensions are the batch. A labelled array keeps its shape."""
    if not parts:
        raise ValueError("it returned no outputs")
    outputs = tuple(Output(name, tuple(x.shape[lead:]), x.is_complex()) for name, x in parts)
    is_even, batch = len({x[1:] for x in outputs}) == 1, parts[0][1].shape[:lead]
    layout = OutputLayout(
        outputs, "array" if container == "table" and any(x.is_complex for x in outputs) else container
    )
    values = layout.join([as_readings(x).reshape(*batch, -1) for _, x in parts])
    if layout.container == "table":
        values = values.view(-1, len(outputs))
    elif layout.container == "array" and is_even and not outputs[0].is_complex:
        values = values.view(*batch, len(outputs), *outputs[0].shape)
    return Outputs(values, layout)
