"""The posterior of one law on one shot, by adaptive importance sampling."""

import math
from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from ...sampling.mixture import Mixture
from ...sampling.proposal import Proposal
from ...sampling.smc import next_power, resample
from .modes import Modes
from .shot import NUISANCES, LawModel

_ROUND, _MOST_ROUNDS = 256, 8
_ENOUGH, _FEW = 120, 25  # effective draws
_KEPT = 1024
_LOOSE = 0.15  # of the prior's width


class ShotPosterior(NamedTuple):
    """Equally weighted normal scores, under the prior N(0, I)."""

    z: Tensor  # [N, P + NUISANCES]
    log_evidence: float
    effective: float = math.inf
    """How many independent draws they are worth."""

    @property
    def is_rough(self) -> bool:
        """Whether that is too few to trust."""
        return self.effective < _FEW


def _about(modes: Modes, frames: float) -> Mixture:
    """Gaussians at the modes, narrow and broad.

    A loosely known parameter may cease to matter some way off, as G1 does once it is stiff. No slope at a mode shows
    that plateau, so a third of the draws take that parameter from its prior.
    """
    found = modes.linearize(frames)
    covariance, weights = found.covariance, (found.log_mass / 2).log_softmax(0)
    parts = [(weights, modes.z, 1.2 * covariance), (weights - math.log(2), modes.z, 4 * covariance)]
    widest, loosest = covariance.diagonal(0, 1, 2)[:, :-NUISANCES].amax(0).max(0)
    if widest > _LOOSE**2:
        kept = (torch.arange(modes.z.shape[1]) != loosest).double()
        parts.append((weights + math.log(0.75), modes.z * kept, 2 * covariance * kept.outer(kept) + (1 - kept).diag()))
    return Mixture.from_covariances(*map(torch.cat, zip(*parts)))


def sample_shot(model: LawModel, modes: Modes, frames: float) -> ShotPosterior:
    """Each round draws from a density fitted to those before, and all are weighed against the mixture of them all."""
    start = _about(modes, frames)
    densities, new = [start.log_prob], start.sample(_ROUND)
    z, heights = new[:0], new.new_zeros(0)
    while True:
        height = modes.shot.log_likelihood(model.residuals(new, modes.shot), frames)
        z, heights = torch.cat([z, new]), torch.cat([heights, height + dist.Normal(0, 1).log_prob(new).sum(1)])
        weights = heights - torch.stack([density(z) for density in densities]).logsumexp(0) + math.log(len(densities))
        effective = 1 / float(weights.softmax(0).square().sum())
        if effective > _ENOUGH or len(densities) == _MOST_ROUNDS:
            evidence = float(weights.logsumexp(0)) - math.log(len(z))
            return ShotPosterior(z[resample(weights, _KEPT)], evidence, effective)
        # Flattening the weights keeps a few lucky draws from setting the next proposal.
        flattened = z[resample(next_power(weights, 1.0, max(_ROUND / 4, effective)) * weights, _KEPT)]
        proposal = Proposal(flattened, z.shape[1], flattened)
        densities, new = [*densities, proposal.log_prob], proposal.sample(_ROUND)
