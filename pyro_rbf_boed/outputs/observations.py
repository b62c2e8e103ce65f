"""Measured values, in the forms that a simulator may return, as rows of readings."""

from collections.abc import Mapping

import torch
from torch import Tensor

from .._utils.labels import by_label, check_labels, numbered_runs
from .._utils.tensors import UnevenError, as_numbers, as_rows
from .layout import KnownOutputs, OutputLayout
from .reading import as_readings, read_run, stack


def has_labels(given: object) -> bool:
    """Whether ``given`` is labelled, or is a list of labelled records."""
    return by_label(given[0] if type(given) in (list, tuple) and given else given) is not None  # type: ignore[index]


def is_ambiguous(given: object, batched: bool) -> bool:
    """Whether reading ``given`` needs the names or the shape of the outputs, as a matrix at a single design does."""
    try:
        return has_labels(given) or (not batched and as_numbers(given).dim() > 1)
    except ValueError:
        return False


def read_observations(given: object, known: KnownOutputs, count: int | None) -> Tensor:
    """The readings ``[K, T]`` of the observations at ``count`` designs; or with None, of any number at one design.

    Labels are matched to the ``known`` outputs. If those have no names, a Series or a DataFrame is read in order.
    """
    if has_labels(given) and type(given) in (list, tuple):
        return torch.cat([read_observations(record, known, 1) for record in given])  # type: ignore[attr-defined]
    layouts, parts = [x for x in known.layouts.values() if x.names], by_label(given)
    if parts is not None and layouts:
        errors = []
        for layout in reversed(layouts):
            try:
                return _by_name(parts, layout, count)
            except ValueError as error:
                errors.append(error)
        raise errors[0]
    if isinstance(given, Mapping):
        raise ValueError(
            f"The observation has the labels {list(given)}, but the simulator's outputs have no names. Give its "
            "values in order, or have the simulator return a dict."
        )
    try:
        y = torch.atleast_1d(as_numbers(given))
    except UnevenError:
        return stack(list(map(read_run, [given] if count is None else given))).values  # type: ignore[call-overload]
    if count is None:  # the last dimensions are one observation if they are a run's, and otherwise only the last is
        shape = as_readings(y).shape
        dims = max((len(x) - y.is_complex() for x in known.shapes if shape[-len(x) :] == x), default=1)
        y = y.reshape(-1, *y.shape[-max(dims, 1) :])
    return as_rows(as_readings(y))


def _numbers(name: str, values: object) -> Tensor:
    try:
        return as_numbers(values)
    except ValueError as error:
        remedy = "Give NaN for a missing reading, and the detection limit for a non-detect"
        raise ValueError(f"The observation of {name!r} is not an array of numbers ({error}). {remedy}.") from None


def _by_name(given: Mapping[str, object], layout: OutputLayout, count: int | None) -> Tensor:
    """The readings ``[K, T]`` of observations ``given`` by output name, in the order of ``layout``."""
    given, others = dict(given), sorted(name for name in given if name not in layout.names)
    for name, at in numbered_runs(others):  # a table with a column for each reading of an array
        if name in layout.names and name not in given:
            given[name] = torch.stack([_numbers(name, given.pop(others[i])) for i in at], -1)
    check_labels("The observation", given, layout.names)
    parts = []
    for output in layout.outputs:
        x = _numbers(output.name, given[output.name])
        if output.is_complex and not x.is_complex():
            x = x + 0j
        sizes, x = [size for size in x.shape if size > 1], as_readings(x)
        count = count or max(x.numel() // output.size, 1)
        wanted = [size for size in (count, *output.shape) if size > 1]
        if x.numel() != count * output.size or (len(sizes) > 1 and sizes != wanted):
            raise ValueError(f"The observation of {output.name!r} needs the shape {wanted}, not {sizes}.")
        parts.append(x.reshape(count, output.size))
    return layout.join(parts)
