"""The censored logit-normal distribution, for a response on a bounded scale with point masses at both ends."""

import math
from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.special import log_ndtr, ndtri

from .._utils.tensors import Shape


class CensoredLogitNormal(dist.TorchDistribution):
    """The sigmoid of N(loc, scale²), clipped to [margin, 1 − margin]. At those ends, ``log_prob`` is a log mass."""

    arg_constraints: ClassVar[dict] = {}
    support = constraints.unit_interval

    def __init__(self, loc: Tensor, scale: Tensor, margin: float) -> None:
        # Not named loc and scale, which would be taken for the centre and the spread of y itself.
        (self.logit_mean, self.logit_sd), self.margin = torch.broadcast_tensors(loc, scale), margin
        super().__init__(self.logit_mean.shape, validate_args=False)

    def expand(self, batch_shape: Shape, _instance: object = None) -> "CensoredLogitNormal":
        return CensoredLogitNormal(self.logit_mean.expand(batch_shape), self.logit_sd, self.margin)

    def icdf(self, value: Tensor) -> Tensor:
        return (self.logit_mean + self.logit_sd * ndtri(value)).sigmoid().clamp(self.margin, 1 - self.margin)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        return self.icdf(
            torch.rand(self._extended_shape(torch.Size(sample_shape)), dtype=self.logit_mean.dtype)
        ).detach()

    def log_prob(self, value: Tensor) -> Tensor:
        mean, sd, end = self.logit_mean, self.logit_sd, math.log(1 / self.margin - 1)
        scores = ((value.logit() - mean) / sd).square() / -2 - sd.log()
        scores = scores - (value * (1 - value) * math.sqrt(2 * math.pi)).log()
        for sign, stuck in ((-1, value <= self.margin), (1, value >= 1 - self.margin)):
            scores = torch.where(stuck, log_ndtr((sign * mean - end) / sd), scores) if stuck.any() else scores
        return scores
