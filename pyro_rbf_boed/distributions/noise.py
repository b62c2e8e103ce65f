"""Noise models: functions from a prediction ``[..., T]`` to the distribution of what is observed."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import ClassVar, TypeAlias, cast

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._utils.signatures import required_arguments
from .._utils.tensors import Numbers, Params, Shape, as_float64, finite_rows
from .density import Density
from .foreign import AnyDistribution, as_distribution, is_distribution

Noise: TypeAlias = Callable[..., AnyDistribution]
"""A noise model: a function from a prediction ``[..., T]`` to the distribution of the observation.

It is called as ``noise(prediction)`` or, if it has parameters in the prior, as ``noise(prediction, sigma)`` or
``noise(prediction, params)``.
"""


WIDE = 256
"""The number of outputs past which it pays to project them onto a low-dimensional subspace."""


class GaussianNoise:
    """Additive Gaussian noise: y ~ N(prediction, Σ).

    Args:
        scale: the standard deviation, in the outputs' units: a number, one per output ``[T]``, a function
            of the prediction ``[..., T]``, or the name of a parameter in the prior, if it is unknown.
        covariance: a full Σ, ``[T, T]``, instead of ``scale``.

    >>> GaussianNoise(lambda mean: 0.1 * mean)(torch.tensor([1.0, 2.0])).stddev
    tensor([0.1000, 0.2000])
    """

    def __init__(
        self, scale: Numbers | str | Callable[[Tensor], Numbers] | None = None, *, covariance: Numbers | None = None
    ) -> None:
        if (scale is None) == (covariance is None):
            raise ValueError("GaussianNoise takes either a scale or a covariance.")
        deferred = scale is None or isinstance(scale, str) or callable(scale)
        self.scale = scale if deferred else _positive(as_float64(cast(Numbers, scale)))
        self.scale_tril = None
        if covariance is not None:
            covariance = as_float64(covariance)
            square = covariance.dim() == 2 and covariance.shape[0] == covariance.shape[1]
            if not (square and constraints.positive_definite.check(covariance)):
                raise ValueError("The noise covariance must be a symmetric positive definite [T, T] matrix.")
            self.scale_tril = torch.linalg.cholesky(covariance)

    def __call__(self, prediction: Tensor, **params: Tensor) -> Distribution:
        if self.scale_tril is not None:
            _check_width(len(self.scale_tril), prediction)
            return dist.MultivariateNormal(prediction, scale_tril=self.scale_tril.to(prediction), validate_args=False)
        if callable(self.scale):
            scale = _positive(as_float64(self.scale(prediction)))
        else:
            scale = _positive(params[self.scale]) if isinstance(self.scale, str) else cast(Tensor, self.scale)
        if scale.dim() and scale.shape[-1] > 1:
            _check_width(scale.shape[-1], prediction)
        return dist.Normal(prediction, scale.to(prediction), validate_args=False).to_event(1)

    def _whiten(self, outputs: Tensor) -> Tensor:
        """Outputs ``[N, T]`` in coordinates where this noise, if it is fixed, is standard normal."""
        if self.scale_tril is None:
            return outputs / cast(Tensor, self.scale)
        return torch.linalg.solve_triangular(self.scale_tril, outputs.T, upper=False).T


def is_fixed_gaussian(noise: Noise | None) -> bool:
    """Whether ``noise`` is exactly a ``GaussianNoise`` whose Σ depends on neither prediction nor parameters."""
    return type(noise) is GaussianNoise and (noise.scale is None or isinstance(noise.scale, Tensor))


class GaussianMixtureNoise:
    """Additive noise from a mixture of Gaussians, Σₖ wₖ·N(μₖ, σₖ²), drawn independently for each output.

    Args:
        weights: the positive weights w, ``[K]``. They are normalised to sum to 1.
        locs: the means μ, ``[K]``, in the outputs' units.
        scales: the standard deviations σ, ``[K]``, in the outputs' units.
    """

    def __init__(self, weights: Numbers, locs: Numbers, scales: Numbers) -> None:
        shares, self.locs, self.scales = torch.broadcast_tensors(*map(as_float64, (weights, locs, scales)))
        if shares.dim() != 1 or not (shares > 0).all():
            raise ValueError("A mixture needs one positive weight for each component.")
        self.weights = shares / shares.sum()
        _positive(self.scales)

    def __call__(self, prediction: Tensor) -> Distribution:
        return _ShiftedMixture(prediction, self).to_event(1)


class _ShiftedMixture(dist.TorchDistribution):
    """``loc`` plus Gaussian mixture noise. Unlike ``MixtureSameFamily``, its samples are differentiable in ``loc``."""

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real
    has_rsample = True

    def __init__(self, loc: Tensor, noise: GaussianMixtureNoise) -> None:
        self.loc, self.noise = loc, noise
        super().__init__(loc.shape, validate_args=False)

    def expand(self, batch_shape: Shape, _instance: object = None) -> "_ShiftedMixture":
        return _ShiftedMixture(self.loc.expand(batch_shape), self.noise)

    @property
    def mean(self) -> Tensor:
        return self.loc + float(self.noise.weights @ self.noise.locs)

    @property
    def variance(self) -> Tensor:
        noise = self.noise
        second = noise.weights @ (noise.locs**2 + noise.scales**2)
        return torch.full_like(self.loc, float(second - (noise.weights @ noise.locs) ** 2))

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        k = dist.Categorical(self.noise.weights).sample(shape)
        return self.loc + (self.noise.locs[k] + self.noise.scales[k] * torch.randn(shape).double()).to(self.loc)

    def log_prob(self, value: Tensor) -> Tensor:
        residual, total = value - self.loc, None
        for w, loc, scale in zip(*(x.tolist() for x in (self.noise.weights, self.noise.locs, self.noise.scales))):
            term = (residual - loc).square() * (-0.5 / scale**2) + math.log(w / scale / math.sqrt(2 * math.pi))
            total = term if total is None else torch.logaddexp(total, term)
        assert total is not None
        return total


class _RecordingDict(dict[str, Tensor]):
    """A dict of example parameters that records, in ``names``, the keys that are read."""

    def __init__(self, example: Params) -> None:
        super().__init__(example)
        self.names: list[str] = []

    def __getitem__(self, name: str) -> Tensor:
        self.names.append(name)
        return super().__getitem__(name)


def noise_parameters(noise: Noise, example: Params) -> tuple[str, ...]:
    """The names of the prior's parameters that ``noise`` takes, given an ``example`` draw, each ``[1, *event]``."""
    if isinstance(noise, GaussianNoise) and isinstance(noise.scale, str):
        wanted = [noise.scale]
    else:
        wanted = required_arguments(noise)[1:]
        if wanted == ["params"] and "params" not in example:
            reads = _RecordingDict(example)
            with suppress(RuntimeError, ValueError, IndexError):  # the number of outputs is not known yet
                noise(torch.ones(1, 1, dtype=torch.float64), reads)
            wanted = reads.names
    if missing := [name for name in wanted if name not in example]:
        raise ValueError(f"The noise takes {missing}, which the prior {list(example)} lacks. Add a prior for each.")
    return tuple(dict.fromkeys(wanted))


