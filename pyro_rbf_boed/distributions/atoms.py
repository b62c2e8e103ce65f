"""Empirical priors: discrete distributions over a given set of draws."""

import math
from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import biject_to, constraints, transform_to
from torch.distributions.transforms import identity_transform

from .._utils.tensors import Shape, as_rows, broadcast_shapes


class OneOf(constraints.Constraint):
    """The support of an empirical distribution: the distinct rows of ``values`` [M, *event].

    The SMC sampler represents a value by its ``index``. To ``check`` and ``biject_to``, the constraint is the reals.
    """

    def __init__(self, values: Tensor) -> None:
        values = values.unique(dim=0)
        rows = as_rows(values).double()
        self.origin, spans = rows[0], rows.amax(0) - rows.amin(0)
        self.spans = spans.where(spans > 0, 1)
        self.keys, order = self._key(values).sort()
        self.values = values[order]

    def _key(self, values: Tensor) -> Tensor:
        """A scalar sort key ``[N]`` for each of ``values`` [N, *event]: a projection of their scaled elements."""
        rows = (as_rows(values).double() - self.origin) / self.spans
        return (rows * torch.arange(1.0, rows.shape[1] + 1, dtype=torch.float64).log().cos()).sum(1)

    def index(self, values: Tensor) -> Tensor:
        """The position ``[N]`` in the support of each of ``values`` [N, *event], or −1 for one that is absent."""
        index = torch.bucketize(self._key(values), (self.keys[1:] + self.keys[:-1]) / 2)
        return index.where(as_rows(self.values[index] == values.to(self.values)).all(1), -1)

    def check(self, value: Tensor) -> Tensor:
        return constraints.real.check(value)


for _registry in (biject_to, transform_to):
    _registry.register(OneOf, lambda _: identity_transform)


class Atoms(dist.TorchDistribution):
    """An empirical distribution like Pyro's ``Empirical``, with a ``log_prob`` that is batched over values."""

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, atoms: OneOf, probs: Tensor, batch_shape: Shape = ()) -> None:
        self.atoms, self.probs = atoms, probs
        super().__init__(torch.Size(batch_shape), atoms.values.shape[1:], validate_args=False)

    @classmethod
    def of(cls, fn: dist.Empirical) -> "Atoms":
        """Convert an unbatched ``Empirical``, summing the weights of equal draws."""
        atoms = OneOf(draws := fn.enumerate_support())
        return cls(atoms, atoms.index(draws).bincount(fn.log_weights.double().softmax(0)))

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(self.atoms, self.event_dim)

    @property
    def mean(self) -> Tensor:
        return torch.tensordot(self.probs, self.atoms.values.double(), 1).expand(self.shape())

    @property
    def variance(self) -> Tensor:
        centred = self.atoms.values - torch.tensordot(self.probs, self.atoms.values.double(), 1)
        return torch.tensordot(self.probs, centred.square(), 1).expand(self.shape())

    def expand(self, batch_shape: Shape, _instance: object = None) -> "Atoms":
        return Atoms(self.atoms, self.probs, batch_shape)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        quantiles = torch.rand((*sample_shape, *self.batch_shape), dtype=torch.float64)
        return self.atoms.values[torch.bucketize(quantiles, self.probs.cumsum(0)[:-1])]

    def log_prob(self, value: Tensor) -> Tensor:
        index = self.atoms.index(value.detach().reshape(-1, *self.event_shape))
        scores = self.probs.log()[index].where(index >= 0, -math.inf).view(value.shape[: value.dim() - self.event_dim])
        return scores.expand(broadcast_shapes(scores.shape, self.batch_shape))
