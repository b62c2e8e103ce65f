"""The prior's mean and covariance in an emulator's coordinates: exact where the prior states them, or from draws."""

from contextlib import suppress

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._utils.isolation import seeded
from ...distributions.density import Density
from ...distributions.utils import is_stock
from .coordinates import InputCoordinates, Points

_FLOATS = 2**23


def prior_moments(space: InputCoordinates, pool: Points) -> tuple[Tensor, Tensor]:
    """The mean ``[P]`` and the covariance ``[P, P]`` of the P coordinates of ``space`` that come from parameters.

    A sample of N draws would move an EIG of S readings by √(S/2N) nats, so the ``pool`` alone is too small.
    """
    if space.function is None and (exact := _stated_moments(space)) is not None:
        return exact
    size, total, products = space.of_parameters, torch.zeros(()), torch.zeros(())
    batches = min(max(_FLOATS // (size * pool.size), 4), 32)
    with seeded(0):
        for _ in range(batches):
            x = space(Points(space.rival.prior.sample(pool.size), pool.design))[:, :size]
            total, products = total + x.mean(0) / batches, products + x.T @ x / (len(x) * batches)
    return total, products - total.outer(total)


def _stated_moments(space: InputCoordinates) -> tuple[Tensor, Tensor] | None:
    """The prior's mean ``[P]`` and covariance ``[P, P]`` in ``space``, in closed form.

    Returns None unless the sites are independent, and each has a formula for its moments in its coordinates.
    """
    means: list[Tensor] = []
    prior, blocks = space.rival.prior, []
    for name in space.rival.simulated(prior.example):
        start, size = sum(map(len, means)), prior.event_shapes[name].numel()
        if not isinstance(fn := prior[name], Distribution):
            return None
        core, logged = Density(fn).core, space.logged[start : start + size]
        if is_stock(core, dist.LogNormal):
            loc, scale, mean, variance = (x.flatten() for x in (core.loc, core.scale, core.mean, core.variance))
            means.append(loc.where(logged, mean))
            blocks.append(scale.square().where(logged, variance).diag())
        elif not logged.any():
            with suppress(NotImplementedError, AttributeError):
                block = core.covariance_matrix if core.event_shape else core.variance.flatten().diag()
                means.append(core.mean.flatten())
                blocks.append(block)
        if not means or sum(map(len, means)) != start + size or blocks[-1].shape != (size, size):
            return None
    mean, covariance = torch.cat(means).double(), torch.block_diag(*blocks).double()
    kept, centre, scale = (x[: len(mean)] for x in (space.varies, space.centre, space.scale))
    mean, covariance = ((mean - centre) / scale)[kept], (covariance / scale.outer(scale))[kept][:, kept]
    return (mean, covariance) if covariance.isfinite().all() else None
