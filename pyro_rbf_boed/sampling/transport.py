"""A transport map, fitted to particles, under which a posterior of many parameters is close to standard normal."""

from collections.abc import Sequence

import torch
from torch import Tensor

_FOLDS = 3
_ROWS_PER_COLUMN = 4  # with fewer, a sample covariance is too noisy to be of use
_MOST_SCALES, _SIGNIFICANT = 3, 6.0  # standard errors of a correlation, which copies of particles inflate
_WIDER = 1.4  # a scale parameter's posterior is skewed, and its long tail must stay within reach
_FURTHEST = 3.0  # of those widened standard deviations, past which the regressions are not extrapolated
_SCORING_STEPS = 4


class Transport:
    """A conditionally Gaussian fit to particles ``x`` [N, P], as an invertible map to standard coordinates.

    The S columns ``scales`` are those on which the spread of the others depends, such as an unknown noise level.
    Given them, the others are Gaussian along fixed axes, with means and log widths that are quadratic in them. That
    straightens a funnel, as a non-centred parameterisation does.

    The axes are the principal ones once the columns are divided by ``units`` [P]. The widths along them are
    cross-validated, which flattens the part of the spectrum that is sampling noise. So in the units of an independent
    prior, the covariance is the prior's, updated in the few directions that the data inform. Copies of a particle must
    be adjacent rows, so that they fall in one fold.
    """

    def __init__(self, x: Tensor, scales: Sequence[int], units: Tensor) -> None:
        self.scales, self.centre, self.units = list(scales), x.mean(0), units.clone()
        for column in scales:
            self.units[column] = _WIDER * x[:, column].std()
        x = (x - self.centre) / self.units.clamp_min_(1e-150)
        self.offsets = x.new_zeros(2 * len(scales))
        self.offsets = self._features(x)[:, 1:].mean(0)
        features = self._features(x).expand(len(x), -1)
        self.mean_slopes = _regress(features, x)
        x = x - features @ self.mean_slopes
        self.coupled = _most_coupled(x, self.scales)
        folds = x.index_select(1, self.coupled).tensor_split(_FOLDS)
        squares = torch.stack([fold.T @ fold for fold in folds])
        self.axes = torch.linalg.eigh(squares.sum(0))[1]
        held_out = [fold @ axes for fold, axes in zip(folds, torch.linalg.eigh(squares.sum(0) - squares)[1])]
        self.width_slopes = _regress_log_width(features, x.index_copy_(1, self.coupled, torch.cat(held_out)))
        # Most slopes are nothing but noise, which would spoil the fit in the tails of the scale parameters.
        errors = torch.linalg.pinv(features.T @ features, hermitian=True).diagonal()[1:, None].sqrt()
        self.width_slopes[1:] = _shrink(self.width_slopes[1:], errors / 2**0.5)
        along_axes = _shrink(self._rotate(self.mean_slopes[1:], self.axes), errors * x.std(0))
        self.mean_slopes[1:] = self._rotate(along_axes, self.axes.T)
        self.mean_slopes[:, self.scales] = self.width_slopes[:, self.scales] = 0
        self.log_volume = float((features.mean(0) @ self.width_slopes + self.units.log()).sum())
        """The mean of log |∂x/∂z| over the particles: their cross-validated entropy, up to a constant."""

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The standard coordinates z ``[n, P]`` of ``x`` [n, P], and log |∂x/∂z| ``[n]`` up to a constant."""
        features = self._features(x := (x - self.centre) / self.units)
        log_widths = features @ self.width_slopes
        z = self._rotate(x - features @ self.mean_slopes, self.axes) / log_widths.exp()
        return z, log_widths.sum(1).expand(len(z))

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The points x ``[n, P]`` with the standard coordinates ``z``, and log |∂x/∂z| ``[n]`` up to that constant."""
        features = self._features(z)
        log_widths = features @ self.width_slopes
        x = self._rotate(z * log_widths.exp(), self.axes.T).add_(features @ self.mean_slopes)
        return x.mul_(self.units).add_(self.centre), log_widths.sum(1).expand(len(z))

    def _features(self, x: Tensor) -> Tensor:
        """The regressors ``[n, 1 + 2S]`` of standardised points ``x`` [n, P]; one row for all if S is 0."""
        scales = x[: len(x) if self.scales else 1, self.scales].clamp(-_FURTHEST, _FURTHEST)
        return torch.cat([x.new_ones(len(scales), 1), torch.cat([scales, scales.square()], 1) - self.offsets], 1)

    def _rotate(self, x: Tensor, axes: Tensor) -> Tensor:
        if len(axes) == x.shape[1]:
            return x @ axes
        return x.index_copy(1, self.coupled, x.index_select(1, self.coupled) @ axes)


