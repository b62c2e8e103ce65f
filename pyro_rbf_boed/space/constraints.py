"""Constraints on a design: linear ones, and any function of it."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy import optimize
from torch import Tensor

from .._utils.labels import arrays_among, by_element
from .._utils.signatures import required_arguments
from .._utils.tensors import as_float64, check_choice
from .box import DesignBox
from .labels import name_design

_ROUNDING = 1e-9  # relative to a constraint's limit


@dataclass(frozen=True)
class LinearConstraint:
    """A linear constraint on a design, in its own units: ``lower ≤ Σ coefficients[name]·design[name] ≤ upper``.

    A vector of variables takes a coefficient for each element, or one for all. In a plan, a constraint that would fit
    one run holds in each. For a total over the runs, give a coefficient for each run.
    """

    coefficients: Mapping[str, ArrayLike]
    lower: float = -math.inf
    upper: float = math.inf


@dataclass(frozen=True)
class NonlinearConstraint:
    """A constraint ``lower ≤ function(design) ≤ upper``, on each of the values that the function returns.

    The function takes design variables by name, as in ``lambda dose, time: dose * time``, with a vector as an array. Or
    it takes one whole design, as an array or as a dict, in a sole argument of any other name. It must be cheap,
    and is called only within the bounds. A bare function is a constraint too, which holds where it is at least 0, or
    True.
    """

    function: Callable[..., ArrayLike]
    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf


Constraint: TypeAlias = LinearConstraint | NonlinearConstraint | optimize.NonlinearConstraint | Callable[..., ArrayLike]


def as_list(constraints: Iterable[Constraint] | Constraint) -> list[Constraint]:
    """A list of the ``constraints``, of which there may be a single bare one."""
    return list(constraints) if isinstance(constraints, Iterable) else [constraints]


def linear_system(constraints: Sequence[Constraint], box: DesignBox) -> tuple[Tensor, Tensor]:
    """Stack each ``LinearConstraint`` among ``constraints`` into ``matrix`` [M, D] @ design ≤ ``limit`` [M]."""
    rows = []
    for constraint in (x for x in constraints if isinstance(x, LinearConstraint)):
        own = _rows(constraint.coefficients, box)
        own = torch.zeros_like(own).index_add(1, box.shared_index, own)  # a shared setting moves with its first run's
        if not (constraint.lower < math.inf and constraint.upper > -math.inf):
            raise ValueError(f"No design can meet the limits of {constraint}.")
        ends = (1, constraint.upper), (-1, constraint.lower)
        rows += [[*(sign * row).tolist(), sign * limit] for row in own for sign, limit in ends if not math.isinf(limit)]
    table = as_float64(rows).reshape(len(rows), len(box.names) + 1)
    return table[:, :-1], table[:, -1]


def _rows(coefficients: Mapping[str, ArrayLike], box: DesignBox) -> Tensor:
    """The ``coefficients`` as one row ``[1, D]``; or in a plan, if they fit one run, as a row for each run."""

    def row(names: Collection[str]) -> Tensor:
        for name in (given := by_element("The coefficients", coefficients, names)):
            check_choice("design variable", name, names)
        return as_float64(np.array([[given.get(name, 0.0) for name in names]], float))

    if box.runs is not None:
        with suppress(ValueError, TypeError):
            if (one := row(box.runs.variables)).dim() == 2:
                return torch.block_diag(*[one] * box.runs.number)
    return row(box.names)


class Margins:
    """A nonlinear constraint as a function from designs to margins (slacks), which are at least 0 where it holds."""

    def __init__(self, constraint: Constraint, box: DesignBox) -> None:
        if isinstance(constraint, optimize.NonlinearConstraint):
            constraint = NonlinearConstraint(constraint.fun, constraint.lb, constraint.ub)
        elif callable(constraint):
            constraint = NonlinearConstraint(constraint, lower=0.0)
        if not isinstance(constraint, NonlinearConstraint):
            raise TypeError(
                f"A constraint is a LinearConstraint, a NonlinearConstraint or a function, not {constraint!r}."
            )
        self.constraint, self.box, self.arguments = constraint, box, required_arguments(constraint.function)
        is_plain = all(type(x) is tuple for x in box.variables.values())
        self._positions = arrays_among(tuple(box.names)) if is_plain else None
        """If all the variables are floats, where each is in a design, which is far quicker than decoding it."""
        known = name_design(box.low, box.variables)
        self._call: Callable[[Tensor], ArrayLike]
        if self.arguments and all(name in known for name in self.arguments):
            self._call = self._by_name
        elif len(self.arguments) > 1:
            raise ValueError(f"A constraint takes {self.arguments}, but the design variables are {list(known)}.")
        else:
            self._call = self._whole_design_call()
        self._limits = constraint.lower, constraint.upper
        probes = (box.snap(box.low.lerp(box.high, share)) for share in (0.2, 0.5, 0.9))
        self._scale = np.nan_to_num(np.median([abs(self._as_numbers(self._call(x))) for x in probes], 0), posinf=0)
        """The typical magnitude of each of the function's values, which scales the tolerance of an equality at 0."""

    def __call__(self, designs: Tensor) -> Tensor:
        """The margins ``[N, M]`` of ``designs`` [N, D], with room for rounding. A NaN counts as −∞."""
        values, margins = np.stack([self._as_numbers(self._call(design)) for design in designs.detach()]), []
        lower, upper = (np.broadcast_to(np.asarray(x, float).ravel(), values.shape[1:]) for x in self._limits)
        for sign, limits in ((1, lower), (-1, upper)):
            room = _ROUNDING * (np.maximum(abs(limits), self._scale * (lower == upper)))
            margins.append((sign * (values - limits) + room)[:, np.isfinite(limits)])
        return as_float64(np.concatenate(margins, 1)).nan_to_num(-math.inf, neginf=-math.inf)

    def _as_numbers(self, result: object) -> NDArray:
        """The function's ``result`` as flat floats, with 1 for True and −1 for False."""
        if result is None:
            raise ValueError("A constraint returned None. It must return numbers, or True or False.")
        if isinstance(result, list | tuple):
            return np.concatenate(list(map(self._as_numbers, result)))
        if (values := np.asarray(result).ravel()).dtype != bool:
            return values.astype(float)
        if np.isfinite(self.constraint.upper).any():
            raise ValueError("A constraint that returns True or False takes no upper limit.")
        return values * 2.0 - 1

    def _by_name(self, design: Tensor) -> ArrayLike:
        named = self._named(design)
        return self.constraint.function(**{name: named[name] for name in self.arguments})

    def _named(self, design: Tensor) -> dict[str, object]:
        if self._positions is not None:
            return {name: design.numpy()[at].copy()[()] for name, at in self._positions.items()}
        named = name_design(design, self.box.variables)
        return {name: np.array(x) if isinstance(x, list) else x for name, x in named.items()}

    def _whole_design_call(self) -> Callable[[Tensor], ArrayLike]:
        """A call of the function on a flat design, in the first form that it accepts: array, dict or tensor."""
        function, shape, errors = self.constraint.function, self.box.shape, []
        calls: list[Callable[[Tensor], ArrayLike]] = [
            lambda design: function(design.numpy().reshape(shape).copy()),
            lambda design: function(self._named(design)),
            lambda design: function(design.reshape(shape).clone()),
        ]
        for call in calls:
            try:
                call(self.box.snap((self.box.low + self.box.high) / 2))
                return call
            except (TypeError, IndexError, KeyError, AttributeError) as error:
                errors.append(error)
        raise ValueError(
            f"A constraint takes the design as an array, a dict or a tensor, but it raised {errors[0]!r}, "
            f"{errors[1]!r} and {errors[2]!r}. Its argument may also be named after a design variable."
        ) from errors[0]
