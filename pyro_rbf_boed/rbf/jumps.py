"""Detection and removal of a jump discontinuity, which a spline would smear over the nodes around it."""

from collections.abc import Callable

import torch
from torch import Tensor

from . import basis
from .evidence import likeliest_metric
from .local import LocalRBF
from .nodes import nearest
from .parts import Interpolant
from .warp import identity_warp

_MAX_UNEXPLAINED = 0.06  # the share of the step's bending energy that may be left over, given ample nodes
_MIN_JUMP = 4.0  # in units of the noise
_MIN_DOF = 6
_STARTS, _ROUNDS = 8, 3


def find_jump(nodes: Tensor, values: Tensor) -> Tensor | None:
    """Mask ``[B]`` of the ``nodes`` [B, P] on one side of a jump in ``values`` [B, F], or None if there is no jump.

    A jump is reported if some combination of the values is smooth but for a step: that is, if the values' few
    directions of highest bending energy explain nearly all of the step's. The split is found by local search, which
    moves single nodes and then the whole front, in turns. Values are in noise units.
    """
    dof, bending = len(nodes) - nodes.shape[1] - 1, basis.bending_matrix(nodes)
    if dof < _MIN_DOF or not bending.isfinite().all():
        return None
    levels, shapes = torch.linalg.eigh(bending)
    half = shapes * levels.clamp_min(0).sqrt()
    axes, sizes, directions = torch.linalg.svd(half.T @ values, full_matrices=False)
    kept = min(int((sizes.square() > bending.diagonal().median()).sum()), dof // 5)
    if not kept:
        return None
    rough, combinations = half @ axes[:, :kept], values @ directions[:kept].T
    explained = rough @ rough.T

    likely = torch.eye(len(nodes)).to(values)[(explained.diagonal() / bending.diagonal()).topk(_STARTS).indices]
    starts = torch.cat([_split_at_widest_gaps(torch.cat([values, combinations], 1)), likely])
    share, sides = _climb(starts, explained, bending)
    # Where a smooth change outweighs the jump, a split by value puts whole regions on the wrong side, and no single
    # node's move mends that. So take out the trend, at a few degrees of smoothness, and split what is left.
    trends = [shapes[:, : k * (nodes.shape[1] + 1)] for k in (1, 2, 4) if 2 * k * (nodes.shape[1] + 1) < len(nodes)]
    for _ in range(_ROUNDS):
        best = sides[share.topk(2).indices]
        steps = combinations @ (rough.T @ best.T / sizes[:kept, None])  # [B, 2]: each split, plus a smooth function
        detrended = torch.cat([*(steps - trend @ (trend.T @ (steps - best.T)) for trend in trends), steps], 1)
        share, sides = _climb(torch.cat([best, _split_at_best_levels(detrended, rough, half)]), explained, bending)
    beyond = sides[share.argmax()].bool()
    found = (
        1 - share.max() < _MAX_UNEXPLAINED * min(dof / 24, 1) ** 3
        and jump_size(bending, values, beyond).norm() > _MIN_JUMP
    )
    return beyond if found else None


def _split_at_widest_gaps(columns: Tensor) -> Tensor:
    """Binary splits ``[S, B]`` of those ``columns`` [B, C] whose sorted values have the widest relative gaps."""
    ordered = columns.sort(0).values
    widest, where = ordered.diff(dim=0).max(0)
    widest = (widest / (ordered[-1] - ordered[0])).nan_to_num(0)
    return (columns > ordered.gather(0, where[None])).T[widest.topk(min(_STARTS, len(widest))).indices].to(columns)


def _split_at_best_levels(columns: Tensor, rough: Tensor, half: Tensor) -> Tensor:
    """Binary splits s ``[C, B]`` of ``columns`` [B, C], each at the level that maximises |roughᵀs|/|halfᵀs|."""
    splits = []
    for column in columns.T:
        order = column.argsort()
        top, bottom = (factor[order].cumsum(0)[:-1].square().sum(1) for factor in (rough, half))
        splits.append(column > column[order[(top / bottom).argmax()]])
    return torch.stack(splits).to(columns)


def _climb(sides: Tensor, explained: Tensor, bending: Tensor) -> tuple[Tensor, Tensor]:
    """Maximise sᵀEs/sᵀWs from each binary split s of ``sides`` [S, B], by moving one node at a time.

    E is the ``explained`` part of the ``bending`` matrix W. Returns the ratios ``[S]`` and the splits ``[S, B]``.
    """
    size = sides.shape[1]
    for _ in range(size // 2):
        top, bottom = (_after_flips(sides, matrix) for matrix in (explained, bending))
        share, flip = (top / bottom).where(bottom > 1e-6 * bending.diagonal().min(), 0.0).max(1)
        sides = (sides - torch.nn.functional.one_hot(flip, size + 1)[:, :-1]).abs()
        if (flip == size).all():
            break
    return share, sides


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


def learn_front(nodes: Tensor, beyond: Tensor) -> Tensor:
    """Coefficients ``[P + 1, P]`` of the warp of ``nodes`` [B, P] in which the mask ``beyond`` [B] is smoothest.

    A jump's place may depend on parameters that the rest of the outputs ignore, so their warp would not do.
    """
    return likeliest_metric(nodes, beyond[:, None].to(nodes), identity_warp(nodes.shape[1]), smooth=False).coefficients


class SteppedRBF:
    """Interpolant with a jump: a smooth part, built by ``make(nodes, values)``, plus a step.

    The step applies where a spline of the mask ``beyond`` [B] is over one half. The spline is built in the coordinates
    that ``front`` maps points ``[N, P]`` to. Without those, a point takes the side of its nearest node.
    """

    def __init__(
        self,
        nodes: Tensor,
        values: Tensor,
        beyond: Tensor,
        make: Callable[[Tensor, Tensor], Interpolant],
        front: Callable[[Tensor], Tensor] | None,
    ) -> None:
        self.nodes, self.beyond, self.front = nodes, beyond[:, None], front
        self.height = jump_size(basis.bending_matrix(nodes), values, beyond)
        self.smooth = make(nodes, values - self.beyond * self.height)
        if front is not None:
            self.side = LocalRBF(front(nodes), self.beyond.to(values), 1, neighbors=len(nodes), rescale=False)

    def __call__(self, points: Tensor) -> Tensor:
        beyond = (
            self.side(self.front(points.detach())) > 0.5 if self.front else self.beyond[nearest(points, self.nodes)]
        )
        return self.smooth(points) + beyond * self.height

    def leave_one_out(self) -> Tensor:
        """Leave-one-out predictions ``[B, F]``, with each node's side of the jump predicted from the other nodes."""
        beyond = self.side.leave_one_out() > 0.5 if self.front else self.beyond[nearest(self.nodes, self.nodes, 2)]
        return self.smooth.leave_one_out() + beyond * self.height

    def with_and_without_nearest(self, points: Tensor) -> Tensor:
        """Predictions ``[2, N, F]`` at ``points`` [N, P]: from all the nodes, and without each point's nearest."""
        if self.front:
            beyond = self.side.with_and_without_nearest(self.front(points)) > 0.5
        else:
            beyond = self.beyond[torch.stack([nearest(points, self.nodes, rank) for rank in (1, 2)])]
        return self.smooth.with_and_without_nearest(points) + beyond * self.height
