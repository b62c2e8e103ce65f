"""Separate warps for the few output directions that are hardest to interpolate.

One output may vary sharply with a parameter that barely affects the others. A single warp would suit neither.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .evidence import curved_directions, likeliest_metric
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
    shape: float = 0.0
    """Shape parameter of the component's multiquadric, or 0 for a spline."""


def _part(nodes: Tensor, values: Tensor, read: Tensor, write: Tensor, smooth: bool) -> Part:
    coefficients, shape = likeliest_metric(nodes, values @ read[:, None], identity_warp(nodes.shape[1]), smooth)
    return Part(read.tolist(), write.tolist(), coefficients.tolist(), shape)


def principal_parts(nodes: Tensor, values: Tensor, units: Tensor, smooth: bool) -> list[Part]:
    """Components along the leading principal directions of the detrended ``values`` [B, F], each with a REML warp.

    ``units`` [F] convert the values to noise units. With ``smooth`` the kernels are multiquadrics.
    """
    sizes, directions = curved_directions(nodes, values * units)
    count = min(_MAX_PARTS, max(int((sizes > 1e-3 * sizes[0]).sum()) - 1, 0))
    return [_part(nodes, values, x * units, (x / units).nan_to_num(0, 0, 0), smooth) for x in directions[:count]]


def single_parts(nodes: Tensor, values: Tensor, smooth: bool) -> list[Part]:
    """One component for each column of ``values`` [B, F], each with a REML warp."""
    return [_part(nodes, values, x, x, smooth) for x in torch.eye(values.shape[1]).to(values)]


class PartedRBF:
    """Sum of interpolants: one for each of the ``parts`` under its own warp, and one for the remainder.

    ``make(shape, nodes, values)`` builds each of them. The remainder's kernel has the given ``shape``.
    """

    def __init__(
        self,
        nodes: Tensor,
        values: Tensor,
        parts: Sequence[Part],
        make: Callable[[float, Tensor, Tensor], Interpolant],
        shape: float,
    ) -> None:
        *arrays, shapes = zip(*(Part(*x) for x in parts))  # a file holds plain lists, and an older one no shapes
        read, self.write, self.warps = (values.new_tensor(x) for x in arrays)
        numbers = values @ read.T
        self.own = [make(own, warp(nodes, c), x) for own, c, x in zip(shapes, self.warps, numbers.split(1, 1))]
        self.rest = make(shape, nodes, values - numbers @ self.write)

    def _sum(self, rest: Tensor, own: Sequence[Tensor]) -> Tensor:
        return rest.flatten(0, -2).addmm(torch.cat(list(own), -1).flatten(0, -2), self.write).view_as(rest)

    def __call__(self, points: Tensor) -> Tensor:
        return self._sum(self.rest(points), [x(warp(points, c)) for x, c in zip(self.own, self.warps)])

    def leave_one_out(self) -> Tensor:
        """Leave-one-out predictions ``[B, F]``, summed over the parts and the remainder."""
        return self._sum(self.rest.leave_one_out(), [x.leave_one_out() for x in self.own])

    def with_and_without_nearest(self, points: Tensor) -> Tensor:
        """Predictions ``[2, N, F]`` at ``points`` [N, P]: from all the nodes, and without each point's nearest."""
        own = [x.with_and_without_nearest(warp(points, c)) for x, c in zip(self.own, self.warps)]
        return self._sum(self.rest.with_and_without_nearest(points), own)
