"""The discrepancy: the part of a law's residuals that all the shots share, and so that no number of them averages out.

The model is yₛ(t) = f(t; θₛ) + δ(t) + εₛ(t), with δ a Gaussian process in the time over Rmax/Uc (Kennedy and O'Hagan,
2001), and εₛ each shot's own AR(1) noise. The residuals show only the part of δ that no change of θ can imitate. The
other part is taken to be as large, and it biases every shot's θₛ alike.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...inference.linearization import fisher_information
from .modes import Modes, descend
from .shot import LEAST_EFFECTIVE, NUISANCES, LawModel, effective_frames

_SPACING = 0.025  # of the knots, in Rmax/Uc
_MOST_KNOTS = 240
_LENGTH = 0.25  # the correlation time of the prior that smooths δ, in Rmax/Uc
_LEAST_SCORE = 3.0  # standard errors by which the shots' residuals must be correlated


class Discrepancy(NamedTuple):
    """An estimate of the model discrepancy δ(t), the residual that all the shots share, in units of Rmax."""

    knots: Tensor
    """Times ``[M]`` in Rmax/Uc, between which δ is linear."""
    values: Tensor
    """δ ``[M]``, from all the shots."""
    held_out: list[Tensor]
    """δ ``[T]`` at each shot's frames, from the other shots alone."""
    size: float
    """The root mean square of δ."""
    correlation_time: float
    """The lag at which the autocorrelation of δ falls to 1/e, in Rmax/Uc."""
    bias: Tensor
    """``[P + 1, P + 1]``, the covariance of the bias in the normal scores of the law's parameters and of Req."""

    def __call__(self, times: Tensor) -> Tensor:
        """δ at ``times`` [T]."""
        return _hats(times, self.knots) @ self.values

    @property
    def num_effective(self) -> float:
        """The number of independent values in δ."""
        return max(float(self.knots[-1] - self.knots[0]) / (2 * self.correlation_time), LEAST_EFFECTIVE)


def _hats(times: Tensor, knots: Tensor) -> Tensor:
    """The weights ``[T, M]`` of linear interpolation between evenly spaced ``knots``."""
    return (1 - (times.clamp(knots[0], knots[-1])[:, None] - knots).abs() / (knots[1] - knots[0])).clamp_min(0)


def _exponential(first: Tensor, second: Tensor, length: float) -> Tensor:
    """The exponential (Ornstein–Uhlenbeck) kernel matrix ``[A, B]`` between times ``first`` and ``second``."""
    return (-(first[:, None] - second).abs() / length).exp()


def separate_discrepancy(model: LawModel, modes: list[Modes]) -> tuple[Discrepancy | None, list[Modes]]:
    """Estimate a law's discrepancy, and subtract from each shot's record the estimate from the other shots.

    Returns the discrepancy and each shot's best mode for its corrected record; or None and the unchanged ``modes``, if
    the shots share no residual.

    ``modes`` treat every frame as independent. The likelihood then overrules the priors, so that a shot's time origin,
    say, moves to imitate the discrepancy. So each best mode is first refitted with the effective number of frames.
    """
    if find_discrepancy(modes) is None:
        return None, modes
    size, first = len(model.prior), torch.zeros(1).long()
    settled = [descend(model, x.take(first), effective_frames(x.residuals[0], size)[1]) for x in modes]
    if (found := find_discrepancy(settled)) is None:
        return None, modes
    return found, [x.without(own) for x, own in zip(settled, found.held_out)]


