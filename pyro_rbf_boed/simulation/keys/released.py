"""How released versions wrote this package's own classes into the keys of a store.

A key holds the name, the module and the fields of each class that it meets. So none of those may change here, or
users' stored runs would no longer be found. The four records describe a ``Simulator``, and have no other use.
"""

from dataclasses import dataclass

import torch

from ...space.variables import Ranges, is_whole
from .code import PACKAGE
from .identity import Keyed

_MODULES = {
    "model.simulators": ("Shaped", "OneAtATime"),
    "surrogate.wrappers": ("_Call", "_IntegerCall"),
    "model.variables": ("Choice", "Integer"),
    "model.noise": ("GaussianNoise", "GaussianMixtureNoise"),
    "model.distributions": ("TruncatedNormal",),
}
_PINNED = {name: f"{PACKAGE}.{module}" for module, names in _MODULES.items() for name in names}


def module_in_key(kind: type) -> str:
    """The module that a key names for ``kind``: for a class of ours that has moved, the one it was released in."""
    is_ours = kind.__module__.partition(".")[0] == PACKAGE
    return _PINNED.get(kind.__qualname__, kind.__module__) if is_ours else kind.__module__


@dataclass(frozen=True)
class Shaped(Keyed):
    """The key of an experiment's batched simulator, whose designs have integers or a shape of their own."""

    function: object
    bounds: Ranges
    design_shape: tuple[int, ...] | None

    def _key(self) -> dict[str, object]:
        variables = [(name, getattr(x, "options", is_whole(x))) for name, x in self.bounds.items()]
        return {"function": self.function, "variables": variables, "shape": self.design_shape}


class OneAtATime(Shaped):
    """The key of an experiment's simulator of one run."""


@dataclass(frozen=True)
class _Call(Keyed):
    """The key of the function inside an ``RBFSurrogate``, with its other arguments fixed."""

    function: object
    params_argument: str | None
    design_argument: str | None
    vectorized: bool
    settings: dict[str, object]
    design_shape: tuple[int, ...]
    dtype: torch.dtype


@dataclass(frozen=True)
class _IntegerCall(_Call):
    """The key of such a function when its design came as integers or booleans."""

    design_dtype: torch.dtype


def wrapped_call(
    function: object,
    params_argument: str | None,
    design_argument: str | None,
    vectorized: bool,
    settings: dict[str, object],
    design_shape: tuple[int, ...],
    dtype: torch.dtype,
    design_dtype: torch.dtype | None,
) -> Keyed:
    """The key record of the function inside an ``RBFSurrogate``."""
    fields = function, params_argument, design_argument, vectorized, settings, design_shape, dtype
    return _Call(*fields) if design_dtype is None else _IntegerCall(*fields, design_dtype)
