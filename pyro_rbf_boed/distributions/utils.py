"""Utilities for any torch distribution: precision, supports and batch expansion."""

import copy
import math
from typing import TypeVar, cast

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import (
    AffineTransform,
    Distribution,
    MixtureSameFamily,
    Transform,
    TransformedDistribution,
    constraints,
)

from .._compat import clear_cached_inverse
from .._utils.tensors import Shape, as_float64, as_rows
from .circle import Circle

_Part = TypeVar("_Part")
_CIRCULAR = torch.distributions.VonMises, dist.SineBivariateVonMises, dist.SineSkewed
_WRAPPERS = torch.distributions.Independent, dist.MaskedDistribution, ExpandedDistribution


def in_float64(value: _Part) -> _Part:
    """A copy of a distribution with float64 parameters, and with Pyro's methods if it had only torch's."""
    return cast(_Part, _in_float64(value))


def _in_float64(value: object) -> object:
    if isinstance(value, Tensor):
        return value.double() if value.is_floating_point() else value
    if isinstance(value, list | tuple) and type(value) in (list, tuple):
        return type(value)(map(_in_float64, value))
    if not isinstance(value, Distribution | Transform) or isinstance(value, torch.nn.Module):
        return value
    duplicate = copy.copy(value)
    if isinstance(duplicate, Transform):
        clear_cached_inverse(duplicate)
    duplicate.__dict__ = {name: _in_float64(item) for name, item in vars(duplicate).items()}
    if isinstance(value, Distribution) and type(value).__module__.startswith("torch."):
        if isinstance(duplicate, torch.distributions.Uniform):  # Pyro's keeps state that its constructor sets
            return dist.Uniform(duplicate.low, duplicate.high)
        if isinstance(duplicate, torch.distributions.Poisson):
            return dist.Poisson(duplicate.rate, validate_args=False)
        duplicate.__class__ = getattr(dist, type(value).__name__, type(value))
    return duplicate


def is_stock(fn: object, *kinds: type) -> bool:
    """Whether ``fn`` is exactly one of ``kinds``. A subclass, or a patched instance, may have any density."""
    return type(fn) in kinds and "log_prob" not in vars(fn)


def support_of(fn: object) -> constraints.Constraint:
    """The support that ``fn`` declares, or else the reals; but a ``Circle`` for the von Mises family."""
    if (circle := _circle_of(fn)) is not None:
        return constraints.independent(circle, dims) if (dims := len(cast(Distribution, fn).event_shape)) else circle
    try:
        support = getattr(fn, "support", None)
    except NotImplementedError:
        support = None
    if isinstance(fn, MixtureSameFamily):  # torch has no bijection onto a mixture's own kind of constraint
        support = support_of(fn.component_distribution)
        return support if _shared_limits(support) else constraints.real
    known = isinstance(support, constraints.Constraint) and not constraints.is_dependent(support)
    return cast(constraints.Constraint, support) if known else constraints.real


def _circle_of(fn: object) -> Circle | None:
    """The ``Circle`` that supports a von Mises distribution, perhaps shifted and scaled; None for any other ``fn``."""
    if isinstance(fn, _CIRCULAR):
        return Circle()
    if isinstance(fn, _WRAPPERS):
        return _circle_of(fn.base_dist)
    if not isinstance(fn, TransformedDistribution) or (circle := _circle_of(fn.base_dist)) is None:
        return None
    ends = as_float64([circle.lower_bound, circle.upper_bound])
    for transform in fn.transforms:
        if not isinstance(transform, AffineTransform) or as_float64(transform.loc + transform.scale).numel() > 1:
            return None
        ends = transform.loc + transform.scale * ends
    return Circle(*sorted(ends.flatten().tolist()))


def elementwise(support: constraints.Constraint) -> constraints.Constraint:
    """The base constraint of ``support``, without any ``constraints.independent`` wrappers."""
    return elementwise(support.base_constraint) if hasattr(support, "base_constraint") else support


def _shared_limits(support: constraints.Constraint) -> bool:
    limits = (getattr(elementwise(support), name, None) for name in ("lower_bound", "upper_bound"))
    return not any(isinstance(limit, Tensor) and limit.dim() for limit in limits)


def _limits(fn: Distribution) -> dict[str, Tensor | float | None]:
    """The bounds of the support by name, without batch dimensions; None for a bound that differs between rows."""
    support, limits = elementwise(support_of(fn)), {}
    for name in (name for name in ("lower_bound", "upper_bound") if hasattr(support, name)):
        limit = limits[name] = getattr(support, name)
        if isinstance(limit, Tensor):
            rows = limit.detach().double().reshape(-1, *limit.shape[max(limit.dim() - len(fn.event_shape), 0) :])
            rows = rows[~as_rows(rows).isnan().any(1)]
            limits[name] = rows[0] if len(rows) and (rows == rows[0]).all() else None
    return limits


def has_moving_support(fn: Distribution) -> bool:
    """Whether a bound of the support of ``fn`` differs between rows, as when it depends on another site."""
    return any(limit is None for limit in _limits(fn).values())


def common_support(fn: Distribution) -> constraints.Constraint:
    """An elementwise constraint without batch dimensions, which holds for every row of ``fn``."""
    support, limits = copy.copy(elementwise(support_of(fn))), _limits(fn)
    if not has_moving_support(fn):
        vars(support).update(limits)
        return support
    # A limit that moves is left to the density, which is zero past it.
    low = limits.get("lower_bound")
    if support.is_discrete:
        return constraints.integer_interval(-math.inf if low is None else low, math.inf)
    return constraints.real if low is None else constraints.greater_than(low)


def expanded(fn: dist.TorchDistribution, batch_shape: Shape) -> dist.TorchDistribution:
    """Expand ``fn`` to ``batch_shape``, even if it is a subclass with its own constructor and no ``expand``."""
    if fn.batch_shape == torch.Size(batch_shape):
        return fn
    try:
        return copy.copy(fn).expand(batch_shape)  # some expand in place
    except NotImplementedError:
        if isinstance(fn, dist.Independent):
            dims = fn.reinterpreted_batch_ndims
            return dist.Independent(expanded(fn.base_dist, (*batch_shape, *fn.event_shape[:dims])), dims)
        return dist.TorchDistribution.expand(fn, batch_shape)


def unexpanded(x: Tensor, event_dims: int) -> Tensor:
    """Undo a batch expansion: the single event of ``x`` if every batch stride is 0, and otherwise ``x`` itself.

    An event is the last ``event_dims`` dimensions. Operations on the result need not copy it for every row.
    """
    return x if any(x.stride()[:-event_dims]) else x[(0,) * (x.dim() - event_dims)]


def pad_right(x: Tensor, dims: int) -> Tensor:
    """A view of ``x`` with ``dims`` trailing dimensions of size 1, so that it broadcasts over an event."""
    return x[(..., *[None] * dims)]
