"""One distribution for a batch of designs, from a distribution for each option of a ``Choice``."""

from collections.abc import Callable
from functools import reduce
from typing import ClassVar

import pyro.distributions as dist
from torch import Tensor
from torch.distributions import constraints

from .._utils.tensors import Shape
from .density import Density
from .utils import expanded, is_stock, pad_right


def by_option(fns: list[dist.TorchDistribution], index: Tensor) -> dist.TorchDistribution:
    """Combine ``fns`` into one distribution whose row i of the batch is that row of ``fns[index[i]]``.

    ``index`` [...] holds integers, and each of ``fns`` has that batch shape.
    """
    if len(fns) == 1:
        return fns[0]
    cores = [Density(fn).core for fn in fns]
    if all(is_stock(core, dist.Normal) for core in cores):
        loc, scale = (_choose([getattr(core, name) for core in cores], index) for name in ("loc", "scale"))
        return dist.Normal(loc, scale, validate_args=False).to_event(fns[0].event_dim)
    if all(is_stock(core, dist.MultivariateNormal) for core in cores):
        loc, root = (_choose([getattr(core, name) for core in cores], index) for name in ("loc", "scale_tril"))
        return dist.MultivariateNormal(loc, scale_tril=root, validate_args=False)
    if len({core.event_shape for core in cores}) > 1:
        raise ValueError("The noise must have independent readings under all the options, or under none.")
    extra = len(cores[0].batch_shape) - index.dim()
    return _ByOption(cores, pad_right(index, extra)).to_event(extra)


def _choose(values: list[Tensor], index: Tensor, lead: int = 0) -> Tensor:
    """Take each element from ``values[index]``. ``index`` aligns with their dimensions after the first ``lead``."""
    index = pad_right(index, values[0].dim() - lead - index.dim())
    return reduce(lambda kept, pair: pair[1].where(index == pair[0], kept), enumerate(values), values[0])


class _ByOption(dist.TorchDistribution):
    """A distribution whose every batch element follows ``cores[index]``. ``index`` broadcasts to their batch shape."""

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, cores: list[dist.TorchDistribution], index: Tensor) -> None:
        self.parts, self.index = list(map(Density, cores)), index.expand(cores[0].batch_shape)
        super().__init__(cores[0].batch_shape, cores[0].event_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, self.event_dim)

    def expand(self, batch_shape: Shape, _instance: object = None) -> "_ByOption":
        return _ByOption([expanded(part.core, batch_shape) for part in self.parts], self.index)

    def _chosen(self, function: Callable[[Density], Tensor], event_dims: int) -> Tensor:
        values = [function(part).double() for part in self.parts]
        return _choose(values, self.index, values[0].dim() - event_dims - self.index.dim())

    @property
    def mean(self) -> Tensor:
        return self._chosen(lambda part: part.mean, self.event_dim)

    @property
    def variance(self) -> Tensor:
        return self._chosen(lambda part: part.variance, self.event_dim)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        return self._chosen(lambda part: part.sample(sample_shape), self.event_dim)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._chosen(lambda part: part.log_prob(value), 0)