def likelihood(noise: Noise, prediction: Tensor, params: Params | None = None) -> dist.TorchDistribution:
    """The distribution of y, with batch shape ``[...]``, for predictions ``[..., T]`` that may have failed.

    ``params`` are the noise's own, each ``[..., *event]``.
    """
    failed = ~finite_rows(prediction.reshape(-1, prediction.shape[-1])).reshape(prediction.shape[:-1])
    if failed.any():
        placeholder = prediction.detach()[~failed][0] if not failed.all() else prediction.new_full((), 0.5)
        prediction = prediction.where(~failed[..., None], placeholder)
    result = _apply(noise, prediction, params or {})
    if not is_distribution(result):
        raise TypeError(f"The noise must return a distribution, not {type(result).__name__}.")
    fn = as_distribution(result)
    rows, event = failed.shape[-1:], fn.shape()[failed.dim() :]
    crossed = params and rows.numel() > 1 and event.count(rows[0]) > prediction.shape[-1:].count(rows[0])
    if fn.batch_shape[: failed.dim()] != failed.shape or crossed:
        raise ValueError(
            f"For predictions of shape {list(prediction.shape)} the noise has shape {list(fn.shape())}, which is a "
            "broadcasting slip. A parameter comes as [..., 1] in an argument of its own, and as [...] in params."
        )
    if extra := len(fn.batch_shape) - failed.dim():
        fn = dist.Independent(fn, extra)
    return Density(fn, failed=failed) if failed.any() else fn


def _apply(noise: Noise, prediction: Tensor, params: Params) -> AnyDistribution:
    if not params:
        return noise(prediction)
    if required_arguments(noise)[1:] == ["params"]:
        return noise(prediction, params)
    # A scalar comes as [..., 1], so that it broadcasts over the outputs.
    return noise(prediction, **{n: x[..., None] if x.dim() < prediction.dim() else x for n, x in params.items()})


def _positive(scale: Tensor) -> Tensor:
    if not 0 < scale.min() <= scale.max() < math.inf:
        raise ValueError(f"The noise scale must be positive and finite, but it reaches {scale.min().item()}.")
    return scale


def _check_width(width: int, prediction: Tensor) -> None:
    if width != prediction.shape[-1]:
        raise ValueError(f"The noise is for {width} outputs, but the simulator gives {prediction.shape[-1]}.")
