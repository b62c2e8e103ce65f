"""Sampling and log densities for any site's distribution, allowing for masks, scales and failed simulations."""

import copy
import math
from typing import ClassVar

import pyro.distributions as dist
import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, constraints

from .._compat import disable_validation, mask_of
from .._utils.tensors import Shape
from .marginal import marginal_log_prob
from .utils import is_stock, pad_right, support_of

_INDEPENDENT = (dist.Independent, torch.distributions.Independent)


class Density(dist.TorchDistribution):
    """A wrapper that samples and scores ``fn`` in the same way whether or not torch validates arguments.

    - A value outside the support has log density −∞, and a NaN has NaN. Neither reaches a gradient.
    - An element that a mask hides is drawn as 0 and scores 0, so that it tells nothing.
    - A row marked ``failed`` is drawn as NaN and gives any value without NaN log density −∞, so it cannot spoil a
      nested Monte Carlo average.

    ``core`` is the base distribution: ``fn`` without its ``Independent``, mask and ``Density`` wrappers.

    Args:
        fn: a distribution of batch shape ``[..., *plates]``.
        plates: how many of its rightmost batch dimensions belong to the event.
        mask, scale: as Pyro's handlers set them, each broadcastable to the batch shape of ``fn``.
        failed: a mask ``[...]`` of the rows whose simulation failed.
    """

    arg_constraints: ClassVar[dict] = {}

    def __init__(
        self,
        fn: Distribution,
        plates: int = 0,
        mask: Tensor | bool | None = None,
        scale: Tensor | float = 1.0,
        failed: Tensor | None = None,
    ) -> None:
        split = len(fn.batch_shape) - plates
        super().__init__(fn.batch_shape[:split], fn.batch_shape[split:] + fn.event_shape, validate_args=False)
        self.core: dist.TorchDistribution
        self.core, masks, marks = _unwrap(fn)
        masks.append((mask, len(fn.event_shape)))
        self.failed = failed
        for mark, event_dims in marks:
            mark = sum_rightmost(mark, self.event_dim - event_dims).bool()
            self.failed = mark if self.failed is None else self.failed | mark

        def aligned(x: Tensor, event_dims: int) -> Tensor:
            return pad_right(x, event_dims - len(self.core.event_shape))

        seen = [aligned(torch.as_tensor(x), dims) for x, dims in masks if x is not None]
        self.seen: Tensor | None = None
        """The combined mask over the batch of ``core``, True where an element is scored; None if all are."""
        if not all(x.all() for x in seen):
            self.seen = torch.stack([x.expand(self.core.batch_shape) for x in seen]).all(0)
        is_one = bool((scale == 1).all()) if isinstance(scale, Tensor) else scale == 1
        self.scale = None if is_one else aligned(torch.as_tensor(scale, dtype=torch.float64), len(fn.event_shape))
        self.has_rsample = self.core.has_rsample and _prefers_rsample(self.core)
        self._source = fn, plates, mask, scale, failed
        self._example: Tensor | None = None

    @property
    def support(self) -> constraints.Constraint:
        support = support_of(self.core)
        return constraints.independent(support, self.event_dim - support.event_dim)

    @property
    def mean(self) -> Tensor:
        return self._fill_masked(self.core.mean)

    @property
    def variance(self) -> Tensor:
        return self._fill_masked(self.core.variance)

    @property
    def is_plain(self) -> bool:
        """Whether, in the rows that did not fail, the log density is just the core's, summed over the event."""
        return self.seen is None and self.scale is None

    @property
    def hidden(self) -> Tensor:
        """A mask ``[..., *event]`` that is True for the elements that are masked out."""
        seen = torch.tensor(True) if self.seen is None else pad_right(self.seen, len(self.core.event_shape))
        return (~seen).expand(self.core.batch_shape + self.core.event_shape)

    def expand(self, batch_shape: Shape, _instance: object = None) -> "Density":
        fn, plates, mask, scale, failed = self._source
        return Density(fn.expand(torch.Size(batch_shape) + self.event_shape[:plates]), plates, mask, scale, failed)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        return self._fill_masked(self._cache_draw(self.core.sample(torch.Size(sample_shape))))

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        return self._fill_masked(self._cache_draw(self.core.rsample(torch.Size(sample_shape))))

    def at_quantiles(self, quantiles: Tensor) -> Tensor | None:
        """Map uniform ``quantiles`` [..., *event] to a draw by elementwise inverse-transform sampling.

        Returns None if ``core`` is multivariate, has no ``icdf``, or overrides the sampler that its ``icdf`` matches.
        """
        core = self.core
        if is_stock(core, dist.Bernoulli):
            return self._fill_masked((quantiles < core.probs).to(core.probs))
        own = next(vars(kind) for kind in type(core).__mro__ if {"sample", "rsample", "icdf"} & vars(kind).keys())
        if core.event_shape or "icdf" not in own or "sample" in vars(core):
            return None
        try:
            return self._fill_masked(core.icdf(quantiles))
        except NotImplementedError:
            return None

    def log_prob(self, value: Tensor) -> Tensor:
        usable, outside = self._replace_outside_support(value)
        scores = self.core.log_prob(usable)
        if outside is not None:
            missing = _any_nan(value, len(self.core.event_shape))
            scores = torch.where(missing, math.nan, torch.where(outside, -math.inf, scores))
        scores = self._total(scores)
        if self.failed is None:
            return scores
        return scores.where(~self.failed | _any_nan(value, self.event_dim), -math.inf)

    def log_prob_observed(self, value: Tensor) -> Tensor:
        """The log density of measured data, in which a NaN is a missing reading and is integrated out."""
        if not (missing := value.isnan()).any():
            return self.log_prob(value)
        lost = sum_rightmost(missing, len(self.core.event_shape))
        is_absent = lost == self.core.event_shape.numel()
        if (lost.bool() & ~is_absent).any():
            scores = marginal_log_prob(self.core, value)
        else:
            scores = Density(self.core).log_prob(value.nan_to_num(0)).where(~is_absent, 0.0)
        scores = self._total(scores)
        return scores if self.failed is None else scores.where(~self.failed, -math.inf)

    def _total(self, scores: Tensor) -> Tensor:
        """Scale and mask the log densities ``scores`` of ``core``, and sum them over this density's event."""
        if self.scale is not None:
            scores = scores * self.scale
        if self.seen is not None:
            scores = scores.where(self.seen, 0.0)
        return sum_rightmost(scores, self.event_dim - len(self.core.event_shape))

    def for_model(self, value: Tensor) -> Tensor:
        """The value to return to the model's code: ``value``, with a draw where it is masked or outside the support."""
        value = self._replace_outside_support(value)[0]
        return value if self.seen is None else torch.where(self.hidden, self._draw(), value)

    def _replace_outside_support(self, value: Tensor) -> tuple[Tensor, Tensor | None]:
        """Replace events outside the support by a draw. Also returns a mask of those events, or None if none are."""
        inside = _inside(self.core, value)
        if inside.all():
            return value, None
        draw, event_dims = self._draw(), len(self.core.event_shape)
        if not (_inside(self.core, draw) | _any_nan(draw, event_dims)).all():
            inside = ~_any_nan(value, event_dims)  # the declared support excludes its own draws
        return torch.where(pad_right(inside, event_dims), value, draw), ~inside

    def _cache_draw(self, value: Tensor) -> Tensor:
        if value.shape == self.core.batch_shape + self.core.event_shape:
            self._example = value.detach()
        return value

    def _draw(self) -> Tensor:
        if self._example is None:
            with torch.random.fork_rng():
                self._example = self.core.sample()
        return self._example

    def _fill_masked(self, value: Tensor) -> Tensor:
        """Set the masked elements of ``value`` to 0, and its failed rows to NaN."""
        if self.seen is not None:
            value = value.masked_fill(~pad_right(self.seen, len(self.core.event_shape)), 0)
        if self.failed is not None and value.is_floating_point():
            value = value.masked_fill(pad_right(self.failed, self.event_dim), math.nan)
        return value


