"""Distributions that Pyro lacks, and the conversion of any other to float64."""

import copy
import math
import weakref
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints
from torch.special import log_ndtr, ndtr, ndtri

from ..tensors import as_float64


def in_float64(value: Any) -> Any:
    """A copy of a distribution with float64 parameters, and with Pyro's methods if it had only torch's."""
    if isinstance(value, Tensor):
        return value.double() if value.is_floating_point() else value
    if type(value) in (list, tuple):
        return type(value)(map(in_float64, value))
    if isinstance(value, weakref.ref):  # a transform's cached inverse
        return None
    if not isinstance(value, Distribution | Transform) or isinstance(value, torch.nn.Module):
        return value
    twin = copy.copy(value)
    twin.__dict__ = {name: in_float64(item) for name, item in vars(value).items()}
    if isinstance(value, Distribution) and type(value).__module__.startswith("torch."):
        if isinstance(twin, torch.distributions.Uniform):  # Pyro's keeps state that its constructor sets
            return dist.Uniform(twin.low, twin.high)
        twin.__class__ = getattr(dist, type(value).__name__, type(value))
    return twin


class TruncatedNormal(dist.TorchDistribution):
    """A normal distribution cut off below ``low``.

    >>> bool(TruncatedNormal(0.2, 0.1, low=0.0).sample((1000,)).min() > 0)
    True
    """

    arg_constraints: ClassVar[dict] = {"loc": constraints.real, "scale": constraints.positive}
    has_rsample = True

    def __init__(self, loc: Any, scale: Any, low: float = 0.0, validate_args: bool | None = None) -> None:
        self.loc, self.scale = torch.broadcast_tensors(as_float64(loc), as_float64(scale))
        self.low = low
        super().__init__(self.loc.shape, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.greater_than(self.low)

    @property
    def _margin(self) -> Tensor:
        return (self.loc - self.low) / self.scale

    @property
    def _hazard(self) -> Tensor:
        return (-(self._margin**2) / 2 - log_ndtr(self._margin)).exp() / math.sqrt(2 * math.pi)

    @property
    def mean(self) -> Tensor:
        return self.loc + self.scale * self._hazard

    @property
    def variance(self) -> Tensor:
        return self.scale**2 * (1 - self._hazard * (self._margin + self._hazard))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "TruncatedNormal":
        return TruncatedNormal(self.loc.expand(batch_shape), self.scale, self.low, validate_args=False)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        return self.icdf(torch.rand(shape, dtype=self.loc.dtype, device=self.loc.device).clamp_min(1e-12))

    def icdf(self, value: Tensor) -> Tensor:
        return self.loc - self.scale * ndtri((1 - value) * ndtr(self._margin))

    def cdf(self, value: Tensor) -> Tensor:
        return (1 - ndtr((self.loc - value) / self.scale) / ndtr(self._margin)).clamp_min(0)

    def log_prob(self, value: Tensor) -> Tensor:
        normal = dist.Normal(self.loc, self.scale, validate_args=False).log_prob(value)
        return (normal - log_ndtr(self._margin)).where(value >= self.low, -math.inf)

    def entropy(self) -> Tensor:
        gaussian = (self.scale * math.sqrt(2 * math.pi * math.e)).log()
        return gaussian + log_ndtr(self._margin) - self._margin * self._hazard / 2


class Guarded(dist.TorchDistribution):
    """``base``, for a batch in which the rows marked ``failed`` have no prediction.

    A failed row samples NaN and explains nothing (log density −∞), so it cannot spoil a nested average.
    A NaN value has a NaN log density. Neither reaches a gradient.
    """

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, base: Distribution, failed: Tensor) -> None:
        self.base, self.failed = base, failed
        self.has_rsample = base.has_rsample
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.base.support

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Guarded":
        return Guarded(self.base.expand(batch_shape), self.failed)

    def _blank(self, value: Tensor) -> Tensor:
        if not value.is_floating_point():
            return value
        return value.masked_fill(self.failed[(..., *[None] * self.event_dim)], math.nan)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._blank(self.base.sample(sample_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._blank(self.base.rsample(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        missing = value.isnan()
        if missing.any():
            with torch.random.fork_rng():
                value = value.where(~missing, self.base.sample())
        for _ in range(self.event_dim):
            missing = missing.any(-1)
        return self.base.log_prob(value).masked_fill(self.failed, -math.inf).masked_fill(missing, math.nan)
