"""How sharply a site's log density bends, from runs of the model a small step apart."""

import math
from contextlib import suppress

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Normal

from ..._utils.tensors import as_rows
from ...distributions.utils import is_stock
from ...models.reader import SiteDensity
from ..contrastive import shared_factor

_SCORES = 96


def is_gaussian(density: SiteDensity) -> bool:
    """Whether ``residuals`` tell all about ``density``."""
    return is_stock(density.core, Normal, dist.Normal) or shared_factor(density) is not None


def residuals(density: SiteDensity, value: Tensor) -> tuple[Tensor, Tensor] | None:
    """``value`` less the centre of ``density``, and the spread about that, each ``[N, T]``; None if it has neither."""
    fn = density.core
    if (factor := shared_factor(density)) is not None:
        white = torch.linalg.solve_triangular(factor, (value - fn.loc).double().T, upper=False).T
        return white * factor.diagonal(), factor.diagonal().expand_as(white)
    # A Cauchy distribution has no moments, and a log-normal one has its location on another scale.
    located = not isinstance(fn, torch.distributions.TransformedDistribution) and not fn.event_shape
    for names in [("loc", "scale")] * located + [("mean", "stddev")]:
        with suppress(AttributeError, NotImplementedError, RuntimeError, TypeError):
            centre, spread = (as_rows(density.elements(getattr(fn, name))).double() for name in names)
            if not spread.isfinite().any():
                return None
            residual = as_rows(value) - centre
            if density.seen is not None:
                hidden = as_rows(density.hidden)
                residual, spread = residual.masked_fill(hidden, 0), spread.masked_fill(hidden, 1)
            if density.failed is not None and not density.left:
                residual = residual.masked_fill(density.failed[:, None], math.nan)
            return residual, spread
    return None


def least_squares(residual: Tensor, spread: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """A Gaussian's log density ``[n, count]``, and F ``[n, count − 1, K]`` such that FFᵀ is its Fisher information.

    Each ``count`` consecutive rows are a point and then the steps from it.
    """
    residual, spread = residual.unflatten(0, (-1, count)), spread.unflatten(0, (-1, count))
    logs = spread.log()
    value = -((residual / spread).square() / 2 + logs).sum(2) - residual.shape[2] * math.log(2 * math.pi) / 2
    shifts, stretches = (residual[:, 1:] - residual[:, :1]) / spread[:, :1], logs[:, 1:] - logs[:, :1]
    return value, torch.cat([shifts, math.sqrt(2) * stretches], 2) if stretches.any() else shifts


def sampled_scores(density: SiteDensity, count: int, num_scores: int = _SCORES) -> Tensor:
    """The same F for any distribution, from how the steps change the log density of its own draws."""
    by_element = not density.left
    elements = density.core.batch_shape[1:].numel() if by_element else 1
    repeats, changes = max(3, math.ceil(num_scores / elements)), []
    for _ in range(repeats):
        y = density.sample()[::count].repeat_interleave(count, 0)
        scores = density.core.log_prob(density.for_model(y)) if by_element else density.log_prob(y)
        scores = scores.where(density.seen, 0.0) if by_element and density.seen is not None else scores
        scores = as_rows(scores).double().unflatten(0, (-1, count))
        changes.append(scores[:, 1:] - scores[:, :1])
    return torch.cat(changes, 2) / math.sqrt(repeats)
