"""One distribution over all of a run's readings, from an independent one for each named output."""

from collections.abc import Callable
from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from .._utils.tensors import Shape
from ..outputs.layout import OutputLayout
from .density import Density
from .utils import expanded, is_stock, unexpanded


def by_output(layout: OutputLayout, fns: list[dist.TorchDistribution]) -> dist.TorchDistribution:
    """Join ``fns``, each with the readings of one output of ``layout`` as its event, into one of event ``[T]``."""
    parts = list(map(Density, fns))
    for output, part in zip(layout.outputs, parts):
        if part.event_shape != (output.size,) or not part.is_plain:
            raise ValueError(f"The noise of {output.name!r} must have one unmasked value for each of its readings.")
    cores = [part.core for part in parts]
    if all(is_stock(core, dist.Normal, dist.MultivariateNormal) for core in cores):
        return _gaussian(layout, cores)
    if joint := [output.name for output, core in zip(layout.outputs, cores) if core.event_shape]:
        raise ValueError(f"The noise of {joint} is multivariate, so all the outputs' noise must be Gaussian.")
    return ByOutput(layout, cores).to_event(1)


def _gaussian(layout: OutputLayout, cores: list[dist.TorchDistribution]) -> dist.TorchDistribution:
    loc = layout.join([core.loc for core in cores])
    if not any(core.event_shape for core in cores):
        return dist.Normal(loc, layout.join([core.scale for core in cores]), validate_args=False).to_event(1)
    roots = [unexpanded(x.scale_tril, 2) if x.event_shape else unexpanded(x.scale, 1).diag_embed() for x in cores]
    # Each output's readings keep their order, so the blocks of its Cholesky factor stay triangular.
    root = loc.new_zeros(*max((x.shape[:-2] for x in roots), key=len), layout.size, layout.size)
    for at, block in zip(layout.positions, roots):
        root[..., at, at] = block
    return dist.MultivariateNormal(loc, scale_tril=root, validate_args=False)


class ByOutput(dist.TorchDistribution):
    """An elementwise distribution of batch shape ``[..., T]`` that joins one distribution for each named output.

    ``cores`` are in the order of ``layout``, each of batch shape ``[..., size]`` for its output's readings.
    """

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real

    def __init__(self, layout: OutputLayout, cores: list[dist.TorchDistribution]) -> None:
        self.layout, self.parts = layout, list(map(Density, cores))
        self.has_rsample = all(part.has_rsample for part in self.parts)
        super().__init__(torch.Size([*cores[0].batch_shape[:-1], layout.size]), validate_args=False)

    def expand(self, batch_shape: Shape, _instance: object = None) -> "ByOutput":
        return ByOutput(self.layout, [expanded(x.core, (*batch_shape[:-1], x.batch_shape[-1])) for x in self.parts])

    def _joined(self, function: Callable[[Density], Tensor]) -> Tensor:
        return self.layout.join([function(part).double() for part in self.parts])

    @property
    def mean(self) -> Tensor:
        return self._joined(lambda part: part.mean)

    @property
    def variance(self) -> Tensor:
        return self._joined(lambda part: part.variance)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        return self._joined(lambda part: part.sample(sample_shape))

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        return self._joined(lambda part: part.rsample(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.layout.join([part.log_prob(value[..., at]) for part, at in zip(self.parts, self.layout.positions)])
