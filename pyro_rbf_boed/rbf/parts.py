"""Separate warps for the few output directions that are hardest to interpolate.

One output may vary sharply with a parameter that barely affects the others. A single warp would suit neither.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .evidence import curved_directions, likeliest_warp
from .warp import identity_warp, warp

_MAX_PARTS = 3


class Interpolant(Protocol):
    """Protocol of interpolants from points ``[N, P]`` to values ``[N, F]``. ``LocalRBF`` documents the methods."""

    def __call__(self, points: Tensor) -> Tensor: ...

    def leave_one_out(self) -> Tensor: ...

    def with_and_without_nearest(self, points: Tensor) -> Tensor: ...


class Part(NamedTuple):
    """Rank-one component ``(values @ read)·write`` of the values, interpolated under its own warp.

    ``read`` and ``write`` are ``[F]``. The fields are lists, so that they can be saved as JSON.
    """

    read: Sequence[float]
    write: Sequence[float]
    coefficients: Sequence[Sequence[float]]
    """Coefficients ``[P + 1, P]`` of the component's warp."""


def _part(nodes: Tensor, values: Tensor, read: Tensor, write: Tensor) -> Part:
    coefficients = likeliest_warp(nodes, values @ read[:, None], identity_warp(nodes.shape[1]))
    return Part(read.tolist(), write.tolist(), coefficients.tolist())


def principal_parts(nodes: Tensor, values: Tensor, units: Tensor) -> list[Part]:
    """Components along the leading principal directions of the detrended ``values`` [B, F], each with a REML warp.

    ``units`` [F] convert the values to noise units.
    """
    sizes, directions = curved_directions(nodes, values * units)
    count = min(_MAX_PARTS, max(int((sizes > 1e-3 * sizes[0]).sum()) - 1, 0))
    return [_part(nodes, values, x * units, (x / units).nan_to_num(0, 0, 0)) for x in directions[:count]]


def single_parts(nodes: Tensor, values: Tensor) -> list[Part]:
    """One component for each column of ``values`` [B, F], each with a REML warp."""
    return [_part(nodes, values, x, x) for x in torch.eye(values.shape[1]).to(values)]


class PartedRBF:
    """Sum of interpolants: one for each of the ``parts`` under its own warp, and one for the remainder.

    ``make(nodes, values)`` builds each of them.
    """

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
