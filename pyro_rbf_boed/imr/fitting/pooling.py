"""Partial pooling of the shots' posteriors in a hierarchical Gaussian model with an outlier component."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from ..._utils.tensors import Params
from ...distributions.priors import Prior
from ...sampling.mixture import Mixture
from ...sampling.mixture_fitting import fit_mixture
from ...sampling.smc import resample, temper
from .sampling import ShotPosterior

LOGIT_SCATTER = -2.2
"""The prior mean of logit τ, where τ is the shot-to-shot standard deviation in normal scores.

The median scatter is then a tenth of the parameter's own prior width, which is 15% under the broad priors.
"""

_OUTLIER_PROBABILITY = 0.1  # once there are enough shots to identify one
_MIN_SHOTS_FOR_OUTLIERS = 3
_MAX_CORRECTION = 6.0  # nats: bounds the tempering correction, since its Gaussian fit is poor in the far tails
_GELS, _DRAWS = 200, 1000  # draws of (m, τ) on which each shot is conditioned; and draws of each shot's scores


class Population(NamedTuple):
    """Draws from the hierarchical posterior, in normal scores: the population's mean and scatter, and each shot's.

    P counts the law's free parameters, and one more if the error in the equilibrium radius is pooled.
    """

    centre: Tensor  # m, [N, P]
    scatter: Tensor  # τ, [N, P]
    log_evidence: float
    shots: list[Tensor]  # each [_DRAWS, P]
    outliers: Tensor  # [S], each shot's posterior probability of being an outlier
    bias: Tensor  # b, [N, P]: the shots' fitted values scatter about m + b


def outlier_probability(num_shots: int) -> float:
    """The prior probability ε that a shot is an outlier; zero if there are too few shots to identify one."""
    return _OUTLIER_PROBABILITY if num_shots >= _MIN_SHOTS_FOR_OUTLIERS else 0.0


def log_normal_density(x: Tensor, covariance: Tensor) -> Tensor:
    """log N(x; 0, Σ) for ``[P, ...]`` and ``[P, P, ...]``: eliminating by hand beats LAPACK on many tiny matrices."""
    total = -len(x) * math.log(2 * math.pi) / 2 + 0 * x[0]
    while len(x):
        pivot, gain = covariance[0, 0], covariance[1:, 0] / covariance[0, 0]
        total = total - (x[0] ** 2 / pivot + pivot.log()) / 2
        x, covariance = x[1:] - gain * x[0], covariance[1:, 1:] - gain[:, None] * covariance[0, 1:]
    return total


class _ShotMixtures:
    """Gaussian-mixture approximations of the shots' separate posteriors, for pooling in closed form.

    A shot's own posterior is L(z)·N(z; 0, I)/Z, and N(z; m, τ²)/N(z; 0, 1) is a multiple of a Gaussian. So with a
    Gaussian mixture for that posterior, ∫L(z)·N(z; m, τ²)dz has a closed form, and costs no simulations.
    """

    def __init__(self, shots: Sequence[ShotPosterior], size: int) -> None:
        mixtures = [fit_mixture(shot.z[:, :size], (1, 2, 3)) for shot in shots]
        self.all = Mixture.concatenate(mixtures)
        self.sizes = [len(mixture.means) for mixture in mixtures]
        self.outlier = outlier_probability(len(shots))

    def log_marginals(self, centre: Tensor, scatter: Tensor) -> tuple[Tensor, ...]:
        """Each shot's log marginal likelihood by mixture component, ``[N, K + 1]``, given m and τ ``[N, P]``.

        The first K columns are the components' terms of log[(1 − ε)∫L·N(z; m, τ²)dz / Z]. The last is log ε, for an
        outlier.
        """
        shrink, eye = 1 - scatter**2, torch.eye(centre.shape[1]).double()[..., None, None]
        multiple = (centre**2 / (2 * shrink) - shrink.log() / 2 + math.log(2 * math.pi) / 2).sum(1, keepdim=True)
        offsets = (centre / shrink).T[..., None] - self.all.means.T[:, None]
        covariance = self.all.covariances.permute(1, 2, 0)[:, :, None] + eye * (scatter**2 / shrink).T[..., None]
        terms = multiple + self.all.log_weights + log_normal_density(offsets, covariance) + math.log1p(-self.outlier)
        outlier = torch.full_like(multiple, self.outlier).log()
        return tuple(torch.cat([x, outlier], 1) for x in terms.split(self.sizes, 1))

    def draw(self, index: int, log_marginal: Tensor, centre: Tensor, scatter: Tensor) -> Tensor:
        """Sample the normal scores ``[_DRAWS, P]`` of shot ``index``, given draws of m and τ.

        The conditional is a product of Gaussians, or the shot's separate posterior if the shot is an outlier.
        """
        own, shares = slice(sum(self.sizes[:index]), sum(self.sizes[: index + 1])), log_marginal.softmax(1).flatten()
        drawn = resample(shares.log(), _DRAWS)
        gel, part = drawn // log_marginal.shape[1], drawn % log_marginal.shape[1]
        is_inlier, alone = part < self.sizes[index], self.all.log_weights[own].exp().multinomial(_DRAWS, True)
        part, weight = part.where(is_inlier, alone), is_inlier[:, None] / scatter[gel] ** 2
        precision = torch.linalg.inv(self.all.covariances[own])[part]
        shift = (precision @ self.all.means[own][part, :, None])[..., 0] + weight * centre[gel]
        root = torch.linalg.cholesky(precision + torch.diag_embed(weight - is_inlier[:, None].double()))
        white = torch.linalg.solve_triangular(root, shift[..., None], upper=False) + torch.randn_like(shift)[..., None]
        return torch.linalg.solve_triangular(root.mT, white, upper=True)[..., 0]


def pool(
    shots: Sequence[ShotPosterior], size: int, count: int, pool_r_eq: bool = False, bias: Tensor | None = None
) -> Population:
    """Draw ``count`` samples from the hierarchical posterior, by tempered sequential Monte Carlo.

    Each shot's first ``size`` normal scores are N(m, τ²), or with a small probability ε an independent draw from the
    prior.

    Records that do not show their equilibrium radius all hide it in the same way, and a law's misfit biases it in all
    alike. With ``pool_r_eq`` the error in that radius is pooled too, and its likelihood is tempered so that all the
    shots together are as informative about it as one is.

    With a ``bias`` covariance, the shots' fitted scores are N(m + b, τ²) instead, for one b from that Gaussian.
    """
    each = _ShotMixtures(shots, size := size + pool_r_eq)

    def log_likelihood(params: Params) -> Tensor:
        return torch.stack([x.logsumexp(1) for x in each.log_marginals(params["m"], params["logit"].sigmoid())]).sum(0)

    zeros = torch.zeros(size, dtype=torch.float64)
    # The data see only m + b, so that is sampled, and then split by its exact conditional distribution.
    eye, spread = torch.eye(size).double(), zeros.outer(zeros) if bias is None else bias[:size, :size]
    apparent = dist.Normal(zeros, 1) if bias is None else dist.MultivariateNormal(zeros, eye + spread)
    prior = Prior({"m": apparent, "logit": dist.Normal(zeros + LOGIT_SCATTER, 1)})
    params, _, evidence = temper(prior, log_likelihood, count)
    if pool_r_eq and len(shots) > 1:
        found, usual = dist.Normal(params["m"][:, -1].mean(), params["m"][:, -1].std()), dist.Normal(0.0, 1.0)

        def tempered(params: Params) -> Tensor:
            log_ratio = found.log_prob(params["m"][:, -1]) - usual.log_prob(params["m"][:, -1])
            return log_likelihood(params) - (1 - 1 / len(shots)) * log_ratio.clamp_min(-_MAX_CORRECTION)

        params = temper(prior, tempered, count).params
    centre, scatter = params["m"], params["logit"].sigmoid()
    log_marginals = each.log_marginals(centre[:_GELS], scatter[:_GELS])
    offsets = torch.zeros_like(centre)
    if bias is not None:
        share = torch.linalg.solve(eye + spread, spread)  # both the regression of b on m + b, and what is left of b
        offsets = dist.MultivariateNormal(centre @ share, (share + share.T) / 2 + 1e-12 * eye).sample()
    return Population(
        centre - offsets,
        scatter,
        evidence + sum(shot.log_evidence for shot in shots),
        [each.draw(i, log_marginal, centre, scatter) for i, log_marginal in enumerate(log_marginals)],
        torch.stack([log_marginal.softmax(1)[:, -1].mean() for log_marginal in log_marginals]),
        offsets,
    )
