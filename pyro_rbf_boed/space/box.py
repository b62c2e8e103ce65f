"""The variables of a design search, with their bounds and fixed values, and their map to the unit cube."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from .._utils.formatting import format_resolving
from .._utils.labels import arrays_among, by_element
from .._utils.tensors import Numbers, as_float64, as_integers_or_float64, check_choice
from .labels import decode_design, level
from .runs import Runs
from .variables import Bounds, Choice, Integer, Row, check_bounds, is_whole, spans_decades, split_rows

_MOST_SHOWN = 24  # elements of a vector


def own_dtype(candidates: Numbers) -> torch.dtype | None:
    """The dtype that ``candidates`` prescribe: that of tensors, or of integer or boolean arrays.

    Returns None for lists of numbers and arrays of floats, which leave the choice to the model.
    """
    first = candidates[0] if isinstance(candidates, list | tuple) else candidates
    if isinstance(first, Tensor):
        return first.dtype
    dtype = as_integers_or_float64(candidates).dtype
    return dtype if hasattr(first, "dtype") and not dtype.is_floating_point else None


class DesignBox:
    """A box of designs or a finite list of candidates, with any fixed values. ``DesignSpace`` adds the constraints.

    A design is flat here, ``[D]``, and float64. Searches work in the *unit cube* of the free variables, in
    which log-scaled ones are logarithmic, as is any whose positive range spans three decades. In a plan of several
    ``runs``, a shared setting is free in the first run alone, and the others follow that.
    """

    def __init__(
        self,
        bounds: Bounds | None,
        fixed: Mapping[str, float | str] | None = None,
        log_scale: Sequence[str] = (),
        candidates: Numbers | None = None,
        shape: Sequence[int] | None = None,
        runs: Runs | None = None,
    ) -> None:
        self.candidates, self.dtype, self.runs = None, None, runs
        self.is_named = bool(bounds)
        """Whether the variables' names are the user's, and not d0, d1, …."""
        if candidates is not None:
            given = as_integers_or_float64(candidates)
            if not given.dim() or not given.numel() or not given.isfinite().all():
                raise ValueError("candidates must be a non-empty list of finite designs, [K, ...].")
            self.dtype = own_dtype(candidates)
            self.candidates, shape = given.double().reshape(len(given), -1).unique(dim=0), shape or given.shape[1:]
            bounds = bounds or {f"d{i}": (0, 1) for i in range(self.candidates.shape[1])}
        if not bounds:
            raise ValueError("The search needs bounds={name: (low, high)} or a list of candidates.")
        self.variables = check_bounds(bounds)
        self.names, (settings, self.readout) = list(self.variables), split_rows(self.variables)
        self.num_settings = len(settings)
        """The number of variables before the rows of the ``readout``, if there is one."""
        self.is_row = torch.tensor([isinstance(x, Row) for x in self.variables.values()])
        """``[D]``: the variables that are rows of a readout, in any run of a plan."""
        self.shape = torch.Size(shape or [len(self.names)])
        if self.shape.numel() != len(self.names):
            raise ValueError(f"Each candidate must give {self.names}, not {self.shape.numel()} values.")
        if candidates is None and all(map(is_whole, self.variables.values())):
            self.dtype = torch.int64
        logged = by_element("", dict.fromkeys([log_scale] if isinstance(log_scale, str) else log_scale), self.names)
        self.fixed = by_element("The fixed value", {} if fixed is None else dict(fixed), self.names)
        for name in (*self.fixed, *logged):
            check_choice("design variable", name, self.names)
        self.low, self.high = as_float64([tuple(x) for x in self.variables.values()]).T.clone()
        if self.candidates is not None:
            self.low, self.high = self.candidates.amin(0), self.candidates.amax(0)
        for name, value in self.fixed.items():
            self.low[self.names.index(name)] = self.high[self.names.index(name)] = self.level(name, value)
        self.shared_index = runs.shared_index if runs and runs.shared else torch.arange(len(self.names))
        """``[D]``: the position of the variable that each must equal, which is its own unless runs share it."""
        self.low = self.low.scatter_reduce(0, self.shared_index, self.low, "amax")[self.shared_index]
        self.high = self.high.scatter_reduce(0, self.shared_index, self.high, "amin")[self.shared_index]
        if (self.low > self.high).any():
            name = self.names[int((self.low > self.high).nonzero()[0])]
            raise ValueError(f"The runs share {name}, but their bounds and fixed values leave it no common value.")
        self.free = (self.low < self.high) & (self.shared_index == torch.arange(len(self.names)))
        ranges = zip(self.variables.items(), self.low.tolist(), self.high.tolist())
        self.logged = torch.tensor(
            [name in logged or (spans_decades(*ends) and not isinstance(x, Choice)) for (name, x), *ends in ranges]
        )
        if (self.low[self.logged] <= 0).any():
            raise ValueError(f"A log-scaled variable needs positive bounds; check {list(logged)}.")

    def level(self, name: str, value: float | str) -> float:
        """Validate the fixed ``value`` of a variable, and return the number that encodes it in a design."""
        variable = self.variables[name]
        if isinstance(variable, Choice):
            return level(name, variable, value)
        if isinstance(value, str) or not math.isfinite(value) or (isinstance(variable, Integer) and value % 1):
            raise ValueError(f"The fixed value of {name} must be finite, and whole for an Integer, not {value!r}.")
        return value

    @property
    def dimension(self) -> int:
        """The dimension of the unit cube: the number of variables that are neither fixed nor copies of a shared one."""
        return len(self._axes)

    @property
    def num_free_settings(self) -> int:
        """The number of the unit cube's axes that change a simulation, which a readout's rows do not."""
        return int((self.free & ~self.is_row).sum())

    @property
    def no_designs(self) -> Tensor:
        """An empty batch ``[0, D]``, for an optimiser to start from."""
        return self.low[None][:0]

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
        """A design in words, such as ``dose = 2.5, probe = laser, T = [300, 490]``."""
        texts = [self.text(name, x) for name, x in self.named(design).items()]

        def listed(at: list | int) -> str:
            return texts[at] if isinstance(at, int) else f"[{', '.join(map(listed, at))}]"

        parts = [
            f"{name} = {listed(at.tolist()) if at.size <= _MOST_SHOWN else f'[{at.size} values]'}"
            for name, at in arrays_among(tuple(self.names[: self.num_settings])).items()
        ]
        return ", ".join(parts + [f"readout at {', '.join(texts[self.num_settings :])}"] * (self.readout is not None))

    def text(self, name: str, value: object) -> str:
        """A ``value`` of one variable, with enough digits to place it within its range."""
        width = float((self.high - self.low)[self.names.index(name)])
        if isinstance(value, tuple) and self.is_row[self.names.index(name)]:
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

    @property
    def continuous(self) -> list[int]:
        """The axes of the unit cube that are neither integers nor choices."""
        return [axis for axis, index in enumerate(self._axes.tolist()) if index not in self.levels]

    @property
    def starts_at_zero(self) -> Tensor:
        """A mask of the unit cube's axes whose range runs up from 0. A time or a dose may matter most near there."""
        ordered = torch.tensor([not isinstance(x, Choice) for x in self.variables.values()])
        return ((self.low == 0) & ordered)[self.free]

    def snap(self, designs: Tensor) -> Tensor:
        """Round each integer or categorical variable of ``designs`` [..., D] to its nearest allowed value.

        In a plan, a setting that the runs share takes its value in the first run.
        """
        designs = designs.clone()
        for index, levels in self.levels.items():
            designs[..., index] = levels[
                torch.bucketize(designs[..., index].contiguous(), (levels[1:] + levels[:-1]) / 2)
            ]
        return designs[..., self.shared_index]

    def _warp(self, designs: Tensor) -> Tensor:
        """``designs`` [..., D] with each log-scaled variable replaced by its logarithm."""
        return designs.where(self.logged, 1.0).log().where(self.logged, designs) if self._has_logs else designs

    @cached_property
    def _has_logs(self) -> bool:
        return bool(self.logged.any())

    @cached_property
    def _axes(self) -> Tensor:
        """The positions ``[dimension]`` of the free variables."""
        return self.free.nonzero()[:, 0]

    def to_unit(self, designs: Tensor) -> Tensor:
        """Normalise ``designs`` [..., D] to the unit cube of the free variables, ``[..., dimension]``."""
        low, high = self._warp(self.low), self._warp(self.high)
        return ((self._warp(designs) - low) / (high - low)).index_select(-1, self._axes)

    def from_unit(self, unit: Tensor) -> Tensor:
        """Map points ``[..., dimension]`` of the unit cube to designs ``[..., D]``, differentiably."""
        full = unit.new_zeros(*unit.shape[:-1], len(self.names)).index_copy(-1, self._axes, unit)
        warped = torch.lerp(self._warp(self.low), self._warp(self.high), full)
        designs = warped.where(self.logged, 0.0).exp().where(self.logged, warped) if self._has_logs else warped
        # Rounding must not cross a bound, nor the clamp hide a gradient that points back inside.
        return (designs.detach().clamp(self.low, self.high) + (designs - designs.detach()))[..., self.shared_index]
