"""Space-filling node selection, nearest-node search and a convex hull test."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from .basis import squared_distances

_MOST_FOR_TREE = 8  # dimensions, past which a k-d tree is slower than comparing all pairs
_HULL_STEPS = 80


def spread(candidates: Tensor, count: int, existing: Tensor, priority: Tensor | None = None) -> Tensor:
    """Weighted farthest-point (greedy maximin) selection of up to ``count`` of the ``candidates`` [M, P], as indices.

    Each pick is the candidate farthest from the ``existing`` nodes [B, P] and the earlier picks. Distances are weighted
    by ``priority`` [M] and by the candidates' density, without which rare outliers would take most of the budget.
    """
    points = candidates.detach().cpu().numpy()
    spacing = _distance_to_neighbour(points, min(20, len(points)))
    weight = (spacing + 1e-3 * spacing.mean() + 1e-300) ** -0.5
    if priority is not None:
        weight = weight * priority.cpu().numpy()
    picks = []
    if len(existing):
        gap = KDTree(existing.detach().cpu().numpy()).query(points)[0]
    else:
        picks.append(int(np.linalg.norm(points - points.mean(0), axis=1).argmin()))
        gap = np.linalg.norm(points - points[picks[0]], axis=1)
    axes = np.ascontiguousarray(points.T)  # sums over the first axis are several times quicker
    while len(picks) < count and gap.max() > 1e-9:
        picks.append(int((gap * weight).argmax()))
        gap = np.minimum(gap, np.sqrt(np.square(axes - axes[:, picks[-1], None]).sum(0)))
    return torch.tensor(picks, dtype=torch.long)


def _distance_to_neighbour(points: NDArray, rank: int) -> NDArray:
    """The distance ``[M]`` from each of ``points`` [M, P] to its nearest point of that ``rank``; 1 is itself."""
    if points.shape[1] <= _MOST_FOR_TREE:
        return KDTree(points, 48).query(points, [rank])[0][:, 0]
    x = torch.from_numpy(points - points.mean(0))
    squares = (squared_distances(part, x).topk(rank, largest=False).values[:, -1] for part in x.split(128))
    return torch.cat(list(squares)).clamp_min(0).sqrt().numpy()


def nearest(points: Tensor, nodes: Tensor, rank: int = 1) -> Tensor:
    """Index ``[N]`` of the nearest of ``nodes`` [B, P] to each of ``points`` [N, P]; the second for ``rank`` 2."""
    index = KDTree(nodes.detach().cpu().numpy()).query(points.detach().cpu().numpy(), [rank])[1][:, 0]
    return torch.as_tensor(index, device=points.device)


def outside_hull(points: Tensor, nodes: Tensor) -> Tensor:
    """Mask ``[N]`` of the ``points`` [N, P] outside the convex hull of ``nodes``, by Gilbert's (1966) algorithm.

    A point counts as outside only if a separating plane is found within ``_HULL_STEPS`` iterations.
    """
    closest, undecided = nodes[squared_distances(points, nodes).argmin(1)], torch.arange(len(points))
    outside = torch.ones_like(points[:, 0], dtype=torch.bool)
    for _ in range(_HULL_STEPS):
        direction = points - closest
        reach, support = (direction @ nodes.T).max(1)
        rows = (~((direction * points).sum(1) > reach + 1e-12)).nonzero()[:, 0]
        edge = nodes[support] - closest
        step = (direction * edge).sum(1) / edge.square().sum(1).clamp_min(1e-300)
        points, closest, undecided = points[rows], (closest + step.clamp(0, 1)[:, None] * edge)[rows], undecided[rows]
        if not len(rows):
            break
    return outside.index_fill(0, undecided.to(outside.device), False)
