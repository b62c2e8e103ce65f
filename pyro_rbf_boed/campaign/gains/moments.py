"""The one-step EIG from the mean and covariance of the predictions, for the small gains late in a campaign."""

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from ..._utils.tensors import all_finite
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
    if predictions.joint.nuisances or (table := predictions.table(_moments)) is None:
        return None
    # These arrays are small, and NumPy's calls cost a third of torch's.
    (mean, sd), weights = np.split(table.numpy(), 2, 1), predictions.weights.numpy()
    unit = np.sqrt((noise := sd * sd) @ weights)[..., None]
    z, noise = (mean - (mean @ weights)[..., None]) / unit, noise / (unit * unit)
    sizes, axes = np.linalg.eigh((z * weights) @ z.swapaxes(1, 2))
    gains = (np.log1p(sizes) - np.log(noise) @ weights).sum(1) / 2
    axes = axes.swapaxes(1, 2) / np.sqrt(1 + sizes[..., None])
    z, noise = (axes * z, axes * axes * noise) if z.shape[1] == 1 else (axes @ z, axes * axes @ noise)
    squares = z * z
    skew, kurtosis = (
        (z * (squares + 3 * noise)) @ weights,
        (squares * (squares + 6 * noise) + 3 * noise * noise) @ weights,
    )
    negentropy = (skew**2 / 12 + (kurtosis - 3) ** 2 / 48).sum(1)
    holds = (gains <= _MOST_GAIN) & (negentropy <= _MOST_NEGENTROPY * gains + 1e-12)
    return Gains(torch.from_numpy(gains), torch.from_numpy(holds))


def _moments(predictions: Predictions) -> Tensor | None:
    """``[K, 2T, n]``: the means of the T readings, and then their standard deviations; None unless all are Gaussian."""
    parts = [x for x in map(_location_and_scale, predictions.densities) if x is not None]
    if len(parts) < len(predictions.densities):
        return None
    if sum(x[0].shape[2] for x in parts) * (1 + len(predictions.pending)) > _MOST_READINGS:
        return None
    mean, sd = (predictions.with_pending(torch.cat(x, 2) if x[1:] else x[0]).mT for x in zip(*parts))
    return torch.cat([mean, sd], 1) if all_finite((mean / sd) ** 2) else None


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
