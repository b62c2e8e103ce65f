"""The multivariate Student t, whose heavy tails keep the rest of a target within a proposal's reach."""

import math

from torch import Tensor

FREEDOM = 8


def log_t(squares: Tensor, size: int) -> Tensor:
    """The standard log density in ``size`` dimensions, which overwrites the squared radii."""
    peak = math.lgamma((FREEDOM + size) / 2) - math.lgamma(FREEDOM / 2) - size * math.log(FREEDOM * math.pi) / 2
    return squares.div_(FREEDOM).log1p_().mul_(-(FREEDOM + size) / 2).add_(peak)
