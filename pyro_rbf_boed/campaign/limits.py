"""The designs that one step of a campaign may choose: the campaign's own, within further limits."""

from collections.abc import Mapping, Sequence
from typing import cast

import torch

from .._utils.labels import by_element
from .._utils.tensors import Labelled, Numbers, as_float64, check_choice
from ..experiment.space import design_space, encode_candidates
from ..models.joint import Model
from ..space.constraints import Constraint, as_list
from ..space.design_space import DesignSpace
from ..space.variables import Bounds, Choice, Integer, Ranges, overridden
from .settings import Settings


def limited_space(
    model: Model,
    settings: Settings,
    own: DesignSpace,
    bounds: Bounds | None,
    fixed: Mapping[str, float | str] | None,
    constraints: Sequence[Constraint],
    candidates: Labelled | None,
) -> DesignSpace:
    """The intersection of a campaign's ``own`` design space with the limits that one ``ask`` was given.

    Raises ``ValueError`` if the intersection is empty.
    """
    given = overridden(own.variables, bounds or {})
    changed = {name: x for name, x in given.items() if not _is_same(x, own.variables[name])}
    held = by_element("The fixed value", dict(fixed or {}), own.names)
    if clashes := [name for name, value in held.items() if own.fixed.get(name, value) != value]:
        raise ValueError(f"The campaign holds {clashes} at other values, and a step can only narrow its designs.")
    for name, value in held.items():
        check_choice("design variable", name, own.names)
        if not own.low[at := own.names.index(name)] <= own.level(name, value) <= own.high[at]:
            raise ValueError(f"The fixed value {value!r} of {name} lies outside the campaign's bounds.")
    held, variables = own.fixed | held, dict(own.variables)
    listed = own.candidates if candidates is None else _as_rows(model, own, candidates)
    if listed is not None:
        inside = torch.ones(len(listed), dtype=torch.bool) if own.candidates is not None else own.contains(listed)
        if candidates is not None and own.candidates is not None:
            inside = torch.isclose(listed[:, None], own.candidates, 1e-6, 0).all(2).any(1)
        for name, variable in changed.items():
            x = listed[:, own.names.index(name)]
            inside &= (x >= variable[0]) & (x <= variable[1])
            inside &= torch.isin(x, as_float64(variable.levels)) if isinstance(variable, Choice) else True
            inside &= x % 1 == 0 if isinstance(variable, Integer) else True
        if not inside.any():
            raise ValueError("No candidate lies within both the campaign's limits and this step's.")
        listed = listed[inside].view(-1, *own.shape)
    else:
        for name, variable in changed.items():
            _narrow(variables, held, name, variable)
    space = design_space(
        model, variables, held, settings.log_scale, [*settings.constraints, *as_list(constraints)], listed
    )
    space.dtype, space.is_named = own.dtype, own.is_named
    return space


def _is_same(first: tuple[float, float], second: tuple[float, float]) -> bool:
    return first is second or (type(first) is type(second) is tuple and first == second)


def _as_rows(model: Model, own: DesignSpace, candidates: Labelled) -> torch.Tensor:
    numbers: Numbers | None = encode_candidates(model, own.variables, candidates)[1]
    rows = as_float64(numbers if numbers is not None else [])
    if not rows.dim() or not rows.numel() or rows[0].numel() != len(own.names) or not rows.isfinite().all():
        raise ValueError(f"candidates must be a non-empty list of finite designs, each of which gives {own.names}.")
    return rows.reshape(len(rows), -1)


def _narrow(variables: Ranges, held: dict[str, float | str], name: str, limit: tuple[float, float]) -> None:
    """Intersect ``variables[name]`` with ``limit``, in place. If one value is left, fix it in ``held`` instead."""
    old, (low, high) = variables[name], (max(variables[name][0], limit[0]), min(variables[name][1], limit[1]))
    values: list | None = None
    is_whole = isinstance(old, Integer) or isinstance(limit, Integer)
    if isinstance(old, Choice) or isinstance(limit, Choice):
        first, second = (old, limit) if isinstance(old, Choice) else (limit, old)
        assert isinstance(first, Choice)
        allowed = (x for x in first.levels if x in getattr(second, "levels", [x]) and low <= x <= high)
        values = [first.options[first.levels.index(x)] for x in allowed if not (isinstance(old, Integer) and x % 1)]
    elif is_whole:
        low, high = -(-low // 1), high // 1
    if low > high or values == [] or (name in held and not _contains(values, low, high, held[name])):
        raise ValueError(f"This step's bounds leave {name} no value that the campaign allows.")
    if len(values or {low, high}) == 1:
        held[name] = values[0] if values else low
    elif values:
        variables[name] = cast(Choice, first)._narrowed(values)
    else:
        variables[name] = Integer(int(low), int(high)) if is_whole else (low, high)


def _contains(options: list | None, low: float, high: float, value: float | str) -> bool:
    return value in options if options is not None else isinstance(value, str) or low <= value <= high
