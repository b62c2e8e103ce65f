"""Network heads, each of which gives the distribution of one site given the inputs and the earlier sites."""

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from .distributions import DiscreteMixture, Hidden, Mapped
from .flows import spline_flow
from .sites import Site

WIDTH = 64


def network(inputs: int, outputs: int, width: int = WIDTH) -> nn.Sequential:
    """A multilayer perceptron with two hidden layers and SiLU activations."""
    return nn.Sequential(
        nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, outputs)
    )


class ContinuousHead(nn.Module):
    """A conditional Gaussian or flow for a continuous site, initialised by linear regression.

    The regression is on the prior-predictive sample, and is exact for a linear Gaussian model. A network then corrects
    the mean and the scale in units of its residual, and with ``flow`` a neural spline flow reshapes the rest.
    """

    weights: Tensor
    outer: Tensor

    def __init__(self, site: Site, x: Tensor, y: Tensor, valid: Tensor, context: int, flow: bool) -> None:
        """Regress standardised values ``y`` [n, ..., k] on ``x`` [n, ..., F], over the ``valid`` rows."""
        super().__init__()
        self.site, size = site, y.shape[-1]
        x, y = (z.mul(valid[..., None]).movedim(0, -2) for z in (x, y))
        weights = torch.linalg.solve(x.mT @ x + 1e-3 * torch.eye(x.shape[-1]), x.mT @ y)
        residual, count = y - x @ weights, valid.sum(0)[..., None, None]
        covariance = residual.mT @ residual / (count - x.shape[-1]).clamp_min(1) + 1e-12 * torch.eye(size)
        # With too few rows to regress on, start from the standardised marginal.
        enough = count > 2 * (x.shape[-1] + size)
        self.register_buffer("weights", weights * enough)
        self.register_buffer("outer", torch.linalg.cholesky(covariance.where(enough, torch.eye(size))))
        self.net = network(context + size, 2 * size)
        for parameter in self.net[-1].parameters():
            nn.init.zeros_(parameter)
        self.inner = nn.Parameter(torch.zeros(size, size))
        self.flow = spline_flow(size, context + size, WIDTH) if flow else None

    def forward(self, x: Tensor, context: Tensor) -> Mapped:
        linear = (x[..., None, :] @ self.weights)[..., 0, :]
        context = torch.cat([context, linear], -1)
        shift, log_scale = self.net(context).chunk(2, -1)
        loc, size = linear + (shift[..., None, :] @ self.outer.mT)[..., 0, :], shift.shape[-1]
        if self.flow is None:
            base = dist.Normal(torch.zeros_like(loc), 1.0, validate_args=False).to_event(1)
        else:
            base = self.flow(context)
        # Divide by √k, so that Adam's noise in the k² off-diagonal entries does not grow with the dimension.
        inner = self.inner.tril(-1) / size**0.5 + torch.eye(size)
        return Mapped(self.site, base, loc, self.outer, (8 * (log_scale / 8).tanh()).exp(), inner)


class DiscreteHead(nn.Module):
    """A conditional mixture for a site of categories or counts. Mixing lets a vector's elements be correlated."""

    start: Tensor

    def __init__(self, site: Site, drawn: Tensor, context: int) -> None:
        """Build the network, with the categories' logits offset by their log counts in ``drawn`` [n, *event]."""
        super().__init__()
        self.site, size = site, site.size
        self.shape = (1 if size == 1 and site.categories else 8, size, site.categories or 2)
        self.net = network(context, self.shape[0] + torch.Size(self.shape).numel())
        self.register_buffer("start", torch.zeros(self.shape[1:]))
        if site.categories:
            counts = (site.elements(drawn)[..., None] - site.low == torch.arange(site.categories)).sum(0) + 0.1
            self.start = counts.log()

    def forward(self, x: Tensor, context: Tensor) -> DiscreteMixture:
        out = self.net(context)
        return DiscreteMixture(
            self.site, out[..., : self.shape[0]], out[..., self.shape[0] :].unflatten(-1, self.shape) + self.start
        )


class HiddenHead(nn.Module):
    """The head of a fully masked site, which has nothing to learn."""

    def __init__(self, site: Site) -> None:
        super().__init__()
        self.site = site

    def forward(self, x: Tensor, context: Tensor) -> Hidden:
        return Hidden(self.site, x.shape[:-1])
