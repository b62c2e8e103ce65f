"""Point masses at 0, for readings whose prediction is exactly 0 under relative or log-normal noise."""

import math
from collections.abc import Callable
from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from .._compat import validation_disabled
from .._utils.tensors import Shape
from .density import Density

_PLACEHOLDER = 0.5  # a prediction that rates, scales and probabilities all accept


class ExactZeros(dist.TorchDistribution):
    """An elementwise distribution ``base``, with a point mass at 0 in place of its elements that are ``exact``.

    There ``log_prob`` is a log mass. So a reading that is 0 under all parameters carries no information, and one that
    is 0 under only some tells those from the rest.
    """

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real

    def __init__(self, base: dist.TorchDistribution, exact: Tensor) -> None:
        self.base, self.exact, self.has_rsample = Density(base), exact, base.has_rsample
        super().__init__(base.batch_shape, validate_args=False)

    def expand(self, batch_shape: Shape, _instance: object = None) -> "ExactZeros":
        return ExactZeros(self.base.core.expand(torch.Size(batch_shape)), self.exact.expand(batch_shape))

    @property
    def mean(self) -> Tensor:
        return self.base.mean.masked_fill(self.exact, 0)

    @property
    def variance(self) -> Tensor:
        return self.base.variance.masked_fill(self.exact, 0)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        return self.base.sample(sample_shape).masked_fill(self.exact, 0)

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        return self.base.rsample(sample_shape).masked_fill(self.exact, 0)

    def log_prob(self, value: Tensor) -> Tensor:
        # Beside a mass at 0, a density there counts for nothing, however tall it is.
        has_mass = self.exact.any(-2, keepdim=True) if self.exact.dim() > 1 else self.exact
        scores = self.base.log_prob(value).masked_fill(has_mass & (value == 0), -math.inf)
        return torch.where(self.exact, torch.where(value == 0, 0.0, -math.inf), scores)


def with_exact_zeros(noise: Callable[[Tensor], dist.TorchDistribution], prediction: Tensor) -> dist.TorchDistribution:
    """Return ``noise(prediction)`` for a ``prediction`` [..., T], with a point mass where it degenerates.

    Relative and log-normal noise have no density where the prediction is 0. Such readings become ``ExactZeros``.
    """
    if prediction.count_nonzero() == prediction.numel():
        return noise(prediction)
    with validation_disabled(), torch.no_grad():
        trial = Density(noise(prediction))
    if not trial.is_plain or trial.core.batch_shape != prediction.shape or trial.core.event_shape:
        return noise(prediction)
    if not (exact := _exact(trial.core, prediction == 0)).any():
        return noise(prediction)
    return ExactZeros(Density(noise(prediction.masked_fill(exact, _PLACEHOLDER))).core, exact).to_event(1)


def _exact(fn: dist.TorchDistribution, zero: Tensor) -> Tensor:
    """A mask of the elements of ``fn`` that are point masses at 0, among those whose prediction is ``zero``."""
    try:
        undefined = zero & ~(fn.log_prob(torch.zeros(zero.shape, dtype=torch.float64)) < math.inf)
    except NotImplementedError:
        return torch.zeros_like(zero)
    centre = getattr(fn, "loc", None)
    if not undefined.any() and (centre is None or centre.isfinite().all()):
        return undefined
    with torch.random.fork_rng():
        draw = fn.sample()
    if (infinite := zero & draw.isinf()).any():
        raise ValueError(
            f"The reading y[{int(infinite.nonzero()[0, -1])}] is predicted to be exactly 0, and this noise makes it "
            "infinite. Leave it out of the simulator's outputs, or use LogNormalNoise."
        )
    return undefined & (draw.abs() < 1e-300)
