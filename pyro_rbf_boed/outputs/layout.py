"""The layout of a run's flat vector of T readings: which belong to which of the simulator's outputs."""

import math
from collections.abc import Mapping
from itertools import accumulate
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._utils.labels import check_labels
from .._utils.tensors import as_float64, as_rows


class Output(NamedTuple):
    """One output of a run: a number or an array. Its ``name`` is empty if it has none."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool = False

    @property
    def size(self) -> int:
        """The number of scalar readings. A complex number is two, its real part and then its imaginary part."""
        return math.prod(self.shape) * (1 + self.is_complex)

    def __str__(self) -> str:
        return " ".join(
            filter(None, [self.name, "complex" * self.is_complex, str(list(self.shape)) * bool(self.shape)])
        )


class OutputLayout(NamedTuple):
    """The layout of a run's ``outputs``. A single real array without a name needs none."""

    outputs: tuple[Output, ...]
    container: str
    """The type that held the outputs: a ``"dict"``, a ``"tuple"``, an ``"array"`` such as a Series, or a ``"table"``.

    The readings of a table run along its rows. In the others, each output's readings follow those of the one before.
    """

    @classmethod
    def from_json(cls, content: list) -> Self:
        """Rebuild a layout from the nested lists that JSON makes of it."""
        outputs = (Output(str(name), tuple(map(int, shape)), bool(kind)) for name, shape, kind in content[0])
        return cls(tuple(outputs), str(content[1]))

    @property
    def names(self) -> list[str]:
        """The outputs' names, in order; empty if they have none."""
        return [output.name for output in self.outputs if output.name]

    @property
    def size(self) -> int:
        """The number of scalar readings in one run, over all its outputs: the length T of the flattened vector."""
        return sum(output.size for output in self.outputs)

    @property
    def positions(self) -> list[slice]:
        """For each output, the slice of the run's T readings that holds it."""
        if self.container == "table":
            return [slice(i, None, len(self.outputs)) for i in range(len(self.outputs))]
        ends = list(accumulate(output.size for output in self.outputs))
        return list(map(slice, [0, *ends], ends))

    def split(self, readings: Tensor) -> list[Tensor]:
        """Each output ``[..., *shape]``, from ``readings`` [..., T]. Complex ones are complex again."""
        found = []
        for output, at in zip(self.outputs, self.positions):
            part = readings[..., at]
            part = torch.complex(part[..., ::2], part[..., 1::2]) if output.is_complex else part
            found.append(part.reshape(readings.shape[:-1] + output.shape))
        return found

    def join(self, parts: list[Tensor]) -> Tensor:
        """The readings ``[..., T]``, from each output's own ``[..., size]``."""
        return torch.stack(parts, -1).flatten(-2) if self.container == "table" else torch.cat(parts, -1)

    def per_reading(self, what: str, values: Mapping[str, object], default: float | None = None) -> Tensor:
        """Expand a number or an array for each named output to ``[T]``. Without a ``default``, each needs one."""
        check_labels(what, values, self.names, partial=default is not None)
        parts = []
        for output in self.outputs:
            part = as_float64(values.get(output.name, default)).flatten()  # type: ignore[arg-type]
            part = part.repeat_interleave(2) if output.is_complex and 2 * len(part) == output.size else part
            if len(part) not in (1, output.size):
                raise ValueError(f"{what} has {len(part)} values for {output.name!r}, which has {output.size}.")
            parts.append(part.expand(output.size))
        return self.join(parts)

    def arrange(self, values: Tensor, own: "OutputLayout | None") -> Tensor | None:
        """Reorder ``values`` [N, ...] from their ``own`` layout into this one; None if the outputs do not match."""
        if own is None or own == self:
            return values
        if self.names and set(own.outputs) == set(self.outputs):
            parts = {name: as_rows(values)[:, at] for name, at in zip(own.names, own.positions)}
            return self.join([parts[name] for name in self.names]).view(values.shape)
        # Pandas labels may describe the design, as "t = 2.5" does. Match by position unless a known one has moved.
        pairs = zip(own.outputs, self.outputs)
        is_alike = all(x[1:] == y[1:] and (x.name == y.name or x.name not in self.names) for x, y in pairs)
        is_relabelled = own.container == self.container != "dict" and len(own.outputs) == len(self.outputs)
        return values if is_relabelled and is_alike else None

    def reading(self, index: int) -> str:
        """The name of one of the T readings, such as ``conc[2]``."""
        for output, at in zip(self.outputs, self.positions):
            if output.name and index in (own := range(self.size)[at]):
                return f"{output.name}[{own.index(index)}]" if len(own) > 1 else output.name
        return f"y[{index}]"

    def __str__(self) -> str:
        return f"({', '.join(str(output) or 'a number' for output in self.outputs)})"


class KnownOutputs:
    """The layouts in which an experiment's outputs were first seen. Later runs, and rival models, are matched to them.

    There is one layout for each number of readings, since that may follow the design.
    """

    def __init__(self) -> None:
        self.layouts: dict[int, OutputLayout] = {}
        self.shapes: set[tuple[int, ...]] = set()
        """The shapes in which a run's readings have come, named or not. It is empty until some run has succeeded."""

    def adopt(self, layout: OutputLayout) -> OutputLayout:
        """The known layout into which a run of this ``layout`` must be arranged. The first of each size is recorded."""
        if layout.size not in self.layouts:
            first = next(iter(self.layouts.values()), layout)
            if set(first.names) == set(layout.names) and first.names:
                layout = layout._replace(outputs=tuple(sorted(layout.outputs, key=lambda x: first.names.index(x.name))))
            elif first.container == "dict":
                return first
            self.layouts[layout.size] = layout
        return self.layouts[layout.size]

    def named(self, size: int) -> OutputLayout | None:
        """The layout of ``size`` readings, if one is known and has names."""
        return layout if (layout := self.layouts.get(size)) is not None and layout.names else None

    def reading(self, index: int, size: int) -> str:
        """The name of one of ``size`` readings, such as ``conc[2]``; or ``y[2]`` if the outputs have no names."""
        return layout.reading(index) if (layout := self.named(size)) else f"y[{index}]"
