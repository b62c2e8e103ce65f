"""After surprising data, look for a mode that the particles have lost, at little cost if there is none."""

import torch

from ..errors import UnexplainedDataError
from ..models.data import Data
from .particles import ParticlePosterior

SHORT = 24
"""The number of earlier observations up to which a full search for other modes is cheap enough to make at once."""
_PARTICLES, _GROWTH = 400, 4


def may_be_explained(earlier: Data, new: Data, like: ParticlePosterior, log_likelihood: float) -> bool:
    """A cheap screen: whether some parameters may fit the ``earlier`` data and give ``new`` that ``log_likelihood``.

    A small particle posterior on the model of ``like`` is updated with the new data and ever larger random subsets of
    the earlier ones. The answer is False as soon as 90% of its particles give the new data a lower log likelihood. So
    an outlier is settled by a few dozen observations, however many there are. With at most ``SHORT`` earlier
    observations the answer is always True.
    """
    if len(earlier.designs) <= SHORT:
        return True
    order, start, stop = torch.randperm(len(earlier.designs)), 0, SHORT
    posterior = ParticlePosterior.prior(like.joint, min(_PARTICLES, like.size))
    while start < len(order):
        more = earlier.take(order[start:stop])
        try:
            posterior = posterior.updated(more if start else more.join(new))
        except UnexplainedDataError:
            return False
        index = int(posterior.log_joint.argmax())
        found = posterior.log_likelihood(index, posterior.particles[index].params, new)
        if found.nan_to_num(neginf=-1e300).quantile(0.9) < log_likelihood:
            return False
        start, stop = stop, _GROWTH * stop
    return True
