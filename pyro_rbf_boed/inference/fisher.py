"""Factors of an observed site's Fisher information under any noise, by finite differences."""

import math
from contextlib import suppress

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Normal

from .._utils.tensors import as_rows
from ..distributions.density import shared_factor
from ..distributions.exact_zeros import ExactZeros
from ..distributions.utils import is_stock
from ..models.reader import SiteDensity
from .linearization import differences

_SCORES = 96


def is_gaussian(density: SiteDensity) -> bool:
    """Whether ``density`` is certainly a normal distribution, or a multivariate one with a shared covariance."""
    return is_stock(density.core, Normal, dist.Normal) or shared_factor(density) is not None


def whitened_jacobian(
    density: SiteDensity, value: Tensor, count: int, as_gaussian: bool = False, num_scores: int = _SCORES
) -> tuple[Tensor, Tensor]:
    """A site's log density on a stencil, and a factor J of its Fisher information JJᵀ along the stencil's steps.

    For Gaussian noise J is exact: the changes in the mean in units of the noise, and √2 times those in log σ.
    So it is for Bernoulli, binomial and Poisson counts, which have only the first of those. For any other noise, its
    columns are changes in the log density of sampled outcomes, whose covariance is the information.

    Args:
        density: of batch shape ``[n·count]``. Each ``count`` consecutive rows are a point and the steps from it.
        value: the observation, ``[n·count, *event]``, the same within each stencil.
        as_gaussian: treat the noise as Gaussian if it has a centre and a spread. That gives a slope however far
            away the data are.
        num_scores: about how many outcomes to sample, over all the site's elements.

    Returns:
        The log density ``[n, count]``, and J ``[n, count − 1, K]``. A failed run leaves NaN.
    """
    if is_stock(density.core, dist.LogNormal) and density.is_plain:  # Gaussian in the logarithm
        logs, fn = as_rows(value).double().log(), density.core
        centre, spread = (as_rows(density.elements(x)).double() for x in (fn.loc, fn.scale))
        centre = centre if density.failed is None else centre.masked_fill(density.failed[:, None], math.nan)
        scores, jacobian = _least_squares(logs - centre, spread, count)
        return scores - logs.sum(1).view(-1, count), jacobian
    moments = _residuals(density, value)
    if moments is not None and (as_gaussian or is_gaussian(density)):
        return _least_squares(*moments, count)
    if moments is not None and is_stock(density.core, dist.Bernoulli, dist.Binomial, dist.Poisson):
        residual, spread = (x.unflatten(0, (-1, count)) for x in moments)
        jacobian = differences(residual) / spread[:, :1].masked_fill(spread[:, :1] == 0, math.inf)
        return density.log_prob(value).double().view(-1, count), jacobian
    jacobian = _sampled_scores(density, count, num_scores)
    if moments is not None:  # a flat density, such as the uniform, shows no width in its scores
        spare = _least_squares(*moments, count)[1]
        is_flat = jacobian.nan_to_num(0, 0, 0).norm(dim=(1, 2)) < spare.norm(dim=(1, 2)) / 100
        jacobian = torch.cat([jacobian, spare.where(is_flat[:, None, None], 0.0)], 2)
    return density.log_prob(value).double().view(-1, count), jacobian


def _residuals(density: SiteDensity, value: Tensor) -> tuple[Tensor, Tensor] | None:
    """The residuals of ``value`` from the centre of ``density``, and their scales, each ``[N, T]``.

    Returns None if the distribution has no location and scale, nor a mean and a finite standard deviation.
    """
    fn = density.core
    if (factor := shared_factor(density)) is not None:
        white = torch.linalg.solve_triangular(factor, as_rows(value - fn.loc).double().T, upper=False).T
        return white * factor.diagonal(), factor.diagonal().expand_as(white)
    # A Cauchy distribution has no moments, and a log-normal one has its location on another scale.
    located = not isinstance(fn, torch.distributions.TransformedDistribution) and not fn.event_shape
    for names in [("loc", "scale")] * located + [("mean", "stddev")]:
        with suppress(AttributeError, NotImplementedError, RuntimeError, TypeError):
            centre, spread = (as_rows(density.elements(getattr(fn, name))).double() for name in names)
            if not spread.isfinite().any():
                return None
            residual = as_rows(value) - centre
            if density.seen is not None or isinstance(fn, ExactZeros):
                hidden = as_rows(density.hidden) | (spread == 0)
                residual, spread = residual.masked_fill(hidden, 0), spread.masked_fill(hidden, 1)
            if density.failed is not None and not density.left:
                residual = residual.masked_fill(density.failed[:, None], math.nan)
            return residual, spread
    return None


def _least_squares(residual: Tensor, spread: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The Gaussian log density ``[n, count]`` and whitened Jacobian, from residuals and scales ``[n·count, T]``."""
    residual, spread = residual.unflatten(0, (-1, count)), spread.unflatten(0, (-1, count))
    logs = spread.log()
    value = -((residual / spread).square() / 2 + logs).sum(2) - residual.shape[2] * math.log(2 * math.pi) / 2
    shifts, stretches = differences(residual) / spread[:, :1], differences(logs)
    return value, torch.cat([shifts, math.sqrt(2) * stretches], 2) if stretches.any() else shifts


def _sampled_scores(density: SiteDensity, count: int, num_scores: int) -> Tensor:
    """A Monte Carlo factor ``[n, count − 1, K]`` of the Fisher information, from the scores of sampled outcomes."""
    by_element = not density.left
    elements = density.core.batch_shape[1:].numel() if by_element else 1
    repeats, changes = max(3, math.ceil(num_scores / elements)), []
    for _ in range(repeats):
        y = density.sample()[::count].repeat_interleave(count, 0)
        scores = density.core.log_prob(density.for_model(y)) if by_element else density.log_prob(y)
        scores = scores.where(density.seen, 0.0) if by_element and density.seen is not None else scores
        scores = as_rows(scores).double().unflatten(0, (-1, count))
        changes.append(differences(scores))
    return torch.cat(changes, 2) / math.sqrt(repeats)
