"""Priors: a distribution for each named parameter, in the order in which they are sampled."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from .._utils.isolation import isolated
from .._utils.memory import check_memory
from .._utils.tensors import Numbers, Params, as_float64, broadcast_shapes
from .density import Density
from .foreign import AnyDistribution, as_distribution, is_distribution
from .utils import common_support, expanded, in_float64

PriorEntry: TypeAlias = AnyDistribution | Callable[[Params], AnyDistribution]
Priors: TypeAlias = Mapping[str, PriorEntry]
"""A distribution for each parameter, or a function of the earlier parameters that returns one."""


class Prior(dict[str, dist.TorchDistribution]):
    """A joint prior, as float64 distributions by name. A batch of distributions becomes one vector-valued parameter.

    An entry may also be a function of the parameters before it (a dict of ``[..., *event]``) that
    returns a distribution of batch shape ``[...]``. That is how correlated priors are written.
    """

    def __init__(self, entries: Priors) -> None:
        if not isinstance(entries, Mapping) or not entries:
            raise ValueError("The prior must be a non-empty dict from parameter names to distributions.")
        for name, entry in entries.items():
            if is_distribution(entry):
                fn = in_float64(as_distribution(in_float64(entry)))
                self[name] = dist.Independent(fn, len(fn.batch_shape)) if fn.batch_shape else fn
            elif callable(entry):
                self[name] = entry
            else:
                raise TypeError(f"The prior of {name!r} must be a distribution, not {entry!r}.")
        self.event_shapes: dict[str, torch.Size] = {}
        with isolated(), torch.random.fork_rng():
            self.example = self.sample(16)
        self.event_shapes = {name: value.shape[1:] for name, value in self.example.items()}
        self.supports = {name: common_support(self.given(name, self.example)) for name in self}

    def given(self, name: str, earlier: Params) -> dist.TorchDistribution:
        """The distribution of ``name``, given the parameters before it."""
        entry = self[name]
        return entry if isinstance(entry, Distribution) else as_distribution(entry(earlier))

    def sample(self, count: int) -> Params:
        """``count`` joint draws, each parameter ``[count, *event]``."""
        values: Params = {}
        check_memory(f"{count:,} draws", 3 * count * sum(x.numel() for x in self.event_shapes.values()))
        with isolated():
            for name in self:
                values[name] = expanded(self.given(name, values), (count,)).sample()
        return values

    def log_prob(self, values: Params) -> Tensor:
        """The joint log density, ``[...]``."""
        known: Params = {}
        terms = []
        for name in self:
            density = Density(self.given(name, known))
            terms.append(density.log_prob(values[name]))
            known[name] = density.for_model(values[name])
        return torch.stack(torch.broadcast_tensors(*terms)).sum(0)

    def without(self, names: tuple[str, ...]) -> list[str]:
        """The names of the parameters other than ``names``."""
        return [name for name in self if name not in names]

    def flatten(self, params: Mapping[str, Numbers], design: Tensor) -> tuple[Params, Tensor, torch.Size]:
        """Broadcast parameters and a design ``[..., D]`` to rows ``[N, *event]`` and ``[N, D]``.

        Also returns the broadcast batch shape, which has N elements.
        """
        if missing := [name for name in self if name not in params]:
            raise ValueError(f"No value was given for the parameters {missing}.")
        values = {name: _parameter(params[name]) for name in self}
        shapes = [value.shape[: value.dim() - len(self.event_shapes[name])] for name, value in values.items()]
        batch = broadcast_shapes(design.shape[:-1], *shapes)
        rows = {
            name: values[name].expand(batch + event).reshape(batch.numel(), *event)
            for name, event in self.event_shapes.items()
        }
        return rows, design.expand(*batch, design.shape[-1]).reshape(batch.numel(), design.shape[-1]), batch


def _parameter(value: Numbers) -> Tensor:
    return value if isinstance(value, Tensor) and not value.is_floating_point() else as_float64(value)
