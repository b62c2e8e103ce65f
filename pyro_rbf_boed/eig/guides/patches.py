"""A Gaussian mixture for continuous outcomes, whose thin components (patches) follow a curved manifold."""

import math

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..._utils.tensors import Shape
from ...sampling.mixture import Mixture
from .distributions import OfSite
from .sites import Site
from .tiling import tile


class PatchHead(nn.Module):
    """A conditional Gaussian mixture for a continuous site, with separate components at each design.

    ``tile`` fits it to the prior-predictive sample. Training then shifts, scales and reweights the components.
    """

    log_weights: Tensor
    means: Tensor
    whitening: Tensor

    def __init__(self, site: Site, x: Tensor, y: Tensor, valid: Tensor) -> None:
        """Fit to standardised values ``y`` [n, ..., k] given ``x`` [n, ..., 1 + F], over the ``valid`` rows."""
        super().__init__()
        self.site, designs = site, valid.shape[1:]
        columns = (z.reshape(len(z), designs.numel(), -1).unbind(1) for z in (x, y, valid))
        tilings = [tile(a[rows[:, 0], 1:], b[rows[:, 0]]) for a, b, rows in zip(*columns)]
        count = max(len(tiling.means) for tiling in tilings)
        # Every design gets equally many, by repeating its last patch with no weight.
        padded = [torch.arange(count).clamp_max(len(tiling.means) - 1) for tiling in tilings]
        for name in ("log_weights", "means", "whitening"):
            stacked = torch.stack([getattr(tiling, name)[index] for tiling, index in zip(tilings, padded)])
            if name == "log_weights":
                stacked = stacked.masked_fill(torch.stack(padded) < torch.arange(count), -1e3)
            self.register_buffer(name, stacked.reshape(designs + stacked.shape[1:]))
        self.logits = nn.Parameter(torch.zeros(*designs, count))
        self.shift, self.log_scale = (nn.Parameter(torch.zeros(*designs, count, site.size)) for _ in range(2))

    def forward(self, x: Tensor, context: Tensor) -> "PatchMixture":
        patches = Mixture(self.log_weights + self.logits, self.means, whitening=self.whitening)
        return PatchMixture(self.site, patches, x[..., 1:], self.shift, self.log_scale)


class PatchMixture(OfSite):
    """Gaussian mixture regression: a site's distribution given inputs ``x`` [..., F], under a joint mixture.

    In each component's whitened coordinates the site is N(shift, exp(log_scale)²).
    """

    def __init__(self, site: Site, patches: Mixture, x: Tensor, shift: Tensor, log_scale: Tensor) -> None:
        self.patches, self.x, self.shift, self.log_scale = patches, x, shift, log_scale
        self.log_weights = patches.marginal(x.shape[-1]).log_joint(x).log_softmax(-1)
        super().__init__(site, self.log_weights.shape[:-1])

    def _white(self, y: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(self.x.shape[:-1], y.shape[:-1])
        return self.patches.whiten(torch.cat([z.expand(*batch, -1) for z in (self.x, y)], -1))[..., -self.site.size :]

    def log_prob(self, value: Tensor) -> Tensor:
        size = self.site.size
        z = (self._white(self.site(value)) - self.shift) * (-self.log_scale).exp()
        volume = (self.patches.whitening.diagonal(dim1=-2, dim2=-1)[..., -size:].log() - self.log_scale).sum(-1)
        total = (self.log_weights + volume - z.square().sum(-1) / 2).logsumexp(-1)
        return total - size * math.log(2 * math.pi) / 2 - self.site.log_volume(value)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        size, chosen = self.site.size, dist.Categorical(logits=self.log_weights).sample(sample_shape)
        z = self.shift + self.log_scale.exp() * torch.randn(*chosen.shape, 1, size).double()
        z = z - self._white(self.x.new_zeros(size))
        y = torch.einsum("...ki,...kij->...kj", z, torch.linalg.inv(self.patches.whitening[..., -size:, -size:]))
        return self.site.restore(y.take_along_dim(chosen[..., None, None], -2)[..., 0, :].detach())