def select_structure(x: Tensor, prior_units: Tensor) -> tuple[list[int], Tensor]:
    """The ``scales`` and ``units`` for a ``Transport`` of particles ``x`` [N, P].

    A column joins the scales while it is correlated with the particles' radius in the standard coordinates so far.
    The units are the prior's standard deviations [P], or the particles' if those give a tighter cross-validated fit,
    as they do when the data inform many parameters one by one.
    """
    scales: list[int] = []
    fit = Transport(x, scales, prior_units)
    while len(scales) < _MOST_SCALES:
        strength = correlation(x, fit(x)[0].norm(dim=1, keepdim=True)).abs()
        strength[scales] = 0
        if strength.max() < _SIGNIFICANT / len(x) ** 0.5:
            break
        scales.append(int(strength.argmax()))
        fit = Transport(x, scales, prior_units)
    return scales, min(fit, Transport(x, scales, x.std(0)), key=lambda fit: fit.log_volume).units


def correlation(first: Tensor, second: Tensor) -> Tensor:
    """Pearson's correlation ``[P]`` of each column of ``first`` [N, P] with that of ``second``; 0 for a constant."""
    first, second = first - first.mean(0), second - second.mean(0)
    return ((first * second).sum(0) / (first.square().sum(0) * second.square().sum(0)).sqrt()).nan_to_num(0, 0, 0)


def _most_coupled(x: Tensor, scales: list[int]) -> Tensor:
    """The indices of the columns of centred ``x`` [N, P] that get a full covariance.

    They are all but the ``scales``; or the N/4 most correlated of those, if there are more.
    """
    is_free = torch.ones(x.shape[1], dtype=torch.bool)
    is_free[scales] = False
    if is_free.sum() <= (most := max(len(x) // _ROWS_PER_COLUMN, 1)):
        return is_free.nonzero()[:, 0]
    unit = torch.nn.functional.normalize(x, dim=0).float()
    # Fourth powers let a few real correlations stand out from the many that are noise.
    return (unit.T @ unit).fill_diagonal_(0).pow(4).sum(0).where(is_free, -1.0).topk(most).indices


def _shrink(slopes: Tensor, errors: Tensor) -> Tensor:
    """Shrink ``slopes`` by the non-negative garrote (Breiman, 1995).

    Those within three standard ``errors`` of 0 become 0, and large ones hardly change.
    """
    return slopes * (1 - (3 * errors / slopes).square()).nan_to_num(0).clamp_min(0)


def _regress(features: Tensor, y: Tensor) -> Tensor:
    """The least-squares slopes ``[F, P]`` of ``y`` [N, P] on ``features`` [N, F]."""
    return torch.linalg.pinv(features.T @ features, hermitian=True) @ (features.T @ y)


def _regress_log_width(features: Tensor, residuals: Tensor) -> Tensor:
    """The slopes ``[F, P]`` of the log standard deviation of ``residuals`` [N, P], by Fisher scoring.

    The first of the ``features`` [N, F] is the constant 1.
    """
    squares, slopes = residuals.square(), residuals.new_zeros(features.shape[1], residuals.shape[1])
    slopes[0] = squares.mean(0).clamp_min(1e-30).log() / 2
    for _ in range(_SCORING_STEPS if features.shape[1] > 1 else 0):
        slopes += _regress(features, squares * (features @ (-2 * slopes)).exp() - 1).clamp(-1, 1) / 2
    return slopes
