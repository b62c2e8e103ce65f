"""The generalised multiquadric (r² + c²)^(3/2), which converges spectrally on smooth functions.

With a shape parameter c = 0 it is the cubic spline. A larger c rounds off the spline's corner at each node, so one
continuous parameter spans rough and analytic functions, and can be learned together with a warp.
"""

from functools import cached_property
from typing import TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor

from . import basis
from .local import LocalRBF

NUGGET = 1e-12
"""The ridge on the kernel matrix, as a share of its mean. A flat kernel's matrix is otherwise singular to rounding."""

_CACHE_FLOATS = 2**15

Array = TypeVar("Array", Tensor, NDArray)


def multiquadric(excess: Array, shape: float) -> Array:
    """The kernel (r² + c²)^(3/2) − c³ − 3c·r²/2, from the ``excess`` √(r² + c²) − c and the ``shape`` c.

    The subtracted terms do not change an interpolant with a linear tail, and would swamp the rest for a large c.
    """
    return excess * excess * (excess + 1.5 * shape)


class MultiquadricRBF(LocalRBF):
    """Global interpolant of ``values`` [B, ...] at ``nodes`` [B, P] by multiquadrics, plus a polynomial.

    Args:
        degree: of the polynomial, at least 1.
        shape: the parameter c > 0, in the units of the nodes.
    """

    def __init__(self, nodes: Tensor, values: Tensor, degree: int, shape: float) -> None:
        super().__init__(nodes, values, degree, neighbors=len(nodes), rescale=False)
        self.shape = shape * float(self._frame.matrix.norm(dim=0).max())

    def _basis(self, x: Tensor) -> Tensor:
        count, c = len(self._nodes), self.shape
        if not basis.is_untracked(x, self._nodes):
            excess = (basis.squared_distances(x, self._nodes).clamp_min(0) + c * c).sqrt() - c
            return torch.cat([multiquadric(excess, c), basis.vandermonde(x, self._terms)], -1)
        # Dummy nodes reserve the monomials' columns, so that every pass is contiguous and in place.
        out = basis.squared_distances(x, torch.nn.functional.pad(self._nodes, (0, 0, 0, len(self._terms))))
        for block in out.split(max(1, _CACHE_FLOATS // out.shape[1])):
            factor = block.add_(c * c).sqrt_().sub_(c) + 1.5 * c
            block.square_().mul_(factor)
        out[:, count:] = basis.vandermonde(x, self._terms)
        return out

    def _system(self) -> Tensor:
        count, rows = len(self._nodes), self._basis(self._nodes)
        matrix = torch.cat([rows, torch.nn.functional.pad(rows[:, count:].T, (0, len(self._terms)))])
        matrix.diagonal()[:count] += NUGGET * rows[:, :count].mean()
        return matrix

    @cached_property
    def _coefficients(self) -> Tensor:
        # The matrix is ill-conditioned, so a product with its inverse would lose digits that a solve keeps.
        padded = torch.nn.functional.pad(self._values, (0, 0, 0, len(self._terms)))
        return torch.linalg.solve_ex(self._system(), padded)[0]

    @cached_property
    def _residuals(self) -> Tensor:
        count = len(self._nodes)
        return self._coefficients[:count] / self._cardinals.diagonal()[:, None]
