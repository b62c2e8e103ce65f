"""The one-step EIG from the mean and covariance of the predictions, for the small gains late in a campaign."""

import pyro.distributions as dist
import torch
from torch import Tensor

from ...distributions.density import Density
from ...distributions.utils import is_stock
from .predictions import Gains, Predictions

_MOST_READINGS = 48
_MOST_GAIN = 0.7  # nats, past which a few cumulants no longer show how far from Gaussian the outcome is
_MOST_NEGENTROPY = 0.05  # of the gain


def gaussian_gains(predictions: Predictions) -> Gains | None:
    """½ log det Cov(y) − E Σ log σ, for noise that is Gaussian on some scale; otherwise None.

    No distribution of that covariance has more entropy than the Gaussian, so this bounds the EIG from above. The gap is
    the negentropy of y, which its third and fourth cumulants along the principal axes estimate (Jones and Sibson,
    1987). Where that is small the bound holds as an estimate, and no design with a lower bound can be much better.
    """
    parts = [x for x in map(_location_and_scale, predictions.densities) if x is not None]
    if len(parts) < len(predictions.densities) or predictions.joint.nuisances:
        return None
    mean, sd = (predictions.with_pending(torch.cat(x, 2) if x[1:] else x[0]).mT for x in zip(*parts))  # [K, T, n]
    if mean.shape[1] > _MOST_READINGS:
        return None
    weights, is_constant = predictions.weights, not sd.stride(2)
    sd = sd[..., :1] if is_constant else sd
    unit = sd if is_constant else (sd.square() @ weights).sqrt()[..., None]
    z, noise = (mean - (mean @ weights)[..., None]) / unit, (sd / unit).square()
    covariance = (z * weights) @ z.mT
    if not covariance.isfinite().all():
        return None
    sizes, axes = torch.linalg.eigh(covariance)
    gains = (sizes.log1p() - (0 if is_constant else noise.log() @ weights)).sum(1) / 2
    axes = axes.mT / (1 + sizes[..., None]).sqrt()
    z, noise = axes @ z, axes.square() @ noise
    squares = z.square()
    skew, kurtosis = (z * (squares + 3 * noise)) @ weights, (squares * (squares + 6 * noise) + 3 * noise**2) @ weights
    negentropy = (skew.square() / 12 + (kurtosis - 3).square() / 48).sum(1)
    return Gains(gains, (gains <= _MOST_GAIN) & (negentropy <= _MOST_NEGENTROPY * gains + 1e-12))


def _location_and_scale(density: Density) -> tuple[Tensor, Tensor] | None:
    """The mean and standard deviation ``[K, n, T]`` of the readings on a scale where they are Gaussian, or None.

    For a count that scale is 2√y, which keeps the Fisher information and so any small gain.
    """
    fn = density.core
    if is_stock(fn, torch.distributions.Normal, dist.Normal, dist.LogNormal):
        found = fn.loc, fn.scale
    elif is_stock(fn, dist.Poisson) and (fn.rate.amin(1) > fn.rate.amax(1) / 4).all():
        found = 2 * fn.rate.sqrt(), fn.rate.new_ones(()).expand_as(fn.rate)
    else:
        return None
    mean, sd = (x.double().reshape(*density.batch_shape, -1) for x in found)
    return mean, sd