def _any_nan(value: Tensor, event_dims: int) -> Tensor:
    """A mask of the events of ``value``, its last ``event_dims`` dimensions, that hold a NaN."""
    return sum_rightmost(value.isnan(), event_dims).bool()


def _unwrap(
    fn: dist.TorchDistribution,
) -> tuple[Distribution, list[tuple[Tensor | bool | None, int]], list[tuple[Tensor, int]]]:
    """Strip the ``Density``, mask and ``Independent`` wrappers from ``fn``.

    Returns the base distribution, the wrappers' masks, and their masks of failed rows. Each mask is paired with the
    number of event dimensions of its wrapper.
    """
    masks: list[tuple[Tensor | bool | None, int]] = []
    marks = []
    while True:
        if type(fn) is Density:
            masks.append((fn.seen, len(fn.core.event_shape)))
            marks += [] if fn.failed is None else [(fn.failed.expand(fn.batch_shape), fn.event_dim)]
            fn = fn.core
        elif type(fn) is dist.MaskedDistribution:
            masks.append((mask_of(fn), fn.event_dim))
            fn = fn.base_dist
        elif type(fn) in _INDEPENDENT:
            fn = vars(fn)["base_dist"]
        else:
            return _unvalidated(fn), masks, marks


def _unvalidated(fn: Distribution) -> Distribution:
    """A copy of ``fn`` with validation off, since validation raises where the density is merely zero."""
    if isinstance(fn, torch.nn.Module):
        return fn
    duplicate = copy.copy(fn)
    for name, part in vars(fn).items():
        if isinstance(part, Distribution):
            vars(duplicate)[name] = _unvalidated(part)
    disable_validation(duplicate)
    return duplicate


def _inside(fn: Distribution, value: Tensor) -> Tensor:
    """A mask of the events of ``value`` that lie in the support of ``fn``."""
    support = support_of(fn)
    inside = sum_rightmost(~support.check(value), len(fn.event_shape) - support.event_dim) == 0
    if is_stock(fn, TransformedDistribution, dist.TransformedDistribution):  # it declares only its last codomain
        assert isinstance(fn, TransformedDistribution)
        for transform in reversed(fn.transforms):
            value = transform.inv(value)
        extra = len(fn.base_dist.batch_shape) - len(fn.batch_shape)
        inside = inside & (sum_rightmost(~_inside(fn.base_dist, value), extra) == 0)
    return inside


def _prefers_rsample(fn: Distribution) -> bool:
    """Whether ``rsample`` can stand for ``sample``: not if a subclass overrides ``sample`` alone."""
    return "rsample" in next(vars(kind) for kind in type(fn).__mro__ if {"sample", "rsample"} & vars(kind).keys())


def shared_factor(density: Density) -> Tensor | None:
    """The Cholesky factor ``[T, T]`` of an unmasked, unscaled multivariate normal whose rows all share it; or None.

    If an event holds several independent vectors, as the runs of a plan give, the factor has a block for each.
    """
    fn = density.core
    if (
        density.is_plain
        and is_stock(fn, torch.distributions.MultivariateNormal, dist.MultivariateNormal)
        and fn.loc.dim() == 1 + density.event_dim <= 3
    ):
        return (
            None
            if fn.scale_tril.stride(0)
            else torch.block_diag(*fn.scale_tril[0].double().reshape(-1, *fn.event_shape * 2))
        )
    return None
