"""Coordinates of their own for the few directions in which the values are hardest to interpolate.

One output may turn sharply with a parameter that the others hardly feel. A single warp would serve neither.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .evidence import curved_directions, likeliest_warp
from .warp import identity_warp, warp

_MOST = 3


class Interpolant(Protocol):
    """What ``LocalRBF`` offers, for points ``[N, P]`` and values ``[B, F]``."""

    def __call__(self, points: Tensor) -> Tensor: ...

    def leave_one_out(self) -> Tensor: ...

    def with_and_without_nearest(self, points: Tensor) -> Tensor: ...


class Part(NamedTuple):
    """One number, ``values @ read``, that adds ``write`` times itself to the values. Lists, so that it is JSON."""

    read: Sequence[float]
    write: Sequence[float]
    coefficients: Sequence[Sequence[float]]
    """Of its own warp."""


def _part(nodes: Tensor, values: Tensor, read: Tensor, write: Tensor) -> Part:
    coefficients = likeliest_warp(nodes, values @ read[:, None], identity_warp(nodes.shape[1]))
    return Part(read.tolist(), write.tolist(), coefficients.tolist())


def principal_parts(nodes: Tensor, values: Tensor, units: Tensor) -> list[Part]:
    """The hardest directions of ``values`` [B, F], which ``units`` [F] turn into multiples of their noise."""
    sizes, directions = curved_directions(nodes, values * units)
    count = min(_MOST, max(int((sizes > 1e-3 * sizes[0]).sum()) - 1, 0))
    return [_part(nodes, values, x * units, (x / units).nan_to_num(0, 0, 0)) for x in directions[:count]]


def single_parts(nodes: Tensor, values: Tensor) -> list[Part]:
    """Each column of ``values`` [B, F] by itself."""
    return [_part(nodes, values, x, x) for x in torch.eye(values.shape[1]).to(values)]


class PartedRBF:
    """An interpolant for each of the ``parts``, and one for the rest. ``make(nodes, values)`` builds each."""

    def __init__(
        self, nodes: Tensor, values: Tensor, parts: Sequence[Part], make: Callable[[Tensor, Tensor], Interpolant]
    ) -> None:
        read, self.write, self.warps = (values.new_tensor(x) for x in zip(*parts))
        numbers = values @ read.T
        self.own = [make(warp(nodes, c), x) for c, x in zip(self.warps, numbers.split(1, 1))]
        self.rest = make(nodes, values - numbers @ self.write)

    def _sum(self, rest: Tensor, own: Sequence[Tensor]) -> Tensor:
        return rest.flatten(0, -2).addmm(torch.cat(list(own), -1).flatten(0, -2), self.write).view_as(rest)

    def __call__(self, points: Tensor) -> Tensor:
        return self._sum(self.rest(points), [x(warp(points, c)) for x, c in zip(self.own, self.warps)])

    def leave_one_out(self) -> Tensor:
        return self._sum(self.rest.leave_one_out(), [x.leave_one_out() for x in self.own])

    def with_and_without_nearest(self, points: Tensor) -> Tensor:
        own = [x.with_and_without_nearest(warp(points, c)) for x, c in zip(self.own, self.warps)]
        return self._sum(self.rest.with_and_without_nearest(points), own)
