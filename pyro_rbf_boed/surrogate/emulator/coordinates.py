"""A simulator's inputs, and the standardised coordinates in which one rival model is interpolated."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..._utils.tensors import Numbers, Params, Rows, as_float64, as_matrix, as_rows, join, skew, take
from ...models.rivals import Rival
from ...space.variables import Choice, Integer, Ranges, spans_decades
from ..options import SurrogateOptions


class Points(NamedTuple):
    """Inputs of a simulator: parameters ``[N, *event]`` and designs ``[N, D]``."""

    params: Params
    design: Tensor

    @property
    def size(self) -> int:
        """The number of points, N."""
        return len(self.design)

    def take(self, rows: Rows) -> "Points":
        """The points at the given ``rows``."""
        return Points(take(self.params, rows), self.design[rows])

    def join(self, other: "Points") -> "Points":
        """These points followed by those of ``other``."""
        return Points(join(self.params, other.params), torch.cat([self.design, other.design]))

    def at(self, design: Tensor) -> "Points":
        """The same parameters, all at one design ``[D]``."""
        return Points(self.params, design.expand(self.size, -1))


def pair(params: Params, designs: Tensor) -> Points:
    """Pair each row of ``params`` [N, *event] with one of the ``designs`` [K, D], cycling through them."""
    size = len(next(iter(params.values())))
    return Points(
        params,
        designs.expand(size, *designs.shape[1:]) if len(designs) == 1 else designs[torch.arange(size) % len(designs)],
    )


def draw_designs(size: int, bounds: Ranges) -> Tensor:
    """Draw designs ``[size, D]`` within the ``bounds``: arcsine-distributed, or uniform over a ``Choice``.

    A range that spans decades is drawn on a logarithmic scale.
    """
    low, high = as_float64(list(bounds.values())).T
    # Best designs often lie on the bounds, so the draws lean toward them as Chebyshev points do.
    fraction = (1 - torch.cos(torch.pi * torch.rand(size, len(low), dtype=torch.float64))) / 2
    designs = low + (high - low) * fraction
    for column, share, variable in zip(designs.T, fraction.T, bounds.values()):
        if spans_decades(*variable):
            column.copy_((variable[0] * (variable[1] / variable[0]) ** share).clamp(*variable))
        if isinstance(variable, Choice):
            column.copy_(as_float64(variable.levels)[torch.randint(len(variable.levels), (size,))])
        elif isinstance(variable, Integer):
            column.round_()
    return designs


def _is_skewed(x: Tensor) -> Tensor:
    """Mask ``[P]`` of the columns of ``x`` [N, P] that are positive and skewed, and less skewed as logarithms."""
    return (x > 0).all(0) & (skew(x) > 0.5) & (skew(x.log()) < skew(x))


class InputCoordinates:
    """Maps ``Points`` to coordinates ``[N, P]`` that have zero mean and unit variance over a ``pool``."""

    def __init__(self, rival: Rival, pool: Points, options: SurrogateOptions) -> None:
        self.rival, self.across_designs, automatic = rival, options.across_designs, options.coordinates == "auto"
        hint = getattr(rival.simulator, "coordinates", None) if options.improved else None
        self.function = hint if isinstance(options.coordinates, str) else options.coordinates
        self.logged = torch.zeros((), dtype=torch.bool)
        raw = self._raw(pool)
        if not raw.isfinite().all():
            raise ValueError("The coordinates are NaN or infinite for some draws from the prior.")
        self.logged = torch.zeros_like(raw[0], dtype=torch.bool)
        if automatic and self.function is None:
            self.logged = _is_skewed(raw)
        own = raw.shape[1] - pool.design.shape[1] * self.across_designs
        if automatic and self.across_designs:
            low, high = pool.design.aminmax(dim=0)
            self.logged[own:] = ((low > 0.01 * high) & (low > 0)) | _is_skewed(pool.design)
        raw = self._raw(pool)
        self.centre, self.varies = raw.mean(0), raw.std(0) > 1e-13 * raw.abs().amax(0)
        self.scale = raw.std(0).where(self.varies, 1.0)
        self.of_parameters = int(self.varies[:own].sum())
        """The number of leading coordinates that come from the parameters. The design's follow them."""

    @property
    def dimension(self) -> int:
        """The number of coordinates P, without those that are constant over the pool."""
        return int(self.varies.sum())

    def _raw(self, points: Points) -> Tensor:
        if self.function is None:
            x = as_matrix(self.rival.simulated(points.params))
        else:
            x = as_rows(as_float64(cast(Numbers, self.function(self.rival.arguments(points.params), points.design))))
        if self.across_designs:
            x = torch.cat([x, points.design], 1)
        return x.where(self.logged, 1.0).log().where(self.logged, x) if self.logged.any() else x

    def stretch(self, points: Points) -> Tensor:
        """Derivatives ``[N, P]`` of each parameter with respect to its standardised coordinate, for the chain rule.

        They are valid only without a coordinate ``function``, and include the parameters that are constant over the
        pool.
        """
        x = as_matrix(self.rival.simulated(points.params))
        return x.where(self.logged[: x.shape[1]], 1.0) * self.scale[: x.shape[1]]

    def moves_a_constant(self, points: Points) -> Tensor:
        """Mask ``[N]`` of the ``points`` that differ in a coordinate which was dropped as constant over the pool."""
        if self.varies.all():
            return torch.zeros(points.size, dtype=torch.bool)
        return ((self._raw(points) - self.centre).abs() > 1e-6 * self.centre.abs())[:, ~self.varies].any(1)

    def __call__(self, points: Points) -> Tensor:
        return ((self._raw(points) - self.centre) / self.scale)[:, self.varies]
