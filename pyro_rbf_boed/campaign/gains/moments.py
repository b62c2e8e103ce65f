"""The one-step EIG from the mean and covariance of the predictions, for the small gains late in a campaign."""

from typing import NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from ..._utils.tensors import all_finite
from ...distributions.density import Density
from ...distributions.utils import is_stock
from .predictions import Gains, Predictions
from .smoothing import TargetSmoother

_MOST_READINGS = 48
_MOST_GAIN = 0.7  # nats, past which a few cumulants no longer show how far from Gaussian the outcome is
_MOST_NEGENTROPY = 0.05  # of the gain
_GAUSSIAN_RESIDUAL = 0.012  # nats of negentropy, which raise the gain about a target by about a tenth


def gaussian_gains(predictions: Predictions) -> Gains | None:
    """The maximum-entropy bound on the EIG, ½ log det Cov(y) − E Σ log σ, ``[K]`` in nats.

    Returns None unless the noise is Gaussian on some scale, with standard deviations σ. No distribution of that
    covariance has more entropy than the Gaussian, so this bounds the EIG from above. The gap is the negentropy of y,
    which its third and fourth cumulants along the principal axes estimate (Jones and Sibson, 1987). Where that is small
    the bound holds as an estimate, and no design with a lower bound can be much better.
    """
    if (table := predictions.table(_moments)) is None:
        return None
    mean, sd = np.split(table.numpy(), 2, 1)  # these arrays are small, and NumPy's calls cost a third of torch's
    found = _Gaussian.of(mean, sd, predictions.weights.numpy())
    if predictions.joint.nuisances:
        return _about_target(predictions, mean, sd, found)
    holds = (found.gain <= _MOST_GAIN) & (found.negentropy <= _MOST_NEGENTROPY * found.gain + 1e-12)
    return Gains(torch.from_numpy(found.gain), torch.from_numpy(holds))


class _Gaussian(NamedTuple):
    """The Gaussian approximation of an outcome of T readings, at K designs."""

    gain: np.ndarray
    """The Gaussian's entropy less the noise's, ``[K]`` in nats."""
    negentropy: np.ndarray
    """An estimate ``[K]`` of how far the outcome's entropy is below the Gaussian's, in nats."""
    z: np.ndarray
    """Each particle's mean of the whitened outcome, ``[K, T, n]``."""
    noise: np.ndarray
    """Each particle's variance of the whitened outcome, ``[K, T, n]``."""

    @classmethod
    def of(cls, mean: np.ndarray, sd: np.ndarray, weights: np.ndarray) -> "_Gaussian":
        """Match the moments of independent readings of ``mean`` and ``sd`` [K, T, n], mixed by ``weights`` [n]."""
        unit = np.sqrt((noise := sd * sd) @ weights)[..., None]
        z, noise = (mean - (mean @ weights)[..., None]) / unit, noise / (unit * unit)
        sizes, axes = np.linalg.eigh((z * weights) @ z.swapaxes(1, 2))
        gain = (np.log1p(sizes.clip(0)) - np.log(noise) @ weights).sum(1) / 2
        axes = axes.swapaxes(1, 2) / np.sqrt(1 + sizes.clip(0)[..., None])
        z, noise = (axes * z, axes * axes * noise) if z.shape[1] == 1 else (axes @ z, axes * axes @ noise)
        squares = z * z
        skew = (z * (squares + 3 * noise)) @ weights
        kurtosis = (squares * (squares + 6 * noise) + 3 * noise * noise) @ weights - 3
        return cls(gain, (skew**2 / 12 + kurtosis**2 / 48).sum(1), z, noise)


def _about_target(predictions: Predictions, mean: np.ndarray, sd: np.ndarray, whole: _Gaussian) -> Gains | None:
    """The EIG about the target: that about all the latents, ``whole``, less the conditional EIG given the target.

    The outcome given the target is taken to be Gaussian, with a mean and a variance that are smooth in the target. The
    result is no bound, so it is None unless the outcome looks so at every design.
    """
    if (smoother := TargetSmoother.of(predictions)) is None:
        return None
    residuals = smoother.residuals(torch.from_numpy(mean))
    left = _Gaussian.of(residuals.numpy(), sd, predictions.weights.numpy())
    by_chance = 4 * mean.shape[1] / mean.shape[2]  # n Gaussian draws of T readings show a negentropy of about T/n
    if not (left.negentropy <= _GAUSSIAN_RESIDUAL + by_chance).all():
        return None
    # If the outcome's variance v follows the target, that adds ¼ Var E[v | target] for v of mean 1: the variance of v
    # less that of its residuals.
    variances = torch.from_numpy(left.z**2 + left.noise)
    spread = (variances - 1).square() - smoother.residuals(variances).square()
    gains = (torch.from_numpy(whole.gain - left.gain) + (spread @ predictions.weights).sum(1) / 4).clamp_min(0)
    is_resolved = smoother.resolves(torch.from_numpy(left.z), torch.ones(()), gains)
    return Gains(gains, gains <= _MOST_GAIN) if is_resolved.all() else None


def _moments(predictions: Predictions) -> Tensor | None:
    """The T readings' means and then their standard deviations, ``[K, 2T, n]``; None unless few and all Gaussian."""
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
