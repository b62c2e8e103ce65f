"""Priors: a distribution for each named parameter, in the order in which they are sampled."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..tensors import Params, as_float64
from .distributions import in_float64


class Prior(dict[str, Any]):
    """Named distributions in float64. A batch of distributions becomes one vector-valued parameter.

    An entry may also be a function of the parameters before it (a dict of ``[..., *event]``) that
    returns a distribution of batch shape ``[...]``. That is how correlated priors are written.
    """

    def __init__(self, entries: Mapping[str, Distribution | Callable[[Params], Distribution]]) -> None:
        if not isinstance(entries, Mapping) or not entries:
            raise ValueError("The prior must be a non-empty dict from parameter names to distributions.")
        for name, entry in entries.items():
            if isinstance(entry, Distribution):
                entry = in_float64(entry)
                self[name] = entry.to_event(len(entry.batch_shape)) if entry.batch_shape else entry
            elif callable(entry):
                self[name] = entry
            else:
                raise TypeError(f"The prior of {name!r} must be a distribution, not {entry!r}.")
        with torch.random.fork_rng():
            example = self.sample(1)
        self.event_shapes = {name: value.shape[1:] for name, value in example.items()}
        self.supports: dict[str, Any] = {name: _support(self.given(name, example)) for name in self}

    def given(self, name: str, earlier: Params) -> Any:
        """The distribution of ``name``, given the parameters before it."""
        entry = self[name]
        return entry if isinstance(entry, Distribution) else entry(earlier)

    def sample(self, count: int) -> Params:
        """``count`` joint draws, each parameter ``[count, *event]``."""
        values: Params = {}
        for name in self:
            values[name] = self.given(name, values).expand((count,)).sample()
        return values

    def log_prob(self, values: Params) -> Tensor:
        """The joint log density, ``[...]``."""
        return torch.stack([self.given(name, values).log_prob(values[name]) for name in self]).sum(0)

    def flatten(self, params: Mapping[str, Any], design: Tensor) -> tuple[Params, Tensor, torch.Size]:
        """Broadcast parameters and a design ``[..., D]`` to rows ``[N, *event]`` and ``[N, D]``.

        Also returns the batch shape that the rows came from.
        """
        if missing := [name for name in self if name not in params]:
            raise ValueError(f"No value was given for the parameters {missing}.")
        values = {name: params[name] for name in self}
        for name, value in values.items():
            if not isinstance(value, Tensor) or value.is_floating_point():
                values[name] = as_float64(value)
        shapes = [value.shape[: value.dim() - len(self.event_shapes[name])] for name, value in values.items()]
        batch = torch.broadcast_shapes(design.shape[:-1], *shapes)
        rows = {
            name: values[name].expand(batch + event).reshape(batch.numel(), *event)
            for name, event in self.event_shapes.items()
        }
        return rows, design.expand(*batch, design.shape[-1]).reshape(batch.numel(), design.shape[-1]), batch


def _support(fn: Any) -> Any:
    # torch has no bijection onto a mixture's own kind of constraint.
    return fn.component_distribution.support if isinstance(fn, torch.distributions.MixtureSameFamily) else fn.support
