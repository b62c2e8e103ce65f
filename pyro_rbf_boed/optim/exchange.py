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

    Each variable in turn takes its best feasible value, or changes places with the next if both have the same range,
    as when a pulse moves along a profile. That ends once a pass over them all gains nothing. The history holds the end
    points, best first.
    """

    num_passes: int = 8
    """The most passes over the variables."""
    num_levels: int | None = None
    """The most values of a readout's row to try at once, half of them near the present one. None tries all."""
    num_points: int = 6
    """The number of values to try at once of a variable that is not a readout's row."""
    shrink: float = 0.4
    """The factor by which the range of a variable's trial values shrinks about its present value, from pass to pass."""
    fidelity: float = 1.0
    rows_only: bool = False
    """Leave a design's settings as they are, and exchange only its readout's rows."""
    bounds_only: bool = False
    """Exchange only the variables that start on a bound, where a gradient says nothing of the rest of their range."""
    tolerance: float = 1e-3
    """A pass that gains less than this is the last."""

    def __call__(self, criterion: Criterion, space: DesignSpace, start: Tensor) -> History:
        ends = torch.stack([self.improve(criterion, space, design) for design in start])
        return History.of(criterion, space.with_sorted_rows(ends), self.fidelity).ranked()

    def improve(self, criterion: Criterion, space: DesignSpace, design: Tensor) -> Tensor:
        """The end point ``[D]`` of the exchange from one ``design``, with its rows and runs left unsorted."""
        best, order = -math.inf, space.free.nonzero()[:, 0].flip(0).tolist()  # rows first, since they cost least
        order = [index for index in order if space.is_row[index] or not self.rows_only]
        if self.bounds_only:
            order = [index for index in order if design[index] in (space.low[index], space.high[index])]
        is_narrowing = self.shrink < 1 and any(index not in space.levels for index in order)
        for number in range(self.num_passes):
            before = best
            for index in order:
                trials = torch.cat(
                    [self.trials(space, design, index, self.shrink**number), _swapped(space, design, index)]
                )
                values = criterion(trials, self.fidelity).value.nan_to_num(-math.inf)
                design, best = trials[values.argmax()], float(values.max())
            if not best > before + self.tolerance and (number > 2 or not is_narrowing):
                break
        return design

    def trials(self, space: DesignSpace, design: Tensor, index: int, reach: float = 1.0) -> Tensor:
        """The trial designs ``[K, D]`` of one exchange: ``design`` [D], and feasible changes of its variable ``index``.

        A variable with many values moves by up to ``reach`` times its range: to either end, to one random point in each
        equal part between them, and to some points just above a lower bound of 0.
        """
        levels, axis = space.levels.get(index), int(space.free[:index].sum())
        if space.is_row[index]:
            assert levels is not None
            if (most := self.num_levels) is not None and len(levels) > most:
                near = (levels - design[index]).abs().argsort()[1 : 1 + most // 2]
                levels = levels[torch.cat([near, torch.randperm(len(levels))[: most // 2]])]
        elif levels is None or (len(levels) > 2 * self.num_points and axis not in space.choices):
            unit, count = space.to_unit(design), self.num_points - 2
            shares = torch.cat([torch.arange(2), (torch.arange(count) + torch.rand(count)) / count]).double()
            low, high = ((unit[axis] + reach * sign).clamp(0, 1) for sign in (-1, 1))
            if space.starts_at_zero[axis] and low == 0:
                shares = torch.cat([shares, 10 ** (-0.8 * (torch.arange(1, 4) + torch.rand(3) / 2)).double()])
            unit = unit.repeat(len(shares), 1)
            unit[:, axis] = low.lerp(high, shares)
            levels = space.snap(space.from_unit(unit))[:, index]
        levels = levels[levels != design[index]].unique()
        moved = design.repeat(len(levels), 1)
        moved[:, space.shared_index == index] = levels[:, None]
        if not space.is_row[index] and space.is_constrained:  # the best often lies on the edge
            moved = space.move(design.expand_as(moved), moved).unique(dim=0)
        return torch.cat([design[None], moved[space.allows(moved) & (moved != design).any(1)]])


def _swapped(space: DesignSpace, design: Tensor, index: int) -> Tensor:
    """Swap the setting at ``index`` of ``design`` [D] with the next one, giving ``[1, D]``.

    The result has no rows unless the two have the same range, and the swap gives a different, feasible design.
    """
    pair, variables = [index, index + 1], list(space.variables.values())
    if index + 1 == len(design) or space.is_row[pair].any() or variables[index] != variables[index + 1]:
        return space.no_designs
    moved = design.clone()
    moved[pair] = design[pair[::-1]]
    moved = space.snap(moved)[None]
    return moved[space.allows(moved) & (moved != design).any(1)]
