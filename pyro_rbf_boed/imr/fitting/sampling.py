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

_ROUND, _MOST_ROUNDS = 256, 8  # draws in a round; and rounds
_TARGET_ESS, _MIN_ESS = 120, 25  # effective draws
_KEPT = 1024  # draws after resampling
_WEAKLY_IDENTIFIED_STD = 0.15  # of the prior's width


class ShotPosterior(NamedTuple):
    """Equally weighted posterior draws of one shot's normal scores, under the prior N(0, I), and its log evidence."""

    z: Tensor  # [N, P + NUISANCES]
    log_evidence: float
    ess: float = math.inf
    """The effective sample size of the importance weights, before resampling."""

    @property
    def has_low_ess(self) -> bool:
        """Whether the effective sample size is too small for the draws to be trusted."""
        return self.ess < _MIN_ESS


def _initial_proposal(modes: Modes, frames: float) -> Mixture:
    """The first importance proposal: a mixture of narrow and broad Laplace approximations at the modes.

    The likelihood may be flat far from the modes in a weakly identified parameter, as it is for large G1. No Jacobian
    at a mode shows that plateau, so a third of the draws take the least identified such parameter from its prior.
    """
    found = modes.linearize(frames)
    covariance, weights = found.covariance, (found.log_mass / 2).log_softmax(0)
    parts = [(weights, modes.z, 1.2 * covariance), (weights - math.log(2), modes.z, 4 * covariance)]
    widest, loosest = covariance.diagonal(0, 1, 2)[:, :-NUISANCES].amax(0).max(0)
    if widest > _WEAKLY_IDENTIFIED_STD**2:
        kept = (torch.arange(modes.z.shape[1]) != loosest).double()
        parts.append((weights + math.log(0.75), modes.z * kept, 2 * covariance * kept.outer(kept) + (1 - kept).diag()))
    return Mixture.from_covariances(*map(torch.cat, zip(*parts)))


def sample_shot(model: LawModel, modes: Modes, frames: float) -> ShotPosterior:
    """Sample a shot's posterior by adaptive multiple importance sampling (Cornuet et al., 2012).

    Each round's proposal is fitted to all the earlier draws, and every draw is weighted against the mixture of all the
    proposals. ``frames`` is the shot's effective number of independent frames.
    """
    start = _initial_proposal(modes, frames)
    densities, new = [start.log_prob], start.sample(_ROUND)
    z, log_joint = new[:0], new.new_zeros(0)
    while True:
        log_lik = modes.shot.log_likelihood(model.residuals(new, modes.shot), frames)
        z, log_joint = torch.cat([z, new]), torch.cat([log_joint, log_lik + dist.Normal(0, 1).log_prob(new).sum(1)])
        weights = log_joint - torch.stack([density(z) for density in densities]).logsumexp(0) + math.log(len(densities))
        ess = 1 / float(weights.softmax(0).square().sum())
        if ess > _TARGET_ESS or len(densities) == _MOST_ROUNDS:
            evidence = float(weights.logsumexp(0)) - math.log(len(z))
            return ShotPosterior(z[resample(weights, _KEPT)], evidence, ess)
        # Tempering the weights keeps a few heavy draws from setting the next proposal.
        tempered = z[resample(next_power(weights, 1.0, max(_ROUND / 4, ess)) * weights, _KEPT)]
        proposal = Proposal(tempered, z.shape[1], tempered)
        densities, new = [*densities, proposal.log_prob], proposal.sample(_ROUND)
