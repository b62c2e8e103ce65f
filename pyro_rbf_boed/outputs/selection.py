"""The part of a simulated record that a design with a ``Readout`` observes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.tensors import as_rows
from ..errors import SimulationError
from .layout import KnownOutputs, Output, OutputLayout
from .readout import Readout

WHOLE_RECORD = math.inf
"""A sentinel that, in place of a design's rows, asks a simulator or a surrogate for the whole record."""


class Selection(NamedTuple):
    """How a design ``[..., D]`` splits into ``num_settings`` that are simulated, and the rows that are then read."""

    readout: Readout
    num_settings: int
    record: KnownOutputs
    """The layouts of the whole record."""

    @property
    def num_rows(self) -> int:
        """The number n of rows in an observation: those already taken, and those chosen."""
        return len(self.readout.taken) + self.readout.count

    def settings(self, design: Tensor) -> Tensor:
        """The part of ``design`` that a surrogate spans. Without settings it is one 0, so that it still has a key."""
        return design[..., : self.num_settings] if self.num_settings else design.new_zeros(*design.shape[:-1], 1)

    def design(self, settings: Tensor, rows: Tensor) -> Tensor:
        """The designs ``[..., D]`` of ``settings`` and the indices of chosen ``rows`` [..., count], which broadcast."""
        batch = torch.broadcast_tensors(settings[..., 0], rows[..., 0])[0].shape
        parts = settings[..., : self.num_settings], self.readout.levels[rows]
        return torch.cat([part.expand(*batch, -1) for part in parts], -1)

    def rows(self, design: Tensor) -> Tensor:
        """The indices ``[..., n]`` of all the rows that ``design`` reads; just ``[n]`` if a batch shares them."""
        levels = design.detach()[..., self.num_settings :]
        flat = levels.reshape(-1, levels.shape[-1])
        rows = self.readout.rows(flat[0] if (flat == flat[0]).all() else levels)
        return torch.cat([self.readout.taken.expand(*rows.shape[:-1], -1), rows], -1)

    def grouped(self, records: Tensor) -> tuple[Tensor, Tensor]:
        """Cut ``records`` [N, T] into G observations each, since a noise takes only as many rows as a design reads.

        Returns the observations ``[G·N, S]``, group after group, and the columns ``[G, S]`` that each group holds.
        """
        columns = self.columns(self._groups(), records.shape[1])
        return records[:, columns].transpose(0, 1).flatten(0, 1), columns

    def grouped_designs(self, settings: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each observation of ``grouped``: its index among ``settings`` [N, ...], its design and its rows."""
        rows = self._groups().repeat_interleave(len(settings), 0)
        index = torch.arange(len(rows)) % len(settings)
        return index, self.design(settings[index], rows[:, -self.readout.count :]), rows

    def _groups(self) -> Tensor:
        """Rows ``[G, n]`` that cover the record, with those of a group far apart."""
        count = -(-self.readout.size // self.num_rows)
        return torch.arange(count * self.num_rows).view(self.num_rows, count).T % self.readout.size

    def columns(self, rows: Tensor, width: int) -> Tensor:
        """The indices ``[..., S]`` of the readings of ``rows`` [..., n], in a flat record of ``width`` readings."""
        layout, size = self.record.layouts.get(width), self.readout.size
        if layout is None or layout.container == "table":
            return columns_of(rows, width // size)
        parts = zip(layout.outputs, layout.positions)
        return torch.cat([at.start + columns_of(rows, output.size // size) for output, at in parts], -1)

    def check_record(self, shape: torch.Size) -> None:
        """Raise unless a run's outputs, of this ``shape``, have the readout's rows as their first dimension."""
        layout, size = self.record.layouts.get(shape.numel()), self.readout.size
        for output in (Output("", tuple(shape)),) if layout is None else layout.outputs:
            if output.shape[:1] != (size,):
                what = f"its output {output.name!r} has" if output.name else "it returned"
                hint = " Transpose it." if size in output.shape else ""
                raise SimulationError(
                    f"The readout has {size} rows, so the simulator must return [{size}] or [{size}, ...] for each "
                    f"run, but {what} the shape {list(output.shape)}.{hint}"
                )

    def select(self, record: Tensor, design: Tensor) -> Tensor:
        """The readings ``[N, S]`` that ``design`` [N, D] observes of the ``record`` [N, K, ...]."""
        self.check_record(record.shape[1:])
        if design[0, -1] == WHOLE_RECORD:
            return as_rows(record)
        return take_columns(as_rows(record), self.columns(self.rows(design), record.shape[1:].numel()))


def columns_of(rows: Tensor, each: int) -> Tensor:
    """The flat indices ``[..., n·each]`` of ``rows`` [..., n] in an array that has ``each`` values in a row."""
    return (rows[..., None] * each + torch.arange(each)).flatten(-2)


def take_columns(values: Tensor, columns: Tensor) -> Tensor:
    """Select from ``values`` [N, T] the same ``columns`` [S] in every row, or each row's own ``[N, S]``."""
    return values[:, columns] if columns.dim() == 1 else values.gather(1, columns)


class SelectedOutputs(KnownOutputs):
    """The output layouts of an observation through a readout: those of the whole record, cut to the rows read."""

    def __init__(self, selection: Selection) -> None:
        self.selection = selection

    @property
    def layouts(self) -> dict[int, OutputLayout]:  # type: ignore[override]
        found, count = {}, self.selection.num_rows
        for layout in self.selection.record.layouts.values():
            layout = layout._replace(outputs=tuple(x._replace(shape=(count, *x.shape[1:])) for x in layout.outputs))
            found[layout.size] = layout
        return found

    @property
    def shapes(self) -> set[tuple[int, ...]]:  # type: ignore[override]
        return {(self.selection.num_rows, *shape[1:]) for shape in self.selection.record.shapes}
