"""One site as a network sees it: unconstrained, flat and standardised."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import biject_to, constraints

from ...errors import NotApplicableError

_MOST_CATEGORIES = 64


def _common_support(support: Any, batch_dims: int, event_dims: int) -> Any:
    """The elementwise ``support`` without batch dimensions, or the reals if it varies over them."""
    while isinstance(support, constraints.independent) or hasattr(support, "base_constraint"):
        support = support.base_constraint
    support = copy.copy(support)
    for name in ("lower_bound", "upper_bound"):
        bound = getattr(support, name, None)
        if isinstance(bound, Tensor):
            rows = bound.double().reshape(-1, *bound.shape[batch_dims:] if bound.dim() > event_dims else bound.shape)
            if not (rows == rows[0]).all():
                return constraints.nonnegative_integer if support.is_discrete else constraints.real
            setattr(support, name, rows[0])
    return support


def moments(x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted mean and standard deviation of ``x`` [n, ..., k] over its first axis."""
    weights = weights[..., None] / weights.sum(0)[..., None].clamp_min(1)
    mean = (weights * x).sum(0)
    std = (weights * (x - mean).square()).sum(0).sqrt()
    return mean, std.where(std > 1e-12 * mean.abs(), 1.0)


class Site(nn.Module):
    """Describes a site from a pilot trace of batch shape ``[n, *designs]``, whose ``valid`` rows count."""

    mean: Tensor
    std: Tensor

    def __init__(self, node: dict[str, Any], valid: Tensor) -> None:
        super().__init__()
        self.name, self.event_shape, self.dtype = node["name"], node["fn"].event_shape, node["value"].dtype
        self.support = _common_support(node["fn"].support, valid.dim(), len(self.event_shape))
        self.categories, self.bijection = 0, biject_to(constraints.real)
        if not self.support.is_discrete:
            self.bijection = biject_to(self.support)
        elif self.support.event_dim:
            raise NotApplicableError(f"The guides cannot model {self.name!r}. Use Categorical for one-hot values.")
        else:
            top = (
                1 if isinstance(self.support, type(constraints.boolean)) else getattr(self.support, "upper_bound", 1e9)
            )
            top = int(torch.as_tensor(top).max())
            self.categories = top + 1 if top < _MOST_CATEGORIES else 0
        self.inner_shape = torch.Size(self.bijection.inverse_shape(self.event_shape))
        mean, std = moments(self.raw(node["value"]), valid.double())
        self.register_buffer("mean", mean)
        self.register_buffer("std", std)

    def batch_shape(self, value: Tensor) -> torch.Size:
        """The dimensions of ``value`` before its event."""
        return value.shape[: value.dim() - len(self.event_shape)]

    def raw(self, value: Tensor) -> Tensor:
        """Unconstrained or one-hot, ``[..., k]``, with zeros for NaN."""
        if self.categories:
            x = nn.functional.one_hot(value.nan_to_num(0).long(), self.categories).double()
        else:
            x = self.bijection.inv(value.double()).nan_to_num(0, 0, 0)
        return x.reshape(*self.batch_shape(value), -1)

    def forward(self, value: Tensor) -> Tensor:
        """Standardised features ``[..., k]``."""
        return (self.raw(value) - self.mean) / self.std

    def missing(self, value: Tensor) -> Tensor:
        """Which rows ``[...]`` hold a NaN."""
        return value.isnan().reshape(*self.batch_shape(value), -1).any(-1)
