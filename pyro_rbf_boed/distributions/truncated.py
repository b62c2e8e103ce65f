"""The truncated normal distribution, which Pyro lacks."""

import math
from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.special import log_ndtr, ndtr, ndtri

from .._utils.tensors import Numbers, Shape, as_float64


def _ndtr(z: Tensor) -> Tensor:
    """The standard normal distribution function Φ(z), also in the far lower tail, where torch's rounds to 0."""
    return ndtr(z).where(z > -5, log_ndtr(z).exp())


class TruncatedNormal(dist.TorchDistribution):
    """A normal distribution cut off below ``low``.

    >>> bool(TruncatedNormal(0.2, 0.1, low=0.0).sample((1000,)).min() > 0)
    True
    """

    arg_constraints: ClassVar[dict] = {"loc": constraints.real, "scale": constraints.positive}
    has_rsample = True

    def __init__(self, loc: Numbers, scale: Numbers, low: float = 0.0, validate_args: bool | None = None) -> None:
        self.loc, self.scale = torch.broadcast_tensors(as_float64(loc), as_float64(scale))
        self.low = low
        super().__init__(self.loc.shape, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.greater_than(self.low)

    @property
    def _margin(self) -> Tensor:
        """The standardised distance from the cut-off to the centre, z = (loc − low)/scale."""
        return (self.loc - self.low) / self.scale

    @property
    def _hazard(self) -> Tensor:
        """The inverse Mills ratio φ(z)/Φ(z), at z = ``_margin``."""
        return (-(self._margin**2) / 2 - log_ndtr(self._margin)).exp() / math.sqrt(2 * math.pi)

    @property
    def mean(self) -> Tensor:
        return self.loc + self.scale * self._hazard

    @property
    def variance(self) -> Tensor:
        return self.scale**2 * (1 - self._hazard * (self._margin + self._hazard))

    def expand(self, batch_shape: Shape, _instance: object = None) -> "TruncatedNormal":
        return TruncatedNormal(self.loc.expand(batch_shape), self.scale, self.low, validate_args=False)

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        return self.icdf(torch.rand(shape, dtype=self.loc.dtype, device=self.loc.device).clamp_min(1e-12))

    def icdf(self, value: Tensor) -> Tensor:
        return self.loc - self.scale * ndtri((1 - value) * _ndtr(self._margin))

    def cdf(self, value: Tensor) -> Tensor:
        return (1 - _ndtr((self.loc - value) / self.scale) / _ndtr(self._margin)).clamp_min(0)

    def log_prob(self, value: Tensor) -> Tensor:
        normal = dist.Normal(self.loc, self.scale, validate_args=False).log_prob(value)
        return (normal - log_ndtr(self._margin)).where(value >= self.low, -math.inf)

    def entropy(self) -> Tensor:
        gaussian = (self.scale * math.sqrt(2 * math.pi * math.e)).log()
        return gaussian + log_ndtr(self._margin) - self._margin * self._hazard / 2
