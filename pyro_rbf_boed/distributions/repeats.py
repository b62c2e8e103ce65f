"""Replicate measurements: the distribution of several independent observations at one design."""

import math
from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._utils.tensors import Shape, broadcast_shapes
from .density import Density
from .utils import is_stock, support_of

_MOST_VALUES = 128  # in all the replicates together, where they have no sufficient statistic


class TooManyRepeats(ValueError):
    """The noise has no known sufficient statistic, and there are more replicates than the ``most`` it can score."""

    def __init__(self, most: int) -> None:
        super().__init__(f"This noise has no short summary of its repeats, so a forecast takes at most {most}.")
        self.most = most


def repeated(fn: dist.TorchDistribution, count: int) -> dist.TorchDistribution:
    """The distribution of ``count`` independent draws from ``fn``, or of a sufficient statistic for them."""
    density = Density(fn)
    core = _sufficient_statistic(density, count) if density.is_plain else None
    if core is None:
        if count > (most := max(_MOST_VALUES // fn.event_shape.numel(), 32)):
            raise TooManyRepeats(most)
        return _IIDReplicates(fn, count)
    whole = core.to_event(len(core.batch_shape) - len(fn.batch_shape))
    return whole if density.failed is None else Density(whole, failed=density.failed)


def _sufficient_statistic(density: Density, count: int) -> dist.TorchDistribution | None:
    """The distribution of a sufficient statistic of ``count`` replicates, or None if none is known.

    Counts are summed, and multivariate normals with a shared covariance are averaged. A few normal replicates are kept
    as they are; more are reduced to their mean and a Gaussian approximation to their log standard deviation.
    """
    fn, unchecked = density.core, {"validate_args": False}
    if is_stock(fn, dist.Normal):
        if count <= min(max(_MOST_VALUES // density.event_shape.numel(), 3), 12):
            return dist.Normal(fn.loc[..., None].expand(*fn.loc.shape, count), fn.scale[..., None], **unchecked)
        # The mean, and the log of the standard deviation as a Gaussian with the same Fisher information.
        spreads = fn.scale / math.sqrt(count), torch.full_like(fn.scale, (2 * (count - 1)) ** -0.5)
        return dist.Normal(torch.stack([fn.loc, fn.scale.log()], -1), torch.stack(spreads, -1), **unchecked)
    if is_stock(fn, dist.MultivariateNormal) and not any(fn.scale_tril.stride()[:-2]):
        return dist.MultivariateNormal(
            fn.loc, scale_tril=fn.scale_tril[(0,) * len(fn.batch_shape)] / math.sqrt(count), **unchecked
        )
    if is_stock(fn, dist.Poisson):
        return dist.Poisson(fn.rate * count, **unchecked)
    if is_stock(fn, dist.Bernoulli, dist.Binomial):
        return dist.Binomial(getattr(fn, "total_count", 1) * count, fn.probs, **unchecked)
    return None


class _IIDReplicates(dist.TorchDistribution):
    """``count`` independent draws from ``fn``, along a new first axis of the event."""

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, fn: Distribution, count: int) -> None:
        self.fn, self.count, self.axis = fn, count, -1 - len(fn.event_shape)
        super().__init__(fn.batch_shape, torch.Size([count]) + fn.event_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(support_of(self.fn), 1)

    @property
    def mean(self) -> Tensor:
        return self.fn.mean.unsqueeze(self.axis).expand(self.shape())

    @property
    def variance(self) -> Tensor:
        return self.fn.variance.unsqueeze(self.axis).expand(self.shape())

    def expand(self, batch_shape: Shape, _instance: object = None) -> "_IIDReplicates":
        return _IIDReplicates(self.fn.expand(torch.Size(batch_shape)), self.count)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        return self.fn.sample(torch.Size([self.count, *sample_shape])).movedim(0, self.axis)

    def log_prob(self, value: Tensor) -> Tensor:
        value = value.expand(broadcast_shapes(value.shape, self.shape()))
        return Density(self.fn).log_prob(value.movedim(self.axis, 0)).sum(0)
