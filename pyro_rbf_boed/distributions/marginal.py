"""The density of some elements of a multivariate event, with the others integrated out."""

import math

import pyro.distributions as dist
import torch
from torch import Tensor

from ..errors import NotApplicableError
from .utils import is_stock, unexpanded


def marginal_log_prob(fn: dist.TorchDistribution, value: Tensor) -> Tensor:
    """The marginal log density ``[...]`` under ``fn`` of the elements of ``value`` [..., T] that are not NaN.

    Raises:
        NotApplicableError: unless ``fn`` is a multivariate normal.
    """
    if not is_stock(fn, dist.MultivariateNormal, dist.LowRankMultivariateNormal):
        raise NotApplicableError(
            f"Under {type(fn).__name__} noise the readings of an observation are not independent, so it cannot have "
            "only some of them missing. Give all of them, or none."
        )
    root, seen = unexpanded(fn.scale_tril, 2), ~value.isnan()
    # A missing element is made an independent standard normal at its mean, whose density is then divided out.
    covariance = (root @ root.mT).where(seen[..., None] & seen[..., None, :], torch.eye(value.shape[-1]).to(root))
    filled = dist.MultivariateNormal(fn.loc * seen, scale_tril=torch.linalg.cholesky(covariance), validate_args=False)
    return filled.log_prob(value.nan_to_num(0).to(root)) + (~seen).sum(-1).to(root) * math.log(2 * math.pi) / 2
