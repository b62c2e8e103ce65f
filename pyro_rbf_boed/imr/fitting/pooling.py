"""Combine shots that scatter about one gel, allowing for one that has nothing to do with it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from ..._utils.tensors import Params
from ...distributions.priors import Prior
from ...sampling.mixture import Mixture
from ...sampling.mixture_fitting import fit_mixture
from ...sampling.smc import resample, temper
from .sampling import ShotPosterior

LOGIT_SCATTER = -2.2
"""The prior's median scatter is a tenth of the parameter's own prior width, which is 15% under the broad priors."""

_STRAY = 0.1  # the prior chance, once there are enough shots to outvote one
_QUORUM = 3
_SURE = 6.0  # nats: the most that is taken back, since a Gaussian says little of the far tails
_GELS, _DRAWS = 200, 1000


class Population(NamedTuple):
    """The posterior of a gel, and with it that of each of its shots."""

    centre: Tensor  # m, [N, P]
    scatter: Tensor  # τ, [N, P]
    log_evidence: float
    shots: list[Tensor]  # each [_DRAWS, P]
    strays: Tensor  # [S], the chance of each


def stray_chance(num_shots: int) -> float:
    """ε, for each of so many."""
    return _STRAY if num_shots >= _QUORUM else 0.0


def log_normal_density(x: Tensor, covariance: Tensor) -> Tensor:
    """log N(x; 0, Σ) for ``[P, ...]`` and ``[P, P, ...]``: eliminating by hand beats LAPACK on many tiny matrices."""
    total = -len(x) * math.log(2 * math.pi) / 2 + 0 * x[0]
    while len(x):
        pivot, gain = covariance[0, 0], covariance[1:, 0] / covariance[0, 0]
        total = total - (x[0] ** 2 / pivot + pivot.log()) / 2
        x, covariance = x[1:] - gain * x[0], covariance[1:, 1:] - gain[:, None] * covariance[0, 1:]
    return total


class _Shots:
    """A shot's own posterior is L(z)·N(z; 0, I)/Z, and N(z; m, τ²)/N(z; 0, 1) is a multiple of a Gaussian.

    So with a Gaussian mixture for that posterior, ∫L(z)·N(z; m, τ²)dz has a closed form, and costs no simulations.
    """

    def __init__(self, shots: Sequence[ShotPosterior], size: int) -> None:
        mixtures = [fit_mixture(shot.z[:, :size], (1, 2, 3)) for shot in shots]
        self.all = Mixture.concatenate(mixtures)
        self.sizes = [len(mixture.means) for mixture in mixtures]
        self.stray = stray_chance(len(shots))

    def overlaps(self, centre: Tensor, scatter: Tensor) -> tuple[Tensor, ...]:
        """For each shot, log[(1 − ε)∫L·N(z; m, τ²)dz / Z] by component; and last log ε, for a stray. ``[N, K + 1]``."""
        shrink, eye = 1 - scatter**2, torch.eye(centre.shape[1]).double()[..., None, None]
        multiple = (centre**2 / (2 * shrink) - shrink.log() / 2 + math.log(2 * math.pi) / 2).sum(1, keepdim=True)
        offsets = (centre / shrink).T[..., None] - self.all.means.T[:, None]
        covariance = self.all.covariances.permute(1, 2, 0)[:, :, None] + eye * (scatter**2 / shrink).T[..., None]
        terms = multiple + self.all.log_weights + log_normal_density(offsets, covariance) + math.log1p(-self.stray)
        stray = torch.full_like(multiple, self.stray).log()
        return tuple(torch.cat([x, stray], 1) for x in terms.split(self.sizes, 1))

    def draw(self, index: int, overlap: Tensor, centre: Tensor, scatter: Tensor) -> Tensor:
        """The scores of one shot, given the gel: a product of Gaussians, or as they were if it is a stray."""
        own, shares = slice(sum(self.sizes[:index]), sum(self.sizes[: index + 1])), overlap.softmax(1).flatten()
        drawn = resample(shares.log(), _DRAWS)
        gel, part = drawn // overlap.shape[1], drawn % overlap.shape[1]
        belongs, alone = part < self.sizes[index], self.all.log_weights[own].exp().multinomial(_DRAWS, True)
        part, weight = part.where(belongs, alone), belongs[:, None] / scatter[gel] ** 2
        precision = torch.linalg.inv(self.all.covariances[own])[part]
        pull = (precision @ self.all.means[own][part, :, None])[..., 0] + weight * centre[gel]
        root = torch.linalg.cholesky(precision + torch.diag_embed(weight - belongs[:, None].double()))
        white = torch.linalg.solve_triangular(root, pull[..., None], upper=False) + torch.randn_like(pull)[..., None]
        return torch.linalg.solve_triangular(root.mT, white, upper=True)[..., 0]


def pool(shots: Sequence[ShotPosterior], size: int, count: int, shares_rest: bool = False) -> Population:
    """Each shot's first ``size`` normal scores are N(m, τ²), or with a small chance ε another draw from the prior.

    Records that do not show their equilibrium radius all hide it in the same way, and a law's misfit biases it in
    all alike. With ``shares_rest`` it is pooled too, and all the shots together say as much about it as one does.
    """
    each = _Shots(shots, size := size + shares_rest)

    def log_likelihood(params: Params) -> Tensor:
        return torch.stack([x.logsumexp(1) for x in each.overlaps(params["m"], params["logit"].sigmoid())]).sum(0)

    zeros = torch.zeros(size, dtype=torch.float64)
    prior = Prior({"m": dist.Normal(zeros, 1), "logit": dist.Normal(zeros + LOGIT_SCATTER, 1)})
    params, _, evidence = temper(prior, log_likelihood, count)
    if shares_rest and len(shots) > 1:
        found, usual = dist.Normal(params["m"][:, -1].mean(), params["m"][:, -1].std()), dist.Normal(0.0, 1.0)

        def discounted(params: Params) -> Tensor:
            lesson = (found.log_prob(params["m"][:, -1]) - usual.log_prob(params["m"][:, -1])).clamp_min(-_SURE)
            return log_likelihood(params) - (1 - 1 / len(shots)) * lesson

        params = temper(prior, discounted, count).params
    centre, scatter = params["m"], params["logit"].sigmoid()
    overlaps = each.overlaps(centre[:_GELS], scatter[:_GELS])
    return Population(
        centre,
        scatter,
        evidence + sum(shot.log_evidence for shot in shots),
        [each.draw(i, overlap, centre, scatter) for i, overlap in enumerate(overlaps)],
        torch.stack([overlap.softmax(1)[:, -1].mean() for overlap in overlaps]),
    )