def find_discrepancy(modes: Sequence[Modes]) -> Discrepancy | None:
    """Estimate δ from the best fit of each shot; None unless their residuals are clearly correlated.

    Each shot is predicted from the others by Gaussian process regression. The size of δ is the covariance of those
    predictions with the residuals, which the shots' own noise cannot inflate.
    """
    if len(modes) < 2:
        return None
    times, residuals = [x.shot.times for x in modes], [x.residuals[0] for x in modes]
    low, high = min(float(x[0]) for x in times), max(float(x[-1]) for x in times)
    knots = torch.linspace(low, high, min(math.ceil((high - low) / _SPACING) + 2, _MOST_KNOTS), dtype=torch.float64)
    hats, variances = [_hats(x, knots) for x in times], torch.stack([x.square().mean() for x in residuals]) + 1e-12
    # A stray shot must not set δ, and nor may one that happens to fit closely.
    usual = variances.median()
    weights = 1 / variances.clamp_min(usual)
    precisions = [weight * x.T @ x for weight, x in zip(weights, hats)]
    pulls = [weight * x.T @ r for weight, x, r in zip(weights, hats, residuals)]
    precision = sum(precisions, torch.linalg.inv(_exponential(knots, knots, _LENGTH)) / (4 * usual))
    pull = torch.stack(pulls).sum(0)
    held_out = [x @ torch.linalg.solve(precision - own, pull - part) for x, own, part in zip(hats, precisions, pulls)]

    def mean_product(first: Sequence[Tensor], second: Sequence[Tensor]) -> float:
        return float(torch.stack([(x * y).mean() for x, y in zip(first, second)]) @ weights / weights.sum())

    shared, predicted = mean_product(residuals, held_out), mean_product(held_out, held_out)
    # Every pair of shots enters that sum twice, which doubles its variance.
    noise = [_variance_of_product(r, x) for r, x in zip(residuals, held_out)]
    if not shared > _LEAST_SCORE * math.sqrt(2 * float(torch.stack(noise) @ weights.square())) / float(weights.sum()):
        return None
    shrinkage, values = min(shared / predicted, 1.0), torch.linalg.solve(precision, pull)
    length = _correlation_time(knots, values)
    bias = _bias_covariance(modes, shared)
    return Discrepancy(knots, shrinkage * values, [shrinkage * x for x in held_out], math.sqrt(shared), length, bias)


def _variance_of_product(noise: Tensor, fixed: Tensor) -> Tensor:
    """The variance of mean(``noise``·``fixed``), both ``[T]``, with ``fixed`` held constant.

    The noise is modelled as AR(1), with the sample variance and lag-one autocorrelation of ``noise``.
    """
    lags = torch.arange(len(noise)).double()
    correlation = max(float(noise[1:] @ noise[:-1] / noise.square().sum().clamp_min(1e-300)), 0.0)
    return noise.square().mean() * fixed @ correlation ** (lags[:, None] - lags).abs() @ fixed / len(noise) ** 2


def _correlation_time(knots: Tensor, values: Tensor) -> float:
    """The time after which the autocorrelation of ``values`` [M] has fallen to 1/e."""
    lags = range(1, len(values))
    lag = next((k for k in lags if values[k:] @ values[:-k] < values @ values / math.e), len(values))
    return float(lag * (knots[1] - knots[0]))


def _bias_covariance(modes: Sequence[Modes], variance: float) -> Tensor:
    """The covariance ``[P + 1, P + 1]`` of the bias that a discrepancy causes in the normal scores of θ and Req.

    The bias is a shift of the P parameters that changes the radii by a mean square of ``variance``, in Rmax². For a
    shot's Jacobian J on T frames its covariance is (P·JJᵀ/(T·variance) + I)⁻¹, which is averaged over the more
    informative half of the shots. The nuisances may follow the shift, and the prior's I keeps it finite in directions
    to which the radii are insensitive.
    """
    size = modes[0].z.shape[1] - NUISANCES
    precisions = [size * fisher_information(x.jacobian[0]) / (len(x.shot.times) * variance) for x in modes]
    covariances = torch.linalg.inv(torch.stack(precisions) + torch.eye(size + NUISANCES))[:, : size + 1, : size + 1]
    # The half of the shots that constrain the parameters best set the estimate, so the loosest must not set its bias.
    found = covariances[covariances.logdet().argsort()[: (len(modes) + 1) // 2]].mean(0)
    return (found + found.T) / 2


def log_evidence(found: Discrepancy | None, count: float, noise: float) -> float:
    """The penalty in nats, at most 0, that is added once to the log evidence of a law with the discrepancy ``found``.

    It is −(n/2)·log(1 + size²/(n·noise)), where n = ``count`` is the number of independent values in the discrepancy,
    and ``noise`` is the variance, in Rmax², of the mean of the noise over all frames of all the shots.
    """
    return 0.0 if found is None else -count / 2 * math.log1p(found.size**2 / (count * noise))
