"""The likelihood of data under a surrogate whose predictions have Gaussian scatter about the true outputs."""

import pyro.distributions as dist
import torch
from torch import Tensor

from ..distributions.density import Density
from ..distributions.utils import is_stock, unexpanded


def takes_scatter(density: Density) -> bool:
    """Whether ``scatter_terms`` applies to this noise: Gaussian, or Gaussian in the logarithm."""
    return density.is_plain and is_stock(density.core, dist.Normal, dist.LogNormal, dist.MultivariateNormal)


def scatter_terms(density: Density, y: Tensor, group: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    """The two terms ``[K, N]`` that marginalising a surrogate's Gaussian error adds to each log likelihood.

    Replicates at one design share that error, the scatter, so it affects only their mean residual r, in standard
    errors. For a scatter of covariance Σ in those units the terms are ½ rᵀ(I − (I + Σ)⁻¹)r and −½ log det(I + Σ). Each
    observation gets the increase over the earlier ones of its group, so that the sum over the first k observations is
    the term of those k alone.

    Args:
        density: the noise about the predictions, with batch shape ``[K, N]`` and S readings.
        y: the observations ``[K, 1, S]``, NaN where missing.
        group: ``[K]``, equal for observations at the same design.
        factor: ``[K, N, S, R + 1]``. Σ is FFᵀ + diag(d²), for its first R columns F and its last d.
    """
    fn, is_seen = density.core, ~y.isnan()
    if isinstance(fn, dist.LogNormal):
        y, factor = y.log(), factor / fn.loc.exp()[..., None]
    residuals = (y - fn.loc).where(is_seen, 0.0).nan_to_num(0, 0, 0)
    so_far = ((group[:, None] == group) & torch.ones(len(group), len(group), dtype=torch.bool).tril()).double()
    counts = torch.tensordot(so_far, is_seen.double(), 1)
    residuals = torch.tensordot(so_far, residuals, 1) / counts.clamp_min(1).sqrt()
    factor = factor * counts.sqrt()[..., None]
    if isinstance(fn, dist.MultivariateNormal):  # a reading that is missing is made independent of the others
        both, root = (counts[..., None] * counts[..., None, :]) > 0, unexpanded(fn.scale_tril, 2)
        root = torch.linalg.cholesky((root @ root.mT).where(both, torch.eye(y.shape[-1]).to(y)))
        columns = torch.cat([residuals[..., None], factor[..., :-1], factor[..., -1].diag_embed()], -1)
        white = torch.linalg.solve_triangular(root, columns, upper=False)
        residuals, leading, rest = white[..., 0], white[..., 1:], torch.zeros_like(residuals)
    else:
        factor = factor / fn.scale[..., None]
        residuals, leading, rest = residuals / fn.scale, factor[..., :-1], factor[..., -1]

    spread = (1 + rest.square()).sqrt()
    scaled, leading = (residuals / spread)[..., None], (leading / spread[..., None]).nan_to_num(0, 0, 0)
    # With more readings than columns, Woodbury's identity gives the smaller matrix.
    is_narrow = leading.shape[-2] <= leading.shape[-1]
    gram = leading @ leading.mT if is_narrow else leading.mT @ leading
    root = torch.linalg.cholesky(gram + torch.eye(gram.shape[-1]))
    squares = torch.linalg.solve_triangular(root, scaled if is_narrow else leading.mT @ scaled, upper=False)
    squares = squares.square().sum((-2, -1))
    left = squares if is_narrow else scaled.square().sum((-2, -1)) - squares
    totals = (
        (residuals.square().sum(-1) - left) / 2,
        -root.diagonal(dim1=-2, dim2=-1).log().sum(-1) - spread.log().sum(-1),
    )
    first, second = (torch.linalg.solve_triangular(so_far, x.nan_to_num(0, 0, 0), upper=False) for x in totals)
    return first, second
