"""Designs in the user's terms, by name and with a ``Choice`` given by its option, as the numbers that encode them."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.labels import arrays_among, as_object_array, by_label, check_labels
from .._utils.tensors import Labelled, Numbers, as_float64
from ..errors import DataWarning
from .variables import READOUT, Choice, Ranges, Row, natural, split_rows


def encode_designs(given: Labelled, variables: Ranges) -> Numbers:
    """Designs ``[..., D]`` in the order of the ``variables``. Plain numbers are returned as they are.

    Labels are matched. The values of a dict broadcast against each other, so some may be arrays.
    """
    if isinstance(given, pd.Series) and [given.name] == list(variables) and by_label(given) is None:
        given = given.to_frame()
    if (parts := by_label(given)) is not None and (variables or isinstance(given, Mapping)):
        return _by_name(parts, variables)
    if parts is not None and len(parts) > 1:
        message = f"The model does not name its design variables, so {list(parts)} are read in that order."
        warn(f"{message} Name them in bounds, or pass a plain array.", DataWarning)
    if parts is not None or not variables or _is_numbers(given):
        return cast(Numbers, given)
    return _in_order(given.to_numpy(object) if isinstance(given, pd.Series | pd.DataFrame) else given, variables)


def decode_design(design: Tensor, variables: Ranges) -> dict[str, object]:
    """One ``design`` by name, as floats, ints and options. A row of a readout is its entry of ``at``."""
    return {name: natural(x, value) for (name, x), value in zip(variables.items(), design.double().flatten().tolist())}


def name_design(design: Tensor, variables: Ranges) -> dict[str, object]:
    """One ``design`` [D] as a dict of floats, ints and options by name. A vector, or a readout's rows, is a list."""
    named, (settings, readout) = decode_design(design, variables), split_rows(variables)
    rows = [x for name, x in named.items() if name not in settings]
    values = np.fromiter(named.values(), object)
    found = {name: values[at, ...].tolist() for name, at in arrays_among(tuple(settings)).items()}
    return found | ({} if readout is None else {READOUT: rows})


def level(name: str, variable: tuple[float, float], value: object) -> float:
    """The number that encodes one ``value`` of a variable: for a ``Choice``, an option or else that number itself."""
    if isinstance(variable, Row):
        return float(variable.readout.levels[variable.readout.find(value)])
    if isinstance(variable, Choice):
        if _is_option(value, variable):
            return variable.levels[variable.options.index(value)]
        if not isinstance(value, Real) or value not in variable.levels:
            raise ValueError(
                f"Unknown option of {name}: {value!r}. Choose from: {', '.join(map(str, variable.options))}."
            )
    if not isinstance(value, Real | np.bool_):
        raise ValueError(f"The design variable {name} takes a number, not {value!r}.")
    return float(value)


def _is_option(value: object, variable: tuple[float, float]) -> bool:
    is_array = isinstance(value, Tensor | np.ndarray | pd.Series) or value is pd.NA
    return isinstance(variable, Choice) and not is_array and value in variable.options


def _is_numbers(given: object) -> bool:
    if type(given) in (list, tuple):
        return all(map(_is_numbers, cast(list, given)))
    if isinstance(given, Tensor | Real):
        return True
    return by_label(given) is None and np.asarray(given).dtype.kind in "biufc"


def _column(name: str, variable: tuple[float, float], values: object) -> Tensor:
    """The levels ``[...]`` of one variable, from one of its ``values`` or from many."""
    if _is_option(values, variable) or not (hasattr(values, "tolist") or isinstance(values, list | tuple | range)):
        return as_float64(level(name, variable, values))
    if _is_numbers(values) and not isinstance(variable, Choice):
        return as_float64(cast(Numbers, values))
    if not isinstance(items := values.tolist() if hasattr(values, "tolist") else list(cast(Iterable, values)), list):
        return as_float64(level(name, variable, items))
    return as_float64([_column(name, variable, item) for item in items])


def _with_elements(parts: Mapping[str, object], variables: Ranges) -> dict[str, object]:
    """``parts``, with the values ``[..., *shape]`` of each vector under the names of its elements."""
    names, found = tuple(variables), dict(parts)
    vectors = {name: at for name, at in arrays_among(names).items() if at.ndim and name in parts}
    given = {name: x if isinstance(x := found.pop(name), Tensor) else as_object_array(x) for name in vectors}
    for name, at in vectors.items():
        values, variable = given[name], variables[names[at.flat[0]]]
        place = variable.readout.at.dim() - 1 if isinstance(variable, Row) else 0
        # Beside whole vectors, one value may stand for all of another's, as for a setting that runs share.
        if not values.ndim and any(x.ndim for x in given.values()):
            found |= {names[i]: values.item() for i in at.flat}
            continue
        if tuple(values.shape[: values.ndim - place][-at.ndim :]) != at.shape:
            raise ValueError(f"The design's {name} must have the shape {[*at.shape]}, not {[*values.shape]}.")
        for index in np.ndindex(at.shape):
            part = values[(..., *index, *[slice(None)] * place)]
            found[names[at[index]]] = part if isinstance(part, Tensor) else part.tolist()
    return found


def _by_name(parts: Mapping[str, object], variables: Ranges) -> Tensor:
    """Encode ``parts``, the values of the variables by name, as designs ``[..., D]``. The values broadcast."""
    if not variables:
        raise ValueError(
            f"The design has the labels {list(parts)}, but the model does not name its design variables. Name them in "
            "bounds, or give the values in order."
        )
    (settings, readout), parts = split_rows(variables), _with_elements(parts, variables)
    if readout is not None and not any(name in variables and name not in settings for name in parts):
        check_labels("The design", parts, [*settings, READOUT])
        rows = torch.atleast_1d(readout.levels[readout.find(parts[READOUT])])
        if rows.shape[-1] != readout.count:
            raise ValueError(f"The design's {READOUT} must give {readout.count} rows, not {rows.shape[-1]}.")
        columns = [*(_column(name, variable, parts[name]) for name, variable in settings.items()), *rows.unbind(-1)]
    else:
        check_labels("The design", parts, variables)
        columns = [_column(name, variable, parts[name]) for name, variable in variables.items()]
    try:
        return torch.stack(torch.broadcast_tensors(*columns), -1)
    except RuntimeError:
        shapes = {name: list(x.shape) for name, x in zip(variables, columns)}
        raise ValueError(f"The design's variables have shapes that do not broadcast: {shapes}.") from None


def _in_order(given: object, variables: Ranges) -> Tensor:
    """Encode nested lists as designs ``[..., D]``. The innermost items are labelled designs, or may hold options."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    first = next(iter(variables.items()))
    if _is_option(given, first[1]) or not isinstance(given, list | tuple):
        return _column(*first, given)
    is_nested = by_label(given[0]) is not None or isinstance(given[0], list | tuple | np.ndarray)
    if is_nested and not _is_option(given[0], first[1]):
        return as_float64([as_float64(encode_designs(item, variables)) for item in given])
    if len(variables) == 1:
        return _column(*first, given)
    if len(given) != len(variables):
        raise ValueError(f"A design is {list(variables)}, not {list(given)}.")
    return _by_name(dict(zip(variables, given)), variables)
