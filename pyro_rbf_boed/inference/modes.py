"""Reach a posterior by climbing to it. Tempering follows the broadest road, and can miss a peak down a thin ridge."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import constraints

from .._utils.tensors import Params, take
from ..sampling.mixture import Mixture
from ..sampling.smc import Particles, Sampler, Score
from ..sampling.transforms import Unconstrain
from .linearization import LevenbergMarquardt, Linearization

MOST_DIMENSIONS = 16
"""A step takes about half the square of this many evaluations."""

_CLIMB = LevenbergMarquardt(num_steps=200, tolerance=1e-4, unchecked_gain=0.0)
_FINALISTS = 8
_WIDER = 2.0  # than the Gaussians at the modes
_THINNEST = 1e-6  # of a Gaussian's longest axis


def sample_from_modes(
    starts: Params, supports: Mapping[str, constraints.Constraint], score: Score, count: int
) -> Particles:
    """``count`` particles, tempered from Gaussians at the highest points that the continuous ``starts`` lead to."""
    space = Unconstrain(starts, supports)
    scale = (rows := space.rows(starts)).std(0)

    def height(x: Tensor) -> Tensor:
        params, total = space.params(x.flatten(0, -2) * scale)
        if (inside := total.isfinite()).any():
            total[inside] += sum(score(take(params, inside)))
        return total.nan_to_num(-math.inf, -math.inf, -math.inf).view(x.shape[:-1])

    def linearize(_: Tensor, x: Tensor, __: Tensor | None) -> Linearization:
        return Linearization.from_log_density(height, x)

    found = _CLIMB(linearize, rows / scale, torch.arange(len(rows)))
    found = found.take(found.log_density.argsort(descending=True)[:_FINALISTS])
    lengths = found.root.norm(dim=1, keepdim=True)
    found = found._replace(root=found.root * (_THINNEST * lengths.amax(2, keepdim=True) / lengths).clamp_min(1))
    masses = found.log_mass.nan_to_num(neginf=-1e300).log_softmax(0)
    start = Mixture(masses, found.x * scale, _WIDER * scale[:, None] * found.root, triangular=False)

    def bridge(params: Params) -> tuple[Tensor, Tensor]:
        density = start.log_prob(x := space.rows(params)) - space.params(x)[1]
        return density, sum(score(params), -density)

    draws, volume = space.params(start.sample(2 * count))
    return Sampler(take(draws, volume.isfinite().nonzero()[:count, 0]), supports, bridge).particles()
