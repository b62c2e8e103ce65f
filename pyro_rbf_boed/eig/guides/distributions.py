"""The distributions that the guides' networks parameterise."""

from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .sites import Site


class _OfSite(dist.TorchDistribution):
    arg_constraints: ClassVar[dict] = {}

    def __init__(self, site: Site, batch_shape: torch.Size) -> None:
        self.site = site
        super().__init__(batch_shape, site.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        extra = self.event_dim - self.site.support.event_dim
        return dist.constraints.independent(self.site.support, extra) if extra else self.site.support


def _times(matrix: Tensor, x: Tensor) -> Tensor:
    return (x[..., None, :] @ matrix.mT)[..., 0, :]


class Mapped(_OfSite):
    """The site's value when its standardised features are ``loc + outer·(scale ⊙ inner·z)``, z ~ ``base``.

    ``outer`` and ``inner`` are lower triangular, and ``inner`` has a unit diagonal.
    """

    has_rsample = True

    def __init__(self, site: Site, base: Any, loc: Tensor, outer: Tensor, scale: Tensor, inner: Tensor) -> None:
        self.base, self.loc, self.outer, self.scale, self.inner = base, loc, outer, scale, inner
        super().__init__(site, loc.shape[:-1])

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        z = self.base.rsample(torch.Size(sample_shape))
        x = self.site.mean + self.site.std * (self.loc + _times(self.outer, self.scale * _times(self.inner, z)))
        return self.site.bijection(x.reshape(x.shape[:-1] + self.site.inner_shape)).to(self.site.dtype)

    def innovation(self, value: Tensor) -> Tensor:
        """The z ``[..., k]`` behind ``value``."""
        z = _times(torch.linalg.inv(self.outer), self.site(value) - self.loc) / self.scale
        return z if z.shape[-1] == 1 else _times(torch.linalg.inv(self.inner), z)

    def log_prob(self, value: Tensor) -> Tensor:
        site, value = self.site, value.double()
        stretch = site.bijection.log_abs_det_jacobian(site.bijection.inv(value), value)
        volume = (self.scale * site.std * self.outer.diagonal(dim1=-2, dim2=-1)).log().sum(-1)
        return (
            self.base.log_prob(self.innovation(value)) - volume - stretch.reshape(*site.batch_shape(value), -1).sum(-1)
        )


class DiscreteMixture(_OfSite):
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

    def sample(self, sample_shape: Any = ()) -> Tensor:
        sample_shape = torch.Size(sample_shape)
        if self.site.categories:
            draws = dist.Categorical(logits=self.params).sample(sample_shape)
        else:
            draws = dist.Logistic(*self._logistic()).sample(sample_shape).round().clamp_min(0)
        chosen = dist.Categorical(logits=self.weights).sample(sample_shape)[..., None, None]
        return draws.take_along_dim(chosen, -2).reshape(self._extended_shape(sample_shape)).to(self.site.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        x = value.reshape(*self.site.batch_shape(value), 1, -1)
        if self.site.categories:
            each = dist.Categorical(logits=self.params, validate_args=False).log_prob(x.long())
        else:
            loc, scale = self._logistic()
            above = logsigmoid((loc - x + 0.5) / scale) + (-torch.expm1(-1 / scale)).log()
            each = logsigmoid((x + 0.5 - loc) / scale) + above * (x > 0)
        return (self.weights + each.sum(-1)).logsumexp(-1)


class Switched(_OfSite):
    """``learned`` in the rows that are ``active``, and ``prior`` in the others."""

    def __init__(self, site: Site, active: Tensor, learned: Any, prior: Any) -> None:
        self.active, self.learned, self.prior = active, learned, prior.expand(learned.batch_shape)
        self.has_rsample = learned.has_rsample and prior.has_rsample
        super().__init__(site, learned.batch_shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.learned(sample_shape).where(self.active[(..., *[None] * self.event_dim)], self.prior(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.learned.log_prob(value).where(self.active, self.prior.log_prob(value))
