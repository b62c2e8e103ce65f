"""Zuko's neural spline flow, without the changes that importing Zuko makes to all of torch."""

from functools import cache
from importlib import import_module
from types import ModuleType

from torch import nn
from torch.distributions import Distribution


@cache
def _zuko() -> ModuleType:
    """Zuko turns off validation on torch's base class. This moves that setting onto Zuko's own classes."""
    before = {name: vars(Distribution)[name] for name in ("_validate_args", "arg_constraints")}
    try:
        zuko = import_module("zuko")
    finally:
        for name, value in before.items():
            setattr(Distribution, name, value)
    for kind in vars(zuko.distributions).values():
        if isinstance(kind, type) and issubclass(kind, Distribution) and kind.__module__.startswith("zuko"):
            kind._validate_args = False
    return zuko


def spline_flow(size: int, context: int, width: int) -> nn.Module:
    """A conditional flow over ``size`` coordinates that starts as the standard normal."""
    flow = _zuko().flows.NSF(size, context, bins=12, transforms=2, hidden_features=(width, width))
    for transform in flow.transform.transforms:
        for parameter in transform.hyper[-1].parameters():
            nn.init.zeros_(parameter)
    return flow
