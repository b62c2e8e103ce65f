"""Maximise a noisy score that is cheap in batches, and whose peak may be very narrow.

A Gaussian process cannot resolve a peak a thousandth of the range wide from the few designs that it can hold. Here a
population breeds at every scale, and its best members are scored with growing care.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from ..space.design_space import DesignSpace
from .landscape import broad

Score: TypeAlias = Callable[[Tensor, int], Tensor]
"""From designs ``[K, D]``, and a number of draws to spend on each, to ``[K]``; NaN where there is none."""

_CHILDREN, _PARENTS = 56, 12
_RACE = ((128, 32), (256, 12), (1024, 3))  # draws, and how many designs get them
_FEW_DRAWS = 64
_DECADES = 3.5


def zoom(space: DesignSpace, score: Score, seeds: Tensor, effort: float = 1.0) -> tuple[Tensor, Tensor]:
    """The finalists ``[k, D]`` and their scores, the best first. ``seeds`` [n, D] are designs that once were good.

    Under an ``effort`` of 1 there are fewer rounds, and more finalists come back less carefully scored.
    """
    designs = space.candidates
    if designs is None:
        seeds = seeds[space.allows(seeds) & (space.snap(seeds) == seeds).all(1)]
        designs = torch.cat([seeds, broad(space, min(96 * max(space.dimension, 1), 768))])
    designs, values = _ranked(designs, score, _FEW_DRAWS)
    if space.candidates is None and space.dimension:
        for _ in range(math.ceil(effort * min(3 + 2 * space.dimension, 40))):
            parents = _apart(space, designs[values > -math.inf] if values[0] > -math.inf else designs)
            designs, values = _ranked(torch.cat([parents, _children(space, parents, designs)]), score, _FEW_DRAWS)
    for draws, count in _RACE[: None if effort >= 1 else 1]:
        if space.candidates is None and space.dimension and draws < _RACE[-1][0]:
            designs = torch.cat(
                [_apart(space, designs, count // 2), _children(space, designs[:4], designs, count // 2)]
            )
        designs, values = _ranked(designs[:count], score, draws)
    return designs, values.where(values > -math.inf, math.nan)


def _ranked(designs: Tensor, score: Score, draws: int) -> tuple[Tensor, Tensor]:
    designs = designs.unique(dim=0)
    values, order = score(designs, draws).nan_to_num(-math.inf).sort(descending=True, stable=True)
    return designs[order], values


def _apart(space: DesignSpace, ranked: Tensor, count: int = _PARENTS) -> Tensor:
    """The best half of ``count`` designs, and then the best that lie far from those, in case another peak is higher."""
    unit, chosen = space.to_unit(ranked), list(range(min(count // 2, len(ranked))))
    gaps = torch.cdist(unit, unit)
    while len(chosen) < count and len(far := (gaps[:, chosen].amin(1) > 0.03).nonzero()):
        chosen.append(int(far[0]))
    return ranked[chosen]


def _children(space: DesignSpace, parents: Tensor, others: Tensor, count: int = _CHILDREN) -> Tensor:
    """Steps of every size from the ``parents``: along some axes, or along the differences between good designs."""

    def pick(designs: Tensor) -> Tensor:
        return designs[(len(designs) * torch.rand(count) ** 2).long()]

    start = pick(parents)
    unit, size = space.to_unit(start), 0.5 * 10 ** (-_DECADES * torch.rand(count, 1, dtype=torch.float64) ** 1.5)
    axes = torch.rand(unit.shape)
    moving = (axes < torch.rand(count, 1)) | (axes == axes.amin(1, keepdim=True))
    stepped = space.from_unit((unit + size * moving * torch.randn_like(unit)).clamp(0, 1))
    # Differences run along a ridge, or along a constraint, however it lies.
    drifted = start + 1.5 * torch.rand(count, 1, dtype=torch.float64) * (pick(others[: 2 * _PARENTS]) - pick(parents))
    end = stepped.where(torch.rand(count, 1) < 0.6, drifted.clamp(space.low, space.high))
    for index, levels in space.levels.items():
        end[:, index] = end[:, index].where(torch.rand(count) > 0.2, levels[torch.randint(len(levels), (count,))])
    return _within(space, start, end)


def _within(space: DesignSpace, start: Tensor, end: Tensor) -> Tensor:
    """Each of ``end`` [N, D], or the last feasible design on the way to it from ``start``."""
    slack, growth = space.limit - start @ space.matrix.T, (end - start) @ space.matrix.T
    shares = (slack / growth).where(growth > 0, 1.0).clamp(0, 1)
    share = torch.nn.functional.pad(shares, (0, 1), value=1.0).amin(1, keepdim=True)
    moved = space.snap(end.where(space.allows(end)[:, None], start.lerp(end, share)))
    return moved.where(space.allows(moved)[:, None], start)
