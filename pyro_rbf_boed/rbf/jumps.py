"""Detection and removal of a jump discontinuity, which a spline would smear over the nodes around it."""

from collections.abc import Callable

import torch
from torch import Tensor

from . import basis
from .nodes import nearest
from .parts import Interpolant

_MAX_UNEXPLAINED = 0.06  # the share of the step's bending energy that may be left over, given ample nodes
_MIN_JUMP = 4.0  # in units of the noise
_MIN_DOF = 6


def find_jump(nodes: Tensor, values: Tensor) -> Tensor | None:
    """Mask ``[B]`` of the ``nodes`` [B, P] on one side of a jump in ``values`` [B, F], or None if there is no jump.

    A jump is reported if some combination of the values is smooth but for a step: that is, if the values' few
    directions of highest bending energy explain nearly all of the step's. The split is found by greedy local search.
    Values are in noise units.
    """
    dof, bending = len(nodes) - nodes.shape[1] - 1, basis.bending_matrix(nodes)
    if dof < _MIN_DOF or not bending.isfinite().all():
        return None
    levels, shapes = torch.linalg.eigh(bending)
    half = shapes * levels.clamp_min(0).sqrt()
    axes, sizes, directions = torch.linalg.svd(half.T @ values, full_matrices=False)
    kept = min(int((sizes.square() > bending.diagonal().median()).sum()), dof // 5)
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
        1 - share.max() < _MAX_UNEXPLAINED * min(dof / 24, 1) ** 3
        and jump_size(bending, values, beyond).norm() > _MIN_JUMP
    )
    return beyond if found else None


def _after_flips(sides: Tensor, matrix: Tensor) -> Tensor:
    """Quadratic forms sᵀMs ``[S, B + 1]`` of the binary ``sides`` [S, B]: with each entry flipped, then with none."""
    products = sides @ matrix
    changes = 2 * (1 - 2 * sides) * products + matrix.diagonal()
    return (products * sides).sum(1, keepdim=True) + torch.nn.functional.pad(changes, (0, 1))


def jump_size(bending: Tensor, values: Tensor, beyond: Tensor) -> Tensor:
    """Step height ``[F]`` that minimises the bending energy of ``values`` y [B, F]: sᵀWy/sᵀWs.

    s is the mask ``beyond`` [B], and W is the ``bending`` matrix. The height is zero if s is constant.
    """
    product = bending @ beyond.to(values)
    return (
        product @ values / product[beyond].sum() if beyond.any() and not beyond.all() else torch.zeros_like(values[0])
    )


class SteppedRBF:
    """Interpolant with a jump: a smooth part, built by ``make(nodes, values)``, plus a step.

    The step applies at points whose nearest node is in the mask ``beyond`` [B].
    """

    def __init__(
        self, nodes: Tensor, values: Tensor, beyond: Tensor, make: Callable[[Tensor, Tensor], Interpolant]
    ) -> None:
        self.nodes, self.offsets = nodes, beyond[:, None] * jump_size(basis.bending_matrix(nodes), values, beyond)
        self.smooth = make(nodes, values - self.offsets)

    def __call__(self, points: Tensor) -> Tensor:
        return self.smooth(points) + self.offsets[nearest(points, self.nodes)]

    def leave_one_out(self) -> Tensor:
        """Leave-one-out predictions ``[B, F]``, with each node's side of the jump taken from its nearest neighbour."""
        return self.smooth.leave_one_out() + self.offsets[nearest(self.nodes, self.nodes, 2)]

    def with_and_without_nearest(self, points: Tensor) -> Tensor:
        """Predictions ``[2, N, F]`` at ``points`` [N, P]: from all the nodes, and without each point's nearest."""
        sides = torch.stack([nearest(points, self.nodes, rank) for rank in (1, 2)])
        return self.smooth.with_and_without_nearest(points) + self.offsets[sides]
