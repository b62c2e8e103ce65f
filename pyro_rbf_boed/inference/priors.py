"""Turn posterior draws into a prior with a site for each parameter."""

from dataclasses import dataclass

import pyro.distributions as dist
import torch
from torch.distributions import biject_to, constraints
from torch.distributions.transforms import ReshapeTransform

from ..model.priors import PriorEntry
from ..sampling.mixture import Mixture
from ..tensors import Params, Shape, as_float64, as_rows


def mixture_prior(samples: Params, supports: dict[str, constraints.Constraint]) -> dict[str, PriorEntry]:
    """Fit a Gaussian mixture in unconstrained coordinates. Its conditionals are mixtures again."""
    mixture = Mixture.fit(torch.cat([as_rows(biject_to(supports[n]).inv(x)) for n, x in samples.items()], 1))
    shapes = {name: x.shape[1:] for name, x in samples.items()}
    return {name: _Conditional(mixture, supports, shapes, name) for name in samples}


@dataclass(frozen=True)
class _Conditional:
    mixture: Mixture
    supports: dict[str, constraints.Constraint]
    shapes: dict[str, torch.Size]
    name: str

    def __call__(self, earlier: Params) -> "_Within":
        names, shape = list(self.shapes), self.shapes[self.name]
        parts = [biject_to(self.supports[name]).inv(earlier[name]) for name in names[: names.index(self.name)]]
        parts = [x.reshape(*x.shape[: x.dim() - len(self.shapes[name])], -1) for name, x in zip(names, parts)]
        batch = torch.broadcast_shapes(*(x.shape[:-1] for x in parts))
        known = torch.cat([as_float64([]).expand(*batch, 0), *(x.expand(*batch, -1) for x in parts)], -1)
        return _Within(self.mixture.conditional(known, shape.numel()).distribution(), shape, self.supports[self.name])


class _Within(dist.TransformedDistribution):
    """A flat ``base``, reshaped and mapped onto a support that it goes on reporting exactly."""

    def __init__(self, base: dist.TorchDistribution, shape: torch.Size, limits: constraints.Constraint) -> None:
        self.limits = limits
        super().__init__(base, [ReshapeTransform(base.event_shape, shape), biject_to(limits)], validate_args=False)

    def expand(self, batch_shape: Shape, _instance: object = None) -> "_Within":
        return _Within(self.base_dist.expand(batch_shape), self.event_shape, self.limits)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(self.limits, self.event_dim) if self.event_dim else self.limits
