"""The map from a Pyro site's values to the unconstrained, flat and standardised features that a network takes."""

import math

import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor, nn
from torch.distributions import biject_to, constraints

from ..._utils.tensors import skew
from ...distributions.circle import centred
from ...models.draws import Draws

_MOST_CATEGORIES = 64


def moments(x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted mean and standard deviation of ``x`` [n, ..., k] over its first axis."""
    weights = weights[..., None] / weights.sum(0)[..., None].clamp_min(1)
    mean = (weights * x).sum(0)
    std = (weights * (x - mean).square()).sum(0).sqrt()
    return mean, std.where(std > 1e-12 * mean.abs(), 1.0)


def _is_log_normal_like(x: Tensor) -> bool:
    return bool((x > 0).all() and (skew(x.log()) < skew(x) / 2).all())


class Site(nn.Module):
    """The map between a site's values and a network's features: unconstrained, flattened and standardised.

    It is fitted to ``predictive`` draws of batch shape ``[n, *designs]``. Its k elements leave out those that a mask
    always hides.
    """

    mean: Tensor
    std: Tensor

    def __init__(self, name: str, predictive: Draws) -> None:
        super().__init__()
        density, value = predictive.densities[name], predictive.values[name]
        self.name, self.event_shape, self.dtype = name, density.event_shape, value.dtype
        # An atom often lies on the edge of the support, which no bijection reaches.
        self.support = constraints.real if predictive.has_atoms(name) else predictive.support(name)
        self.support = centred(self.support, value[predictive.usable])
        if predictive.is_implicit(name) and _is_log_normal_like(value[predictive.usable].double()):
            self.support = constraints.positive
        self.bijection = biject_to(constraints.real if self.support.is_discrete else self.support)
        self.inner_shape = torch.Size(self.bijection.inverse_shape(self.event_shape))
        self.seen = ~density.hidden.reshape(-1, *self.event_shape).all(0)
        self.kept = (sum_rightmost(self.seen, self.bijection.codomain.event_dim) > 0).flatten()
        self.kept = self.kept.repeat_interleave(self.inner_shape.numel() // len(self.kept))
        self.size = int(self.kept.sum())
        limits = (0, 1) if isinstance(self.support, type(constraints.boolean)) else (-math.inf, math.inf)
        self.low = float(torch.as_tensor(getattr(self.support, "lower_bound", limits[0])).min())
        span = float(torch.as_tensor(getattr(self.support, "upper_bound", limits[1])).max()) - self.low
        self.categories = int(span) + 1 if self.support.is_discrete and span < _MOST_CATEGORIES else 0
        mean, std = moments(self._raw(value), predictive.usable.double())
        self.register_buffer("mean", mean)
        self.register_buffer("std", std)

    def batch_shape(self, value: Tensor) -> torch.Size:
        """The dimensions of ``value`` before its event."""
        return value.shape[: value.dim() - len(self.event_shape)]

    def elements(self, value: Tensor) -> Tensor:
        """The unconstrained elements ``[..., k]`` of ``value``, with zeros in place of NaN and infinity."""
        x = self.bijection.inv(value.double()).nan_to_num(0, 0, 0).reshape(*self.batch_shape(value), -1)
        return x if self.size == len(self.kept) else x[..., self.kept]

    def _raw(self, value: Tensor) -> Tensor:
        x = self.elements(value)
        if not self.categories:
            return x
        return (
            nn.functional.one_hot((x - self.low).long().clamp(0, self.categories - 1), self.categories)
            .flatten(-2)
            .double()
        )

    def forward(self, value: Tensor) -> Tensor:
        """Standardised features: ``[..., k]``, or one-hot for categories."""
        return (self._raw(value) - self.mean) / self.std

    def from_elements(self, x: Tensor) -> Tensor:
        """The site's value ``[..., *event]`` from its unconstrained elements ``x`` [..., k]; 0 where masked."""
        if self.size < len(self.kept):
            x = x.new_zeros(*x.shape[:-1], len(self.kept)).masked_scatter(self.kept, x)
        return (self.bijection(x.reshape(x.shape[:-1] + self.inner_shape)) * self.seen).to(self.dtype)

    def restore(self, features: Tensor) -> Tensor:
        """The value of a continuous site that has these standardised ``features``."""
        return self.from_elements(self.mean + self.std * features)

    def log_volume(self, value: Tensor) -> Tensor:
        """The log Jacobian determinant log |∂value/∂features|, ``[...]``."""
        value, dims = value.double(), self.bijection.codomain.event_dim
        stretch = self.bijection.log_abs_det_jacobian(self.bijection.inv(value), value)
        stretch = stretch.where(sum_rightmost(self.seen, dims) > 0, 0.0)
        return sum_rightmost(stretch, len(self.event_shape) - dims) + self.std.log().sum(-1)

    def missing(self, value: Tensor) -> Tensor:
        """A mask ``[...]`` of the rows of ``value`` [..., *event] that hold a NaN, as a failed simulation's do."""
        return value.isnan().reshape(*self.batch_shape(value), -1).any(-1)
