"""Coordinate exchange: improve a design one variable at a time."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..space.design_space import DesignSpace
from .criterion import Criterion, History


@dataclass(frozen=True)
class CoordinateExchange:
    """Coordinate exchange (Meyer and Nachtsheim, 1995) from each design of ``start``.

    Each variable in turn takes its best feasible value, until a pass over them all gains nothing. The history holds
    the distinct end points, best first.
    """

    num_passes: int = 8
    """The most passes over the variables."""
    num_levels: int | None = None
    """The most values of a readout's row to try at once, half of them near the present one. None tries all."""
    num_points: int = 6
    """The values of any other variable to try at once. They close in on the present one from pass to pass."""
    fidelity: float = 1.0
    rows_only: bool = False
    """Leave a design's settings as they are, and exchange only its readout's rows."""
    tolerance: float = 1e-3
    """A pass that gains less than this is the last."""

    def __call__(self, criterion: Criterion, space: DesignSpace, start: Tensor) -> History:
        ends = torch.stack([self._improve(criterion, space, design) for design in start])
        return History.of(criterion, space.with_sorted_rows(ends).unique(dim=0), self.fidelity).ranked()

    def _improve(self, criterion: Criterion, space: DesignSpace, design: Tensor) -> Tensor:
        best, order = -math.inf, space.free.nonzero()[:, 0].flip(0).tolist()  # rows first, since they cost least
        order = [index for index in order if index >= space.num_settings or not self.rows_only]
        has_continuous = any(index not in space.levels for index in order)
        for number in range(self.num_passes):
            before = best
            for index in order:
                trials = self.trials(space, design, index, 0.4**number)
                values = criterion(trials, self.fidelity).value.nan_to_num(-math.inf)
                design, best = trials[values.argmax()], float(values.max())
            if not best > before + self.tolerance and (number > 2 or not has_continuous):
                break
        return design

    def trials(self, space: DesignSpace, design: Tensor, index: int, reach: float = 1.0) -> Tensor:
        """``design`` [D], and then the feasible designs that differ from it in the variable at ``index``.

        A variable with many values moves by up to ``reach`` times its range.
        """
        levels, axis = space.levels.get(index), int(space.free[:index].sum())
        most = self.num_points if index < space.num_settings else self.num_levels
        if levels is None or (
            index < space.num_settings and len(levels) > 2 * self.num_points and axis not in space.choices
        ):
            unit = space.to_unit(design).repeat(self.num_points, 1)
            low, high = (unit[0, axis] + reach * sign for sign in (-1, 1))
            unit[:, axis] = torch.linspace(max(float(low), 0), min(float(high), 1), self.num_points)
            levels = space.snap(space.from_unit(unit))[:, index]
        elif index >= space.num_settings and most is not None and len(levels) > most:
            near = (levels - design[index]).abs().argsort()[1 : 1 + most // 2]
            levels = levels[torch.cat([near, torch.randperm(len(levels))[: most // 2]])]
        levels = levels[levels != design[index]].unique()
        moved = design.repeat(len(levels), 1)
        moved[:, index] = levels
        return torch.cat([design[None], moved[space.allows(moved)]])
