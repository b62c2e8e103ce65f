"""Where a function jumps, so that a spline need not smear the jump over the nodes around it."""

from collections.abc import Callable

import torch
from torch import Tensor

from . import basis
from .nodes import nearest
from .parts import Interpolant

_DOUBT = 0.06  # the share of the step's roughness that may be left over, given ample nodes
_LEAST_JUMP = 4.0  # in units of the noise
_LEAST_FREEDOM = 6


def find_jump(nodes: Tensor, values: Tensor) -> Tensor | None:
    """Which ``nodes`` [B, P] lie beyond a jump in ``values`` [B, F], given in units of their noise; or None.

    There is one if some combination of the values is smooth but for that step: if, in the spline's measure of
    roughness, the values' few roughest directions account for nearly all of the step's.
    """
    freedom, bending = len(nodes) - nodes.shape[1] - 1, basis.bending_matrix(nodes)
    if freedom < _LEAST_FREEDOM or not bending.isfinite().all():
        return None
    levels, shapes = torch.linalg.eigh(bending)
    half = shapes * levels.clamp_min(0).sqrt()
    axes, sizes, directions = torch.linalg.svd(half.T @ values, full_matrices=False)
    kept = min(int((sizes.square() > bending.diagonal().median()).sum()), freedom // 5)
    rough, columns = half @ axes[:, :kept], torch.cat([values, values @ directions[:kept].T], 1)
    explained, ordered = rough @ rough.T, columns.sort(0).values

    # Climb, a node at a time, from the splits at the widest gaps and from the likeliest single nodes.
    widest, where = ordered.diff(dim=0).max(0)
    widest = (widest / (ordered[-1] - ordered[0])).nan_to_num(0)
    gaps = (columns > ordered.gather(0, where[None])).T[widest.topk(min(8, len(widest))).indices]
    likely = (explained.diagonal() / bending.diagonal()).topk(8).indices
    sides = torch.cat([gaps.to(values), torch.eye(len(nodes)).to(values)[likely]])
    for _ in range(12):
        top, bottom = (_after_flips(sides, matrix) for matrix in (explained, bending))
        share, flip = (top / bottom).where(bottom > 1e-6 * bending.diagonal().min(), 0.0).max(1)
        sides = (sides - torch.nn.functional.one_hot(flip, len(nodes) + 1)[:, :-1]).abs()
    beyond = sides[share.argmax()].bool()
    found = (
        1 - share.max() < _DOUBT * min(freedom / 24, 1) ** 3 and jump_size(bending, values, beyond).norm() > _LEAST_JUMP
    )
    return beyond if found else None


def _after_flips(sides: Tensor, matrix: Tensor) -> Tensor:
    """sᵀMs for each row s of ``sides`` [S, B], with each entry flipped in turn and then with none: ``[S, B + 1]``."""
    pulls = sides @ matrix
    changes = 2 * (1 - 2 * sides) * pulls + matrix.diagonal()
    return (pulls * sides).sum(1, keepdim=True) + torch.nn.functional.pad(changes, (0, 1))


def jump_size(bending: Tensor, values: Tensor, beyond: Tensor) -> Tensor:
    """The step ``[F]`` at the nodes ``beyond`` [B] that leaves ``values`` [B, F] smoothest."""
    pull = bending @ beyond.to(values)
    return pull @ values / pull[beyond].sum() if beyond.any() and not beyond.all() else torch.zeros_like(values[0])


class SteppedRBF:
    """What ``make(nodes, values)`` builds, plus a step wherever the nearest node is one of those ``beyond`` [B]."""

    def __init__(
        self, nodes: Tensor, values: Tensor, beyond: Tensor, make: Callable[[Tensor, Tensor], Interpolant]
    ) -> None:
        self.nodes, self.offsets = nodes, beyond[:, None] * jump_size(basis.bending_matrix(nodes), values, beyond)
        self.smooth = make(nodes, values - self.offsets)

    def __call__(self, points: Tensor) -> Tensor:
        return self.smooth(points) + self.offsets[nearest(points, self.nodes)]

    def leave_one_out(self) -> Tensor:
        return self.smooth.leave_one_out() + self.offsets[nearest(self.nodes, self.nodes, 2)]

    def with_and_without_nearest(self, points: Tensor) -> Tensor:
        sides = torch.stack([nearest(points, self.nodes, rank) for rank in (1, 2)])
        return self.smooth.with_and_without_nearest(points) + self.offsets[sides]
