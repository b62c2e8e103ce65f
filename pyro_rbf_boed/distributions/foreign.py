"""Adapters that give Pyro's interface to other distributions: torch's, SciPy's and duck-typed ones."""

import math
from typing import ClassVar, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pyro.distributions as dist
import torch
from numpy.typing import ArrayLike, NDArray
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._utils.tensors import Numbers, Shape, as_float64
from .atoms import Atoms
from .circle import Circle
from .utils import in_float64, support_of


@runtime_checkable
class DuckDistribution(Protocol):
    """A duck-typed distribution: any object with ``sample`` and ``log_prob``."""

    def sample(self) -> Tensor:
        """Draw one sample."""

    def log_prob(self, value: Tensor, /) -> Tensor:
        """The log density at ``value``."""


@runtime_checkable
class FrozenSciPy(Protocol):
    """A SciPy distribution with its parameters set, such as ``scipy.stats.gamma(2, scale=0.5)``."""

    def entropy(self) -> ArrayLike:
        """The entropy, in nats."""


AnyDistribution: TypeAlias = DuckDistribution | FrozenSciPy


def is_distribution(value: object) -> bool:
    """Whether ``value`` is a SciPy distribution, or an instance with ``sample`` and ``log_prob``."""
    # A protocol is slow to test, so the usual class comes first.
    return not isinstance(value, type) and (
        isinstance(value, (torch.distributions.Distribution, DuckDistribution)) or _is_scipy(value)
    )


def _is_scipy(value: object) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(value).__mro__)


def as_distribution(fn: object) -> dist.TorchDistribution:
    """Convert a Pyro, torch, SciPy or duck-typed distribution to one with Pyro's interface."""
    if isinstance(fn, Distribution) and isinstance(fn, dist.Distribution):
        base = fn.base_dist if isinstance(fn, ExpandedDistribution) else fn
        return Atoms.of(base).expand(fn.batch_shape) if type(base) is dist.Empirical and not base.batch_shape else fn
    if _is_scipy(fn):
        return _from_scipy(fn)
    if not isinstance(fn, DuckDistribution):
        raise TypeError(f"Expected a distribution, with sample and log_prob, not {type(fn).__name__}.")
    duplicate = in_float64(fn) if isinstance(fn, Distribution) else fn
    return (
        duplicate
        if isinstance(duplicate, Distribution) and isinstance(duplicate, dist.Distribution)
        else Foreign(duplicate)
    )


