"""Additive noise from a mixture of Gaussians, as for outliers."""

import math
from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._utils.tensors import Numbers, Shape, as_float64
from .noise import check_scale


class GaussianMixtureNoise:
    """Additive noise from a mixture of Gaussians, Σₖ wₖ·N(μₖ, σₖ²), drawn independently for each output.

    Args:
        weights: the positive weights w, ``[K]``. They are normalised to sum to 1.
        locs: the means μ, ``[K]``, in the outputs' units.
        scales: the standard deviations σ, ``[K]``, in the outputs' units.
    """

    def __init__(self, weights: Numbers, locs: Numbers, scales: Numbers) -> None:
        shares, self.locs, self.scales = torch.broadcast_tensors(*map(as_float64, (weights, locs, scales)))
        if shares.dim() != 1 or not (shares > 0).all():
            raise ValueError("A mixture needs one positive weight for each component.")
        self.weights = shares / shares.sum()
        check_scale(self.scales)

    def __call__(self, prediction: Tensor) -> Distribution:
        return ShiftedMixture(prediction, self).to_event(1)


class ShiftedMixture(dist.TorchDistribution):
    """``loc`` plus Gaussian mixture noise. Unlike ``MixtureSameFamily``, its samples are differentiable in ``loc``."""

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real
    has_rsample = True

    def __init__(self, loc: Tensor, noise: GaussianMixtureNoise) -> None:
        self.loc, self.noise = loc, noise
        super().__init__(loc.shape, validate_args=False)

    def expand(self, batch_shape: Shape, _instance: object = None) -> "ShiftedMixture":
        return ShiftedMixture(self.loc.expand(batch_shape), self.noise)

    @property
    def mean(self) -> Tensor:
        return self.loc + float(self.noise.weights @ self.noise.locs)

    @property
    def variance(self) -> Tensor:
        noise = self.noise
        second = noise.weights @ (noise.locs**2 + noise.scales**2)
        return torch.full_like(self.loc, float(second - (noise.weights @ noise.locs) ** 2))

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        k = dist.Categorical(self.noise.weights).sample(shape)
        return self.loc + (self.noise.locs[k] + self.noise.scales[k] * torch.randn(shape).double()).to(self.loc)

    def log_tail(self, value: Tensor, side: int) -> Tensor:
        """The log probability of lying below ``value`` if ``side`` is −1, and above it if that is 1."""
        z = ((self.loc - value)[..., None] + self.noise.locs) / self.noise.scales
        return (torch.special.log_ndtr(side * z) + self.noise.weights.log()).logsumexp(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        residual, total = value - self.loc, None
        for w, loc, scale in zip(*(x.tolist() for x in (self.noise.weights, self.noise.locs, self.noise.scales))):
            term = (residual - loc).square() * (-0.5 / scale**2) + math.log(w / scale / math.sqrt(2 * math.pi))
            total = term if total is None else torch.logaddexp(total, term)
        assert total is not None
        return total
