"""Zuko's neural spline flow (Durkan et al., 2019), as a conditional density."""

from torch import nn

from ..._compat import import_zuko


def spline_flow(size: int, context: int, width: int) -> nn.Module:
    """A conditional flow over ``size`` coordinates that starts as the standard normal."""
    flow = import_zuko().flows.NSF(size, context, bins=12, transforms=2, hidden_features=(width, width))
    for transform in flow.transform.transforms:
        for parameter in transform.hyper[-1].parameters():
            nn.init.zeros_(parameter)
    return flow
