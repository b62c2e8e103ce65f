"""Reach a posterior by climbing to it. Tempering follows the broadest road, and can miss a peak down a thin ridge."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.distributions import constraints

from .._utils.tensors import Params, take
from ..sampling.mixture import Mixture
from ..sampling.smc import Particles, Sampler, Score
from ..sampling.transforms import Unconstrain

MOST_DIMENSIONS = 16
"""A step takes about half the square of this many evaluations."""

_STEP = 1e-4  # of the starts' spread
_STEPS, _HALVE_EVERY, _FINALISTS = 150, 25, 8
_DAMPINGS = torch.cat([torch.zeros(1), 10 ** torch.arange(-1.0, 9.0)]).double()
_WIDER = 4.0  # in variance


def _curvature(height: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At ``x`` [N, P]: the slope, and the sizes [N, P] and the axes [N, P, P] of the curvature."""
    size = x.shape[1]
    eye, (i, j) = _STEP * torch.eye(size).to(x), torch.triu_indices(size, size, 1)
    shifts = torch.cat([0 * eye[:1], eye, -eye, eye[i] + eye[j], -eye[i] - eye[j]])
    centre, up, down, both, neither = height(x[:, None] + shifts).split([1, size, size, len(i), len(i)], 1)
    along = up + down - 2 * centre
    hessian = along.diag_embed()
    hessian[:, i, j] = hessian[:, j, i] = (both + neither - 2 * centre - along[:, i] - along[:, j]) / 2
    sizes, axes = torch.linalg.eigh(hessian.nan_to_num(0, 0, 0) / _STEP**2)
    return (up - down).nan_to_num(0, 0, 0) / (2 * _STEP), sizes.abs().clamp_min(0.1), axes


def _climb(height: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Damped Newton steps from each of ``x`` [N, P]. The lower half gives up from time to time."""
    for step in range(1, _STEPS + 1):
        slope, sizes, axes = _curvature(height, x)
        trials = x[:, None] + ((slope[:, None] @ axes) / (sizes[:, None] + _DAMPINGS[:, None])) @ axes.mT
        trials = torch.cat([x[:, None], trials], 1)
        heights, best = height(trials).max(1)
        x = trials[torch.arange(len(x)), best]
        if step % _HALVE_EVERY == 0:
            x = x[heights.argsort(descending=True)[: max(len(x) // 2, _FINALISTS)]]
    return x[:_FINALISTS]


def from_peaks(starts: Params, supports: Mapping[str, constraints.Constraint], score: Score, count: int) -> Particles:
    """``count`` particles, tempered from Gaussians at the highest points that the continuous ``starts`` lead to."""
    space = Unconstrain(starts, supports)
    scale = (rows := space.rows(starts)).std(0)

    def height(x: Tensor) -> Tensor:
        params, total = space.params(x.flatten(0, -2) * scale)
        if (inside := total.isfinite()).any():
            total[inside] += sum(score(take(params, inside)))
        return total.nan_to_num(-math.inf, -math.inf, -math.inf).view(x.shape[:-1])

    peaks = _climb(height, rows / scale)
    _, sizes, axes = _curvature(height, peaks)
    sizes = sizes.clamp_max(1e12 * sizes.amin(1, keepdim=True))
    covariances = _WIDER * (axes / sizes[:, None]) @ axes.mT * scale * scale[:, None]
    masses = (height(peaks) - sizes.log().sum(1) / 2).nan_to_num(neginf=-1e300).log_softmax(0)
    start = Mixture(masses, peaks * scale, (covariances + covariances.mT) / 2)

    def bridge(params: Params) -> tuple[Tensor, Tensor]:
        density = start.log_prob(x := space.rows(params)) - space.params(x)[1]
        return density, sum(score(params), -density)

    draws, volume = space.params(start.distribution().sample((2 * count,)))
    return Sampler(take(draws, volume.isfinite().nonzero()[:count, 0]), supports, bridge).particles()
