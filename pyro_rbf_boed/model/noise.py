"""Noise models: functions from a prediction ``[..., T]`` to the distribution of what is observed."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..tensors import as_float64, finite_rows
from .distributions import Guarded, in_float64

Noise: TypeAlias = Callable[[Tensor], Distribution]


class GaussianNoise:
    """y ~ N(prediction, Σ).

    Args:
        scale: the standard deviation, in the outputs' units: a number, one per output ``[T]``, or a
            function of the prediction ``[..., T]``.
        covariance: a full Σ, ``[T, T]``, instead of ``scale``.

    >>> GaussianNoise(lambda mean: 0.1 * mean)(torch.tensor([1.0, 2.0])).stddev
    tensor([0.1000, 0.2000])
    """

    def __init__(self, scale: Any = None, *, covariance: Any = None) -> None:
        if (scale is None) == (covariance is None):
            raise ValueError("GaussianNoise takes either a scale or a covariance.")
        self.scale = scale if scale is None or callable(scale) else _positive(as_float64(scale))
        self.scale_tril = None
        if covariance is not None:
            covariance = as_float64(covariance)
            square = covariance.dim() == 2 and covariance.shape[0] == covariance.shape[1]
            if not (square and constraints.positive_definite.check(covariance)):
                raise ValueError("The noise covariance must be a symmetric positive definite [T, T] matrix.")
            self.scale_tril = torch.linalg.cholesky(covariance)

    def __call__(self, prediction: Tensor) -> Distribution:
        if self.scale_tril is not None:
            _check_width(len(self.scale_tril), prediction)
            return dist.MultivariateNormal(prediction, scale_tril=self.scale_tril.to(prediction), validate_args=False)
        scale = _positive(as_float64(self.scale(prediction))) if callable(self.scale) else self.scale
        if scale.dim() and scale.shape[-1] > 1:
            _check_width(scale.shape[-1], prediction)
        return dist.Normal(prediction, scale.to(prediction), validate_args=False).to_event(1)


class GaussianMixtureNoise:
    """Adds Σₖ weightsₖ·N(locsₖ, scalesₖ²) to each output independently. All three are ``[K]``."""

    def __init__(self, weights: Any, locs: Any, scales: Any) -> None:
        weights, self.locs, self.scales = torch.broadcast_tensors(*map(as_float64, (weights, locs, scales)))
        if weights.dim() != 1 or not (weights > 0).all():
            raise ValueError("A mixture needs one positive weight for each component.")
        self.weights = weights / weights.sum()
        _positive(self.scales)

    def __call__(self, prediction: Tensor) -> Distribution:
        return _ShiftedMixture(prediction, self).to_event(1)


class _ShiftedMixture(dist.TorchDistribution):
    """Unlike ``MixtureSameFamily``, its samples are differentiable in the prediction."""

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real
    has_rsample = True

    def __init__(self, loc: Tensor, noise: GaussianMixtureNoise) -> None:
        self.loc, self.noise = loc, noise
        super().__init__(loc.shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_ShiftedMixture":
        return _ShiftedMixture(self.loc.expand(batch_shape), self.noise)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        k = dist.Categorical(self.noise.weights).sample(shape)
        return self.loc + (self.noise.locs[k] + self.noise.scales[k] * torch.randn(shape).double()).to(self.loc)

    def log_prob(self, value: Tensor) -> Tensor:
        residual, total = value - self.loc, None
        for w, loc, scale in zip(*(x.tolist() for x in (self.noise.weights, self.noise.locs, self.noise.scales))):
            term = (residual - loc).square() * (-0.5 / scale**2) + math.log(w / scale / math.sqrt(2 * math.pi))
            total = term if total is None else torch.logaddexp(total, term)
        assert total is not None
        return total


def likelihood(noise: Noise, prediction: Tensor) -> Any:
    """The distribution of y, with batch shape ``[...]``, for predictions ``[..., T]`` that may have failed."""
    failed = ~finite_rows(prediction.reshape(-1, prediction.shape[-1])).reshape(prediction.shape[:-1])
    if failed.any():
        stand_in = prediction.detach()[~failed][0] if not failed.all() else prediction.new_ones(())
        prediction = prediction.where(~failed[..., None], stand_in)
    result: Any = noise(prediction)
    if not isinstance(result, Distribution):
        raise TypeError(f"The noise must return a distribution, not {type(result).__name__}.")
    if not isinstance(result, dist.Distribution):
        result = in_float64(result)
    result = result.to_event(max(len(result.batch_shape) - failed.dim(), 0))
    return Guarded(result, failed) if failed.any() else result


def _positive(scale: Tensor) -> Tensor:
    if not 0 < scale.min() <= scale.max() < math.inf:
        raise ValueError(f"The noise scale must be positive and finite, but it reaches {scale.min().item()}.")
    return scale


def _check_width(width: int, prediction: Tensor) -> None:
    if width != prediction.shape[-1]:
        raise ValueError(f"The noise is for {width} outputs, but the simulator gives {prediction.shape[-1]}.")
