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
        """The same points, between the bounds."""
        return self.lower_bound + (x - self.lower_bound) % self.period

    def radians(self, x: Tensor) -> Tensor:
        """The angles of the points ``x``."""
        return x.double() * (2 * math.pi / self.period)

    def centred_on(self, draws: Tensor) -> "Circle":
        """The same circle, with the circular mean of ``draws`` [N, *event] as its centre."""
        angles = self.radians(draws.detach())
        mean = torch.atan2(angles.sin().nansum(0), angles.cos().nansum(0)) * self.period / (2 * math.pi)
        return Circle(self.lower_bound, self.upper_bound, self.wrap(mean))

    def unwrap(self, x: Tensor) -> Tensor:
        """The same points, within half a period of the centre."""
        return self.centre + (x - self.centre + self.period / 2) % self.period - self.period / 2


def centred(support: constraints.Constraint, draws: Tensor) -> constraints.Constraint:
    """A ``support`` whose coordinates suit ``draws`` [N, *event]. Only a circle's depend on them."""
    return support.centred_on(draws) if isinstance(support, Circle) else support


def on_a_line(support: constraints.Constraint | None, draws: Tensor) -> Tensor:
    """``draws`` [N, *event] as numbers to take quantiles of: on a circle, unwrapped about their median."""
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
