"""Posterior sampling that starts from a multi-start search for the modes.

Tempering from the prior follows the bulk of the mass, and can miss a mode at the end of a thin ridge.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import constraints

from .._utils.tensors import Params, take
from ..sampling.chains import Particles, Score
from ..sampling.mixture import Mixture
from ..sampling.smc import Sampler
from ..sampling.transforms import Unconstrain
from .linearization import LevenbergMarquardt, Linearization

MOST_DIMENSIONS = 16
"""The most parameters P for which modes are searched. A Newton step takes P² + P + 1 evaluations."""

_OPTIMIZER = LevenbergMarquardt(num_steps=25, tolerance=1e-5, unchecked_gain=0.0)
_ROUNDS, _FINALISTS = 6, 8  # of successive halving, each of which also resets the damping
_WIDER = 2.0  # the factor on the standard deviations of the Laplace approximations
_THINNEST = 1e-6  # the shortest axis of a Gaussian, as a share of its longest


def sample_from_modes(
    starts: Params, supports: Mapping[str, constraints.Constraint], score: Score, count: int
) -> Particles:
    """Draw ``count`` posterior particles by tempering from a mixture of Laplace approximations.

    Damped Newton steps ascend from each of the continuous ``starts`` [N, *event]. Widened Gaussians at the highest end
    points, weighted by their Laplace masses, are the initial distribution of sequential Monte Carlo. ``score`` gives
    the log prior and the log likelihood. The result's ``log_evidence`` is the model's, but its ``log_likelihood`` is
    the log ratio of the unnormalised posterior to that mixture.
    """
    space = Unconstrain(starts, supports)
    scale = (rows := space.rows(starts)).std(0)

    def log_posterior(x: Tensor) -> Tensor:
        params, total = space.params(x.flatten(0, -2) * scale)
        if (inside := total.isfinite()).any():
            total[inside] += sum(score(take(params, inside)))
        return total.nan_to_num(-math.inf, -math.inf, -math.inf).view(x.shape[:-1])

    def linearize(_: Tensor, x: Tensor, __: Tensor | None) -> Linearization:
        return Linearization.from_log_density(log_posterior, x)

    x = rows / scale
    for _ in range(_ROUNDS):
        found = _OPTIMIZER(linearize, x, torch.arange(len(x)))
        found = found.take(found.log_density.argsort(descending=True)[: max(len(x) // 2, _FINALISTS)])
        x = found.x
    found = found.take(slice(_FINALISTS))
    lengths = found.root.norm(dim=1, keepdim=True)
    found = found._replace(root=found.root * (_THINNEST * lengths.amax(2, keepdim=True) / lengths).clamp_min(1))
    masses = found.log_mass.nan_to_num(neginf=-1e300).log_softmax(0)
    start = Mixture(masses, found.x * scale, _WIDER * scale[:, None] * found.root, triangular=False)

    def bridge(params: Params) -> tuple[Tensor, Tensor]:
        density = start.log_prob(x := space.rows(params)) - space.params(x)[1]
        return density, sum(score(params), -density)

    draws, volume = space.params(start.sample(2 * count))
    return Sampler(take(draws, volume.isfinite().nonzero()[:count, 0]), supports, bridge).particles()
