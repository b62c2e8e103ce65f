"""The outer average of nested importance sampling, by randomised quasi-Monte Carlo with control variates."""

import math

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.quasirandom import SobolEngine

from ...distributions.foreign import SciPyDistribution
from ...distributions.truncated import TruncatedNormal
from ...distributions.utils import is_stock, unexpanded
from ...models.draws import Draws
from ...models.joint import JointModel
from ...models.reader import SiteDensity

REPLICATES = 16
"""Row i of a sample belongs to replicate i mod 16. The replicates are independent, and give the standard error."""

_INVERTIBLE = (
    *(dist.Normal, dist.LogNormal, dist.HalfNormal, TruncatedNormal, dist.Uniform),
    *(dist.Exponential, dist.Laplace, dist.Cauchy, dist.HalfCauchy, SciPyDistribution),
)
_POOL, _POOL_FLOATS, _MOST_DIMENSIONS = 2**15, 2**22, 256


def draw_pool(joint: JointModel, design: Tensor, least: int) -> Draws:
    """Draw ``least`` or more latents from the prior, by scrambled Sobol points where possible. Nothing is simulated."""
    is_dear = joint.data or _POOL * joint.latent_size > _POOL_FLOATS
    count = max(_POOL // 4 if is_dear else _POOL, REPLICATES * math.ceil(least / REPLICATES))
    return joint.draw_latents(design, count, _QuasiRandom(count, joint.latent_size))


class _QuasiRandom(poutine.messenger.Messenger):
    """Draws ``count`` rows of each site that has a quantile function from scrambled Sobol sequences."""

    def __init__(self, count: int, dimensions: int) -> None:
        super().__init__()
        seeds, dimensions = torch.randint(2**31, (REPLICATES,)).tolist(), min(dimensions, _MOST_DIMENSIONS)
        engines = (SobolEngine(dimensions, scramble=True, seed=seed) for seed in seeds)
        points = torch.stack([x.draw(count // REPLICATES, dtype=torch.float64) for x in engines], 1)
        self.left = points.flatten(0, 1).clamp(1e-7, 1 - 1e-7)

    def _pyro_sample(self, msg: Message) -> None:
        density = msg["fn"]
        assert isinstance(density, SiteDensity)
        fn, size = density.core, density.event_shape.numel()
        if density.preset is not None or density.left or size > self.left.shape[1] or "sample" in vars(fn):
            return
        if isinstance(fn, ExpandedDistribution) and isinstance(fn.base_dist, SciPyDistribution):
            fn = fn.base_dist
        quantiles = self.left[:, :size].reshape(density.shape())
        if is_stock(fn, dist.Categorical):
            msg["value"] = (quantiles[..., None] > fn.probs.cumsum(-1)[..., :-1]).sum(-1)
        elif is_stock(fn, dist.MultivariateNormal):
            normal = torch.special.ndtri(quantiles).to(fn.loc)
            msg["value"] = fn.loc + torch.einsum("...ij,...j->...i", unexpanded(fn.scale_tril, 2), normal)
        elif is_stock(fn, *_INVERTIBLE):
            msg["value"] = fn.icdf(quantiles.to(fn.mean.dtype))
        else:
            return
        self.left = self.left[:, size:]


def replicate_means(terms: Tensor, usable: Tensor, controls: Tensor) -> Tensor:
    """One estimate ``[16]`` from each replicate of the mean of ``terms`` [N] over the ``usable`` [N] rows.

    The control variates ``controls`` [N, F] have mean zero. Each replicate's coefficients are fitted by ridge
    regression on the other replicates, so they add no bias.
    """
    centre = terms[usable].mean()
    y = (terms - centre).where(usable, 0.0).view(-1, REPLICATES).T
    # A control that hardly varies is not scaled up: it is rounding error, whose mean need not be zero.
    x = (controls / controls.square().mean(0).sqrt().clamp_min(0.03)).view(-1, REPLICATES, controls.shape[1])
    x = torch.nn.functional.pad(x.transpose(0, 1), (0, 1), value=1.0)
    gram, moment = x.mT @ x, x.mT @ y[..., None]
    ridge = torch.eye(x.shape[2]).to(x)
    slopes = torch.linalg.solve(gram.sum(0) - gram + ridge, moment.sum(0) - moment)
    return centre + (y - (x[..., :-1] @ slopes[:, :-1])[..., 0]).mean(1) / usable.double().mean()
