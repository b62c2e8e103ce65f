"""The values that a fit reports for each shot, and the residuals that they leave in its record."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .pooling import Population
from .sampling import ShotPosterior
from .shot import LawModel, Shot

_FARTHEST = 3.0  # prior standard deviations, past which a nuisance would be hiding a misfit


class Reported(NamedTuple):
    """One shot's posterior medians, as normal scores ``[P + NUISANCES]``, and the residuals ``[T]`` there in Rmax."""

    z: Tensor
    residuals: Tensor
    gel_z: Tensor
    """The normal scores of the gel's posterior medians, followed by the shot's nuisances.

    Unless the record is short, its errors in Rmax and the time origin are set to zero, so that ``gel_residuals`` can be
    reproduced from the fit's tables.
    """
    gel_residuals: Tensor


def report(
    model: LawModel, shots: Sequence[Shot], alone: Sequence[ShotPosterior], population: Population
) -> list[Reported]:
    """Find each shot's posterior medians in the ``population``, and its residuals at those and at the gel's medians.

    Nuisances that were not pooled are predicted from the pooled scores by linear regression, within the shot's separate
    posterior in ``alone``.
    """
    size, found = len(model.prior), []
    for shot, own, pooled in zip(shots, alone, population.shots):
        known, (mean, covariance) = pooled.shape[1], (own.z.mean(0), own.z.T.cov())
        middle, ridge = pooled.median(0).values, 1e-9 * torch.eye(known)
        shift = torch.linalg.solve(covariance[:known, :known] + ridge, middle - mean[:known])
        z = torch.cat([middle, (mean[known:] + covariance[known:, :known] @ shift).clamp(-_FARTHEST, _FARTHEST)])
        gel_z = torch.cat([population.centre.median(0).values[:size], z[size:]])
        if not shot.is_short:
            gel_z[size + 1 :] = 0
        residuals = model.residuals(torch.stack([z, gel_z]), shot)
        found.append(Reported(z, residuals[0], gel_z, residuals[1]))
    return found