class Foreign(dist.TorchDistribution):
    """An adapter for any object with ``sample`` and ``log_prob``. Shapes that it lacks are inferred from a draw."""

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, fn: DuckDistribution) -> None:
        self.fn = fn
        if isinstance(fn, Distribution):
            batch, event = fn.batch_shape, fn.event_shape
        else:
            with torch.random.fork_rng():
                draw = fn.sample()
            batch = fn.log_prob(draw).shape
            event = draw.shape[len(batch) :]
        super().__init__(batch, event, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return support_of(self.fn)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        shape = torch.Size(sample_shape)
        if isinstance(self.fn, Distribution):
            return self.fn.sample(shape)
        return torch.stack([self.fn.sample() for _ in range(shape.numel())]).reshape(self._extended_shape(shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.fn.log_prob(value)


def _from_scipy(fn: object) -> dist.TorchDistribution:
    kind, state = type(fn).__name__, {name: getattr(fn, name, None) for name in ("mean", "cov", "alpha")}
    if kind == "multivariate_normal_frozen":
        return dist.MultivariateNormal(as_float64(np.asarray(state["mean"])), as_float64(np.asarray(state["cov"])))
    if kind == "dirichlet_frozen":
        return dist.Dirichlet(as_float64(np.asarray(state["alpha"])))
    if not hasattr(fn, "support") or (hasattr(fn, "numargs") and fn.numargs):
        raise TypeError(
            f"SciPy's {kind} cannot serve as it is. Give it its parameters, as in scipy.stats.gamma(2), or use "
            "Pyro's distribution of that kind."
        )
    if _family(fn) == "vonmises":
        return _von_mises(*fn.args, **fn.kwds)  # type: ignore[attr-defined]
    return SciPyDistribution(fn)


def _family(fn: object) -> str:
    """The name in ``scipy.stats`` of a frozen distribution."""
    return getattr(getattr(fn, "dist", None), "name", "")


def _von_mises(kappa: Numbers, loc: Numbers = 0.0, scale: Numbers = 1.0) -> dist.TorchDistribution:
    """SciPy's von Mises distribution as Pyro's. With a scale, SciPy's own draws and density have different periods."""
    if (as_float64(scale) != 1).any():
        raise ValueError("SciPy's vonmises must have a scale of 1. Convert from radians in the simulator.")
    return dist.VonMises(as_float64(loc), as_float64(kappa))


class SciPyDistribution(dist.TorchDistribution):
    """An adapter for a univariate SciPy distribution. Its draws are seeded from torch's random stream."""

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, fn: object) -> None:
        self.fn = fn
        self.low, self.high = torch.broadcast_tensors(*map(as_float64, self._call_scipy("support")))
        if self.low.isnan().any():
            raise ValueError("SciPy rejects the parameters of this distribution. Check their signs and their order.")
        family = type(getattr(fn, "dist", fn)).__mro__
        self.discrete = any(kind.__name__ in ("rv_discrete", "DiscreteDistribution") for kind in family)
        super().__init__(self.low.shape, validate_args=False)

    def _call_scipy(self, names: str, *args: object, **kwargs: object) -> NDArray:
        """Call the first method that exists among the space-separated ``names``: SciPy's old and new APIs differ."""
        return next(getattr(self.fn, name) for name in names.split() if hasattr(self.fn, name))(*args, **kwargs)

    def _at(self, names: str, value: Tensor) -> Tensor:
        return as_float64(self._call_scipy(names, value.detach().cpu().numpy()))

    @property
    def support(self) -> constraints.Constraint:
        below, above = self.low.isfinite().all(), self.high.isfinite().all()
        if self.discrete:
            return constraints.integer_interval(self.low, self.high)
        if _family(self.fn) == "wrapcauchy" and self.low.numel() == 1:
            return Circle(float(self.low), float(self.high))
        if below and above:
            return constraints.interval(self.low, self.high)
        if below or above:
            return constraints.greater_than_eq(self.low) if below else constraints.less_than(self.high)
        return constraints.real

    @property
    def mean(self) -> Tensor:
        return as_float64(self._call_scipy("mean"))

    @property
    def variance(self) -> Tensor:
        return as_float64(self._call_scipy("var variance"))

    def entropy(self) -> Tensor:
        return as_float64(self._call_scipy("entropy"))

    def cdf(self, value: Tensor) -> Tensor:
        return self._at("cdf", value)

    def icdf(self, value: Tensor) -> Tensor:
        return self._at("ppf icdf", value)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        rng = np.random.default_rng(int(torch.randint(2**62, ())))
        if hasattr(self.fn, "rvs"):
            return as_float64(self._call_scipy("rvs", size=(*sample_shape, *self.batch_shape), random_state=rng))
        return as_float64(self._call_scipy("sample", tuple(sample_shape), rng=rng))

    def log_prob(self, value: Tensor) -> Tensor:
        if self.discrete:
            return self._at("logpmf", value)
        x = value.detach().double()
        centre = self._at("logpdf", x)
        if not value.requires_grad:
            return centre
        # A local parabola gives NUTS its gradient, and the Laplace approximation its curvature.
        spread = self.icdf(as_float64(0.75)) - self.icdf(as_float64(0.25))
        step = 1e-3 * spread.minimum(x - self.low).minimum(self.high - x)
        above, below, shift = self._at("logpdf", x + step), self._at("logpdf", x - step), value - x
        slope, curvature = (above - below) / (2 * step), (above - 2 * centre + below) / step**2
        change = slope.nan_to_num(0, 0, 0) * shift + curvature.nan_to_num(0, 0, 0) * shift**2 / 2
        return (centre + change).where(centre.isfinite(), -math.inf)
