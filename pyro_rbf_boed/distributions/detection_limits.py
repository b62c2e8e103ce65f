"""Detection limits: noise that is censored below, above or on both sides."""

import copy
import math
from collections.abc import Mapping
from typing import ClassVar, Self, cast

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.special import log_ndtr

from .._utils.labels import by_label
from .._utils.tensors import Numbers, Shape, as_float64
from ..outputs.layout import OutputLayout
from .density import Density
from .foreign import as_distribution
from .mixture_noise import ShiftedMixture
from .noise_calls import (
    BuiltInNoise,
    NoiseArgument,
    NoiseFunction,
    PartOfRecord,
    arguments_of,
    call_noise,
    check_width,
    named_layout,
)
from .utils import expanded, is_stock

_ROUNDING = 1e-7  # a limit that was recorded in float32 is still that limit
_OPEN = {"lower": -math.inf, "upper": math.inf}


class CensoredNoise(BuiltInNoise):
    """Noise with detection limits, as in the Tobit model: a reading beyond a limit is reported as that limit.

    A measured value at or beyond a limit counts as "beyond it", so a non-detect may be given as any such value.

    Args:
        noise: ``GaussianNoise`` with a scale, ``LogNormalNoise``, ``GaussianMixtureNoise``, or any noise function whose
            readings are independent and continuous, and have a ``cdf``.
        lower, upper: the limits, in the outputs' units: a number, one per reading ``[T]``, or a dict for some of the
            named outputs.

    >>> from pyro_rbf_boed import LogNormalNoise
    >>> assay = CensoredNoise(LogNormalNoise(0.2), lower=50.0)
    >>> assay(torch.tensor([50.0])).log_prob(torch.tensor([0.0])).exp()  # the chance of a non-detect
    tensor(0.5000)
    """

    def __init__(
        self,
        noise: NoiseFunction,
        lower: Numbers | Mapping[str, Numbers] | None = None,
        upper: Numbers | Mapping[str, Numbers] | None = None,
    ) -> None:
        if not callable(noise):
            raise TypeError(f"CensoredNoise needs a noise model, such as LogNormalNoise(0.2), not {noise!r}.")
        if lower is None and upper is None:
            raise ValueError("CensoredNoise needs a lower limit, an upper limit or both.")
        given = {side: _OPEN[side] if x is None else x for side, x in (("lower", lower), ("upper", upper))}
        self.noise = noise
        self.limits: Mapping[str, Tensor | Mapping[str, object]]
        self.limits = {side: by_label(x) or as_float64(cast(Numbers, x)) for side, x in given.items()}

    @property
    def _arguments(self) -> list[str]:
        return arguments_of(self.noise)

    def _for_outputs(self, layout: OutputLayout | None) -> Self:
        matched = copy.copy(self)
        matched.noise = self.noise._for_outputs(layout) if isinstance(self.noise, BuiltInNoise) else self.noise
        matched.limits = self._limits(layout)
        return matched

    def _for_part(self, part: PartOfRecord) -> Self:
        matched = copy.copy(self)
        matched.noise = self.noise._for_part(part) if isinstance(self.noise, BuiltInNoise) else self.noise
        matched.limits = {side: part.of(x) for side, x in self._limits(part.layout).items()}
        return matched

    def _limits(self, layout: OutputLayout | None) -> dict[str, Tensor]:
        found = {}
        for side, x in self.limits.items():
            what = f"The {side} limit"
            found[side] = x if isinstance(x, Tensor) else named_layout(layout, x).per_reading(what, x, _OPEN[side])
        return found

    def __call__(self, prediction: Tensor, **values: NoiseArgument) -> Distribution:
        lower, upper = (x.to(prediction) for x in self._limits(None).values())
        for limit in (x for x in (lower, upper) if x.numel() > 1):
            check_width(limit.shape[-1], prediction)
        if not (lower < upper).all():
            raise ValueError(f"A lower limit must be under its upper limit, not {lower.tolist()} and {upper.tolist()}.")
        base = Density(as_distribution(call_noise(self.noise, prediction, values)))
        if base.core.event_shape or base.core.support.is_discrete or not base.is_plain:
            raise ValueError("Detection limits need noise whose readings are independent, continuous and unmasked.")
        return Censored(base.core, lower, upper).to_event(1)


class Censored(dist.TorchDistribution):
    """An elementwise distribution ``base``, censored to [lower, upper]: the likelihood of the Tobit model.

    At or beyond a limit, ``log_prob`` is the log probability of that tail. Between them it is the log density.
    """

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real

    def __init__(self, base: dist.TorchDistribution, lower: Tensor, upper: Tensor) -> None:
        self.base, self.lower, self.upper = Density(base), lower, upper
        super().__init__(base.batch_shape, validate_args=False)

    def expand(self, batch_shape: Shape, _instance: object = None) -> "Censored":
        return Censored(expanded(self.base.core, batch_shape), self.lower, self.upper)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        return self.base.sample(sample_shape).clamp(self.lower, self.upper)

    def icdf(self, value: Tensor) -> Tensor:
        return self.base.core.icdf(value).clamp(self.lower, self.upper)

    def log_prob(self, value: Tensor) -> Tensor:
        scores = self.base.log_prob(value.clamp(self.lower, self.upper))
        for side, limit in ((-1, self.lower), (1, self.upper)):
            if (beyond := side * (value - limit) >= -_ROUNDING * limit.abs().nan_to_num(posinf=0.0)).any():
                scores = torch.where(beyond, self._log_mass(limit.nan_to_num(posinf=1.0, neginf=1.0), side), scores)
        return scores

    def _log_mass(self, limit: Tensor, side: int) -> Tensor:
        """The log probability of a value below ``limit`` if ``side`` is −1, and above it if that is 1."""
        fn = self.base.core
        if is_stock(fn, dist.Normal, dist.LogNormal):  # exact far into the tails
            end = limit if type(fn) is dist.Normal else limit.clamp_min(1e-300).log()
            return log_ndtr(side * (fn.loc - end) / fn.scale)
        if isinstance(fn, ShiftedMixture):
            return fn.log_tail(limit, side)
        try:
            below = fn.cdf(limit.expand(fn.batch_shape))
        except NotImplementedError:
            raise ValueError(f"Detection limits need the noise's cdf, which {type(fn).__name__} lacks.") from None
        return below.log() if side < 0 else (-below).log1p()
