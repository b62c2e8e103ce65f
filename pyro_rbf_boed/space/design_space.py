"""The feasible set of a design search, and its map to the unit cube."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from .._utils.formatting import format_resolving
from .._utils.tensors import Numbers, as_float64, as_integers_or_float64, check_choice
from .integer_program import nearest_feasible
from .labels import decode_design, level
from .variables import Bounds, Choice, Integer, Row, check_bounds, is_whole, spans_decades, split_rows

_OVERSHOOT = 0.12  # of each range


@dataclass(frozen=True)
class LinearConstraint:
    """A linear constraint on a design, in its own units: ``lower ≤ Σ coefficients[name]·design[name] ≤ upper``."""

    coefficients: Mapping[str, float]
    lower: float = -math.inf
    upper: float = math.inf


def own_dtype(candidates: Numbers) -> torch.dtype | None:
    """The dtype that ``candidates`` prescribe: that of tensors, or of integer or boolean arrays.

    Returns None for lists of numbers and arrays of floats, which leave the choice to the model.
    """
    first = candidates[0] if isinstance(candidates, list | tuple) else candidates
    if isinstance(first, Tensor):
        return first.dtype
    dtype = as_integers_or_float64(candidates).dtype
    return dtype if hasattr(first, "dtype") and not dtype.is_floating_point else None


class DesignSpace:
    """The feasible designs: a box or a finite list of candidates, subject to fixed values and linear constraints.

    A design is flat here, ``[D]``, and float64. Searches work in the *unit cube* of the free variables, in
    which log-scaled ones are logarithmic, as is any whose positive range spans three decades.
    """

    def __init__(
        self,
        bounds: Bounds | None,
        fixed: Mapping[str, float | str] | None = None,
        log_scale: Sequence[str] = (),
        constraints: Sequence[LinearConstraint] = (),
        candidates: Numbers | None = None,
        shape: Sequence[int] | None = None,
    ) -> None:
        self.candidates, self.dtype, self.is_named = None, None, bool(bounds)
        """``is_named``: whether the variables' names are the user's, and not d0, d1, …."""
        if candidates is not None:
            given = as_integers_or_float64(candidates)
            if not given.dim() or not given.numel() or not given.isfinite().all():
                raise ValueError("candidates must be a non-empty list of finite designs, [K, ...].")
            self.dtype = own_dtype(candidates)
            self.candidates, shape = given.double().reshape(len(given), -1).unique(dim=0), shape or given.shape[1:]
            bounds = bounds or {f"d{i}": (0, 1) for i in range(self.candidates.shape[1])}
        if not bounds:
            raise ValueError("The search needs bounds={name: (low, high)} or a list of candidates.")
        self.variables, self.names = check_bounds(bounds), list(bounds)
        settings, self.readout = split_rows(self.variables)
        self.num_settings = len(settings)
        """The number of variables before the rows of the ``readout``, if there is one."""
        self.shape = torch.Size(shape or [len(self.names)])
        if candidates is None and all(map(is_whole, self.variables.values())):
            self.dtype = torch.int64
        log_scale = [log_scale] if isinstance(log_scale, str) else log_scale
        fixed = {} if fixed is None else dict(fixed)
        for name in (*fixed, *log_scale, *(name for c in constraints for name in c.coefficients)):
            check_choice("design variable", name, self.names)
        self.low, self.high = as_float64([tuple(x) for x in self.variables.values()]).T.clone()
        if self.shape.numel() != len(self.names):
            raise ValueError(f"Each candidate must give {self.names}, not {self.shape.numel()} values.")
        if self.candidates is not None:
            self.low, self.high = self.candidates.amin(0), self.candidates.amax(0)
        for name, value in fixed.items():
            self.low[self.names.index(name)] = self.high[self.names.index(name)] = self._level(name, value)
        self.free = self.low < self.high
        ranges = zip(self.variables.items(), self.low.tolist(), self.high.tolist())
        self.logged = torch.tensor(
            [name in log_scale or (spans_decades(*ends) and not isinstance(x, Choice)) for (name, x), *ends in ranges]
        )
        if (self.low[self.logged] <= 0).any():
            raise ValueError(f"A log-scaled variable needs positive bounds; check {list(log_scale)}.")

        # Every constraint as matrix @ design ≤ limit.
        rows = [
            [sign * c.coefficients.get(name, 0.0) for name in self.names] + [sign * limit]
            for c in constraints
            for sign, limit in ((1, c.upper), (-1, c.lower))
            if not math.isinf(limit)
        ]
        table = as_float64(rows).reshape(len(rows), len(self.names) + 1)
        self.matrix, self.limit = table[:, :-1], table[:, -1]
        if self.candidates is not None:
            self.candidates = self.candidates[self.allows(self.candidates)]
            if not len(self.candidates):
                raise ValueError("No candidate meets the fixed values and the constraints.")
        elif self.readout is not None and (self.matrix[:, self.num_settings :].any() or fixed.keys() - settings.keys()):
            raise ValueError(
                "Limit a readout's rows by its own min_gap, taken and forbidden, not by fixed or constraints."
            )
        elif rows and self._nearest_on_grid(self.low) is None:
            raise ValueError("No design within the bounds meets the constraints.")

    def _level(self, name: str, value: float | str) -> float:
        """Validate the fixed ``value`` of a variable, and return the number that encodes it in a design."""
        variable = self.variables[name]
        if isinstance(variable, Choice):
            return level(name, variable, value)
        if isinstance(value, str) or not math.isfinite(value) or (isinstance(variable, Integer) and value % 1):
            raise ValueError(f"The fixed value of {name} must be finite, and whole for an Integer, not {value!r}.")
        return value

    def for_model(self, design: Tensor) -> Tensor | list:
        """Convert a flat design ``[D]`` to the model's shape and dtype; to a list, if the model is to choose one."""
        design = design.reshape(self.shape)
        return design.tolist() if self.dtype is None else design.to(self.dtype)

    def restore(self, design: Tensor) -> Tensor:
        """Convert a flat design ``[D]`` to the user's shape and dtype. A vector of floats stays in float64."""
        stays = self.dtype is None or (self.dtype.is_floating_point and len(self.shape) == 1)
        return design.reshape(self.shape).to(design.dtype if stays else self.dtype)

    def named(self, design: Tensor) -> dict[str, object]:
        """A design's variables in the user's terms: floats, ints and options."""
        return decode_design(design, self.variables)

    def describe(self, design: Tensor) -> str:
        """A design in words, such as ``dose = 2.5, probe = laser``."""
        texts = [self.text(name, x) for name, x in self.named(design).items()]
        parts = [f"{name} = {text}" for name, text in zip(self.names[: self.num_settings], texts)]
        return ", ".join(parts + [f"readout at {', '.join(texts[self.num_settings :])}"] * (self.readout is not None))

    def text(self, name: str, value: object) -> str:
        """A ``value`` of one variable, with enough digits to place it within its range."""
        width = float((self.high - self.low)[self.names.index(name)])
        if isinstance(value, tuple) and self.names.index(name) >= self.num_settings:
            return f"({', '.join(f'{x:.4g}' for x in value)})"
        if not isinstance(value, float):
            return str(value)
        return format_resolving(value, width / 1000) if width else f"{value:.10g}"

    @cached_property
    def levels(self) -> dict[int, Tensor]:
        """The values that each free integer or choice may take, by its index among all the variables."""
        found = {}
        for index, variable in enumerate(self.variables.values()):
            if self.free[index] and self.candidates is None and isinstance(variable, Integer | Choice):
                whole = torch.arange(variable[0], variable[1] + 1) if isinstance(variable, Integer) else variable.levels
                found[index] = as_float64(whole).sort().values
        return found

    @property
    def choices(self) -> list[int]:
        """The axes of the unit cube that are categorical (``Choice``) variables."""
        free = (variable for variable, is_free in zip(self.variables.values(), self.free) if is_free)
        return [axis for axis, x in enumerate(free) if isinstance(x, Choice) and not isinstance(x, Row)]

    def snap(self, designs: Tensor) -> Tensor:
        """Round each integer or categorical variable of ``designs`` [..., D] to its nearest allowed value."""
        designs = designs.clone()
        for index, levels in self.levels.items():
            designs[..., index] = levels[
                torch.bucketize(designs[..., index].contiguous(), (levels[1:] + levels[:-1]) / 2)
            ]
        return designs

    def with_sorted_rows(self, designs: Tensor) -> Tensor:
        """``designs`` [N, D] with a readout's rows in rising order, since their order means nothing."""
        settings, rows = designs.tensor_split([self.num_settings], 1)
        return torch.cat([settings, rows.sort(1).values], 1)

    def _nearest_on_grid(self, design: Tensor) -> Tensor | None:
        """The feasible design nearest to ``design`` [D], by mixed-integer linear programming; None if there is none.

        The distance is the L1 norm, with each variable in units of its range.
        """
        # The solver takes 1e20 for infinity and 1e-7 for nothing, so all but the integers are in units of their range.
        is_integer = torch.tensor([isinstance(x, Integer) for x in self.variables.values()]) & self.free
        is_scaled = self.free & ~is_integer
        origin, unit = self.low * is_scaled, (self.high - self.low).where(is_scaled, 1.0)
        choices = (i for i in self.levels if type(self.variables[self.names[i]]) is Choice)
        found = nearest_feasible(
            *(((x - origin) / unit).numpy() for x in (design, self.low, self.high)),
            matrix=(self.matrix * unit).numpy(),
            limit=(self.limit - self.matrix @ origin).numpy(),
            is_integer=is_integer.numpy(),
            choices={i: ((self.levels[i] - origin[i]) / unit[i]).numpy() for i in choices},
        )
        return None if found is None else self.snap(origin + unit * as_float64(found)).clamp(self.low, self.high)

    @property
    def dimension(self) -> int:
        """The number of free variables."""
        return int(self.free.sum())

    def allows(self, designs: Tensor) -> Tensor:
        """A mask ``[N]`` of the ``designs`` [N, D] that meet the bounds and, up to rounding, the constraints."""
        slack = 1e-12 * (designs.abs() @ self.matrix.abs().T + self.limit.abs())
        inside = ((designs >= self.low) & (designs <= self.high)).all(1)
        if self.readout is not None:
            inside &= self.readout.allows(self.readout.rows(designs[:, self.num_settings :], nearest=True))
        return inside & (designs @ self.matrix.T <= self.limit + slack).all(1)

    def _warp(self, designs: Tensor) -> Tensor:
        return designs.where(self.logged, 1.0).log().where(self.logged, designs)

    def to_unit(self, designs: Tensor) -> Tensor:
        """Normalise ``designs`` [..., D] to the unit cube of the free variables, ``[..., dimension]``."""
        low, high = self._warp(self.low), self._warp(self.high)
        return ((self._warp(designs) - low) / (high - low))[..., self.free]

    def from_unit(self, unit: Tensor) -> Tensor:
        """Map points ``[..., dimension]`` of the unit cube to designs ``[..., D]``, differentiably."""
        full = unit @ torch.eye(len(self.names), dtype=unit.dtype)[self.free]
        warped = torch.lerp(self._warp(self.low), self._warp(self.high), full)
        designs = warped.where(self.logged, 0.0).exp().where(self.logged, warped)
        # Rounding must not cross a bound, nor the clamp hide a gradient that points back inside.
        return designs.detach().clamp(self.low, self.high) + (designs - designs.detach())

    def unit_constraints(self) -> tuple[Tensor, Tensor]:
        """The constraints as ``a @ u ≤ b``, with unit-length rows, for u = (design − low)/(high − low)."""
        a, b = (self.matrix * (self.high - self.low))[:, self.free], self.limit - self.matrix @ self.low
        norm = a.norm(dim=1)
        return (a / norm[:, None])[norm > 0], (b / norm)[norm > 0]

    def project(self, design: Tensor) -> Tensor:
        """Project ``design`` [D] onto the feasible set.

        Discrete variables are rounded. If that breaks a constraint, the nearest feasible design is found in units of
        each variable's range: in the L1 norm if any free variable is discrete, and otherwise in the L2 norm, by SLSQP.
        """
        design = self.snap(design)
        if self.readout is not None and not self.readout.allows(self.readout.rows(design[None, self.num_settings :])):
            design[self.num_settings :] = self.readout.levels[self.readout.example]
        if self.levels and not self.allows(design[None]):
            design = cast(Tensor, self._nearest_on_grid(design))
        if self.allows(design[None]):
            return design
        a, b = (x.numpy() for x in self.unit_constraints())
        start = ((design - self.low) / (self.high - self.low))[self.free].numpy()
        held = [index in self.levels for index in self.free.nonzero()[:, 0].tolist()]
        for margin in (1e-9, 0.0):  # aim just inside, unless an equality leaves no inside
            nearest = minimize(
                lambda u: (((u - start) ** 2).sum() / 2, u - start),
                start,
                jac=True,
                method="SLSQP",
                bounds=[(u, u) if is_held else (0, 1) for u, is_held in zip(start, held)],
                constraints={"type": "ineq", "fun": lambda u, m=margin: b - m - a @ u, "jac": lambda u: -a},
                options={"ftol": 1e-14, "maxiter": 300},
            )
            result = self.low.clone()
            result[self.free] = torch.lerp(self.low[self.free], self.high[self.free], as_float64(nearest.x).clamp(0, 1))
            if self.allows((result := self.snap(result))[None]):
                return result
        raise RuntimeError(f"Could not bring the design {design.tolist()} within the constraints.")

    def sample(self, count: int) -> Tensor:
        """Up to ``count`` distinct feasible designs ``[N, D]``: scrambled Sobol points, or random candidates."""
        if self.candidates is not None:
            return self.candidates[torch.randperm(len(self.candidates))[:count]]
        if not self.dimension:
            return self.low[None]
        sobol = torch.quasirandom.SobolEngine(self.dimension, scramble=True, seed=int(torch.randint(2**31, ())))
        may_repeat = self.levels and self.readout is None
        unit = sobol.draw(count * (64 if len(self.limit) or may_repeat else 1), dtype=torch.float64)
        draws = self.from_unit(unit)
        for index, levels in self.levels.items():
            if not self.logged[index]:  # rounding would give the ends half their share
                draws[:, index] = levels[(unit[:, self.free[:index].sum()] * len(levels)).long()]
        draws = self.snap(draws)
        if self.readout is not None:
            rows = self.readout.levels[self.readout.sample(count)]
            draws[:, self.num_settings :] = rows[torch.arange(len(draws)) % count]
        feasible = _distinct(draws[self.allows(draws)])[:count]
        if len(feasible) == count or not len(self.limit):
            return feasible
        # The region is thin. It is also convex, so convex combinations of boundary points lie within it.
        edge = torch.stack([self.project(draw) for draw in draws[: 16 + 4 * self.dimension]])
        weights = torch.rand(count - len(feasible), len(edge), dtype=torch.float64) ** len(edge)
        blends = (weights / weights.sum(1, keepdim=True) @ edge).clamp(self.low, self.high)
        return _distinct(torch.cat([feasible, torch.stack([self.project(blend) for blend in blends])]))

    def cover(self, count: int) -> Tensor:
        """A space-filling ``sample``, stretched so that some of its designs lie on the bounds, as optima often do."""
        designs = self.sample(count)
        if self.candidates is not None:
            return designs
        moved = self.from_unit((self.to_unit(designs) * (1 + 2 * _OVERSHOOT) - _OVERSHOOT).clamp(0, 1))
        moved[:, list(self.levels)] = designs[:, list(self.levels)]
        return moved.where(self.allows(moved)[:, None], designs)

    @property
    def no_designs(self) -> Tensor:
        """An empty batch ``[0, D]``, for an optimiser to start from."""
        return self.low[None][:0]


def _distinct(designs: Tensor) -> Tensor:
    """The distinct rows of ``designs`` [N, D], in order of first appearance."""
    return designs[np.sort(np.unique(designs.numpy(), axis=0, return_index=True)[1])]
