"""The support of a periodic parameter, and coordinates on it."""

import math

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to
from torch.nn.functional import logsigmoid


class Circle(constraints.Constraint):
    """The interval from ``lower_bound`` to ``upper_bound``, with its ends joined. Any real number names a point on it.

    Coordinates cut the circle open opposite its ``centre``, so that should be where the mass is.
    """

    def __init__(
        self, lower_bound: float = -math.pi, upper_bound: float = math.pi, centre: Tensor | None = None
    ) -> None:
        self.lower_bound, self.upper_bound, self.period = lower_bound, upper_bound, upper_bound - lower_bound
        self.centre = torch.tensor(lower_bound + self.period / 2, dtype=torch.float64) if centre is None else centre

    def check(self, value: Tensor) -> Tensor:
        return constraints.real.check(value)

    def wrap(self, x: Tensor) -> Tensor:
        """Shift ``x`` by whole periods to lie between ``lower_bound`` and ``upper_bound``."""
        return self.lower_bound + (x - self.lower_bound) % self.period

    def radians(self, x: Tensor) -> Tensor:
        """Convert ``x`` to angles in radians, so that one period is 2π."""
        return x.double() * (2 * math.pi / self.period)

    def centred_on(self, draws: Tensor) -> "Circle":
        """A copy of this circle whose centre is the circular mean of ``draws`` [N, *event]."""
        angles = self.radians(draws.detach())
        mean = torch.atan2(angles.sin().nansum(0), angles.cos().nansum(0)) * self.period / (2 * math.pi)
        return Circle(self.lower_bound, self.upper_bound, self.wrap(mean))

    def unwrap(self, x: Tensor) -> Tensor:
        """Shift ``x`` by whole periods to lie within half a period of ``centre``."""
        return self.centre + (x - self.centre + self.period / 2) % self.period - self.period / 2


def centred(support: constraints.Constraint, draws: Tensor) -> constraints.Constraint:
    """Centre a ``Circle`` on the circular mean of ``draws`` [N, *event]. Any other ``support`` is unchanged."""
    return support.centred_on(draws) if isinstance(support, Circle) else support


def on_a_line(support: constraints.Constraint | None, draws: Tensor) -> Tensor:
    """Unwrap periodic ``draws`` [N, *event] about their circular mean, so that their quantiles are meaningful.

    Their median then lies within the circle's bounds. Unless ``support`` is a ``Circle``, the draws are unchanged.
    """
    if not isinstance(support, Circle):
        return draws
    x = support.centred_on(draws).unwrap(draws)
    return x + (support.wrap(median := x.quantile(0.5, 0)) - median)


class _OntoCircle(Transform):
    """The logistic map from the reals onto a ``circle``, less the point opposite its centre."""

    domain, bijective, sign = constraints.real, True, 1

    def __init__(self, circle: Circle) -> None:
        super().__init__()
        self.circle = self.codomain = circle

    def _call(self, x: Tensor) -> Tensor:
        return self.circle.wrap(self.circle.centre + self.circle.period * (x.sigmoid() - 0.5)).to(x)

    def _inverse(self, y: Tensor) -> Tensor:
        return ((self.circle.unwrap(y) - self.circle.centre) / self.circle.period + 0.5).logit().to(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return logsigmoid(x) + logsigmoid(-x) + math.log(self.circle.period)


for _registry in (biject_to, transform_to):
    _registry.register(Circle, _OntoCircle)
