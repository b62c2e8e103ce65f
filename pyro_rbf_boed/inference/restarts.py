"""After surprising data, look for a mode that the particles have lost, at little cost if there is none."""

import torch

from ..errors import UnexplainedDataError
from ..models.data import Data
from .particles import ParticlePosterior

SHORT = 24
"""The number of earlier observations up to which a full search for other modes is cheap enough to make at once."""
_PARTICLES, _GROWTH = 400, 4


def may_be_explained(earlier: Data, new: Data, like: ParticlePosterior, log_likelihood: float) -> bool:
    """Whether some parameters may give the ``new`` data that ``log_likelihood``, and fit the ``earlier`` ones too.

    A few particles of the model of ``like`` take in the new data, and then ever more of the earlier ones. As soon as
    those draw them away from explaining the new, the answer is no. An outlier is thus settled by a few dozen
    observations, however many there are.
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
