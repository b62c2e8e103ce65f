"""Priors: a distribution for each named parameter, in the order in which they are sampled."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from numbers import Real
from typing import TypeAlias, cast

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from .._utils.diagnostics import warn
from .._utils.isolation import isolated, user_stream
from .._utils.memory import check_memory
from .._utils.tensors import Numbers, Params, as_float64, as_integers_or_float64, broadcast_shapes, num_rows
from ..errors import BOEDWarning
from .density import Density
from .foreign import AnyDistribution, as_distribution, is_distribution
from .rounding import describe_rounding
from .utils import common_support, expanded, in_float64

PriorEntry: TypeAlias = AnyDistribution | Callable[[Params], AnyDistribution]
Priors: TypeAlias = Mapping[str, PriorEntry | Numbers]
"""For each parameter: a distribution, a function of the earlier parameters that returns one, or a constant."""


class Prior(dict[str, dist.TorchDistribution]):
    """A joint prior: a dict from each parameter's name to its distribution, in the order in which they are sampled.

    An experiment builds one from the dict that it is given, and holds it as ``experiment.prior``. It can be passed
    wherever such a dict can. Each of the ``entries`` is one of:

    - A Pyro, torch or SciPy distribution. It is converted to Pyro's interface and to float64, and a batch of
      distributions becomes one vector-valued parameter.
    - A function that takes the constants and the earlier parameters, as a dict of tensors ``[..., *event]``, and
      returns a distribution of batch shape ``[...]``. That is how correlated and hierarchical priors are written.
    - A number or an array, for a known value. It goes into ``constants``, and is neither an item of this dict nor a
      latent site. Only if all the entries are known do they become point masses, since a model needs a site.

    Attributes:
        constants: the known values, as tensors by name.
        event_shapes: the shape of one value of each parameter, by name; ``()`` for a scalar.
        example: 16 joint draws, each parameter ``[16, *event]``.
        supports: the elementwise constraint on each parameter's values, by name. A bound that depends on other
            parameters is left out.
    """

    def __init__(self, entries: Priors) -> None:
        if not isinstance(entries, Mapping) or not entries:
            raise ValueError("The prior must be a non-empty dict from parameter names to distributions.")
        self.constants: Params = dict(getattr(entries, "constants", {}))
        for name, entry in entries.items():
            if is_distribution(entry):
                if message := describe_rounding(name, entry):
                    warn(message, BOEDWarning)
                fn = in_float64(as_distribution(in_float64(entry)))
                self[name] = dist.Independent(fn, len(fn.batch_shape)) if fn.batch_shape else fn
            elif callable(entry):
                self[name] = entry
            else:
                self.constants[name] = _constant(name, entry)
        if not self:
            self.update({name: dist.Delta(x, event_dim=x.dim()) for name, x in self.constants.items()})
            self.constants = {}
        self.event_shapes: dict[str, torch.Size] = {}
        with isolated(), torch.random.fork_rng():
            self.example = self.sample(16)
        self.event_shapes = {name: value.shape[1:] for name, value in self.example.items()}
        self.supports = {name: common_support(self.given(name, self.example)) for name in self}

    def given(self, name: str, earlier: Params) -> dist.TorchDistribution:
        """The conditional distribution of the parameter ``name``, given ``earlier`` ones, each ``[..., *event]``."""
        entry = self[name]
        if isinstance(entry, Distribution):
            return entry
        with user_stream():
            return as_distribution(entry(self.constants | earlier))

    def sample(self, count: int) -> Params:
        """Draw ``count`` joint samples by ancestral sampling. Returns each parameter ``[count, *event]`` by name."""
        values: Params = {}
        check_memory(f"{count:,} draws", 3 * count * sum(x.numel() for x in self.event_shapes.values()))
        with isolated():
            for name in self:
                values[name] = expanded(self.given(name, values), (count,)).sample()
        return values

    def log_prob(self, values: Params) -> Tensor:
        """The joint log density ``[...]`` of ``values``, each ``[..., *event]``; −∞ outside the support."""
        known: Params = {}
        terms = []
        for name in self:
            density = Density(self.given(name, known))
            terms.append(density.log_prob(values[name]))
            known[name] = density.for_model(values[name])
        return torch.stack(torch.broadcast_tensors(*terms)).sum(0)

    def with_constants(self, params: Mapping[str, Tensor]) -> Params:
        """Return ``params`` (each ``[N, *event]``) together with the ``constants``, repeated for the N rows."""
        return {**params, **{name: x.expand(num_rows(params), *x.shape) for name, x in self.constants.items()}}

    def without(self, names: tuple[str, ...]) -> list[str]:
        """The names of the parameters and constants, other than ``names``."""
        return [name for name in (*self, *self.constants) if name not in names]

    def flatten(self, params: Mapping[str, Numbers], design: Tensor) -> tuple[Params, Tensor, torch.Size]:
        """Broadcast parameters and a design ``[..., D]`` to rows ``[N, *event]`` and ``[N, D]``.

        Also returns the broadcast batch shape, which has N elements.
        """
        if missing := [name for name in self if name not in params]:
            raise ValueError(f"No value was given for the parameters {missing}.")
        for name in self.constants.keys() & params.keys():
            given, known = as_float64(params[name]), self.constants[name].double()
            if not (torch.isclose(given, known, 1e-6, 0) | given.isnan()).all():  # NaN, in a rival model's rows
                raise ValueError(f"The prior holds {name!r} constant at {known.tolist()}. Use with_prior to change it.")
        values = {name: _parameter(params[name]) for name in self}
        shapes = [value.shape[: value.dim() - len(self.event_shapes[name])] for name, value in values.items()]
        batch = broadcast_shapes(design.shape[:-1], *shapes)
        rows = {
            name: values[name].expand(batch + event).reshape(batch.numel(), *event)
            for name, event in self.event_shapes.items()
        }
        return rows, design.expand(*batch, design.shape[-1]).reshape(batch.numel(), design.shape[-1]), batch


def _constant(name: str, entry: object) -> Tensor:
    is_list = isinstance(entry, list | tuple) and len(entry) != 2  # a pair might have been meant as a range
    if is_list or isinstance(entry, Real | Tensor | np.ndarray | np.generic):
        with suppress(TypeError, ValueError):
            if (value := as_integers_or_float64(cast(Numbers, entry))).isfinite().all():
                return value.detach().clone()
    raise TypeError(f"The prior of {name!r} must be a distribution, or a finite number or array, not {entry!r}.")


def _parameter(value: Numbers) -> Tensor:
    return value if isinstance(value, Tensor) and not value.is_floating_point() else as_float64(value)
