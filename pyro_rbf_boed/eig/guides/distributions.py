"""The distributions that the guides' networks parameterise."""

from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..._utils.tensors import Shape
from ...distributions.density import Density
from ...distributions.utils import expanded
from .sites import Site


class OfSite(dist.TorchDistribution):
    """The base class of distributions that take their event shape and their support from a ``Site``."""

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, site: Site, batch_shape: torch.Size) -> None:
        self.site = site
        super().__init__(batch_shape, site.event_shape, validate_args=False)

    @property
    def support(self) -> dist.constraints.Constraint:
        extra = self.event_dim - self.site.support.event_dim
        return dist.constraints.independent(self.site.support, extra) if extra else self.site.support


def _times(matrix: Tensor, x: Tensor) -> Tensor:
    return (x[..., None, :] @ matrix.mT)[..., 0, :]


class Mapped(OfSite):
    """An affine map of ``base`` onto a site: its standardised features are ``loc + outer·(scale ⊙ inner·z)``.

    Here z ~ ``base``. ``outer`` and ``inner`` are lower triangular, and ``inner`` has a unit diagonal.
    """

    has_rsample = True

    def __init__(
        self,
        site: Site,
        base: torch.distributions.Distribution,
        loc: Tensor,
        outer: Tensor,
        scale: Tensor,
        inner: Tensor,
    ) -> None:
        self.base, self.loc, self.outer, self.scale, self.inner = base, loc, outer, scale, inner
        super().__init__(site, loc.shape[:-1])

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        z = self.base.rsample(torch.Size(sample_shape))
        return self.site.restore(self.loc + _times(self.outer, self.scale * _times(self.inner, z)))

    def innovation(self, value: Tensor) -> Tensor:
        """The base variable z ``[..., k]`` that maps to ``value``: its standardised residual."""
        z = _times(torch.linalg.inv(self.outer), self.site(value) - self.loc) / self.scale
        return z if z.shape[-1] == 1 else _times(torch.linalg.inv(self.inner), z)

    def log_prob(self, value: Tensor) -> Tensor:
        volume = (self.scale * self.outer.diagonal(dim1=-2, dim2=-1)).log().sum(-1)
        return self.base.log_prob(self.innovation(value)) - volume - self.site.log_volume(value)


class DiscreteMixture(OfSite):
    """A mixture, over ``weights`` [..., K], of products over the site's k elements.

    Each factor is categorical with logits ``params`` [..., K, k, C], or, for counts, a logistic that is
    rounded, with standardised location and log scale ``params`` [..., K, k, 2].
    """

    def __init__(self, site: Site, weights: Tensor, params: Tensor) -> None:
        self.weights, self.params = weights.log_softmax(-1), params
        super().__init__(site, weights.shape[:-1])

    def _logistic(self) -> tuple[Tensor, Tensor]:
        mean, std = self.site.mean[..., None, :], self.site.std[..., None, :]
        return mean + std * self.params[..., 0], std * self.params[..., 1].exp() / 3

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        sample_shape = torch.Size(sample_shape)
        if self.site.categories:
            draws = dist.Categorical(logits=self.params, validate_args=False).sample(sample_shape) + self.site.low
        else:
            draws = dist.Logistic(*self._logistic()).sample(sample_shape).round().clamp_min(self.site.low)
        chosen = dist.Categorical(logits=self.weights).sample(sample_shape)[..., None, None]
        return self.site.from_elements(draws.take_along_dim(chosen, -2)[..., 0, :])

    def log_prob(self, value: Tensor) -> Tensor:
        x = self.site.elements(value)[..., None, :]
        if self.site.categories:
            each = dist.Categorical(logits=self.params, validate_args=False).log_prob((x - self.site.low).long())
        else:
            loc, scale = self._logistic()
            above = logsigmoid((loc - x + 0.5) / scale) + (-torch.expm1(-1 / scale)).log()
            each = logsigmoid((x + 0.5 - loc) / scale) + above * (x > self.site.low)
        return (self.weights + each.sum(-1)).logsumexp(-1)


class Switched(OfSite):
    """A parameter of a rival model: ``learned`` in the rows where that model is ``active``, and ``prior`` elsewhere."""

    def __init__(
        self, site: Site, active: Tensor, learned: dist.TorchDistribution, prior: dist.TorchDistribution
    ) -> None:
        self.active, self.learned, self.prior = active, learned, Density(expanded(prior, learned.batch_shape))
        self.has_rsample = learned.has_rsample and prior.has_rsample
        super().__init__(site, learned.batch_shape)

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        return self.learned(sample_shape).where(self.active[(..., *[None] * self.event_dim)], self.prior(sample_shape))

    sample = rsample

    def log_prob(self, value: Tensor) -> Tensor:
        return self.learned.log_prob(value).where(self.active, self.prior.log_prob(value))


class Hidden(OfSite):
    """The placeholder distribution of a fully masked site. Its draws and its log density are zero."""

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        return torch.zeros(self._extended_shape(torch.Size(sample_shape)), dtype=self.site.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.zeros(torch.broadcast_shapes(self.batch_shape, self.site.batch_shape(value)), dtype=torch.float64)
