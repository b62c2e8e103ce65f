"""A global cubic spline as basis functions and coefficients, for callers that need only some of its outputs."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from . import basis
from .fast import jit, monomial_recurrence
from .local import LocalRBF


@jit
def _cubic_basis(x: NDArray, nodes: NDArray, parents: NDArray, axes: NDArray, out: NDArray) -> None:
    """Write ``basis.basis_at`` of order 3 to ``out`` [N, B + m], for points ``x`` [N, P] and ``nodes`` [P, B]."""
    count = nodes.shape[1]
    squares = np.empty(count)
    for i in range(len(x)):
        squares[:] = 0.0
        for axis in range(len(nodes)):
            coordinate = x[i, axis]
            for j in range(count):
                squares[j] += (coordinate - nodes[axis, j]) ** 2
        for j in range(count):
            out[i, j] = squares[j] * np.sqrt(squares[j])
        out[i, count] = 1.0
        for term in range(1, len(axes)):
            out[i, count + term] = out[i, count + parents[term]] * x[i, axes[term]]


class BasisExpansion:
    """A global ``LocalRBF`` written as ``rbf(points) = basis(points) @ coefficients``. Build it with ``of``.

    The K = B + m basis functions are the splines about the B nodes, followed by the m monomials.
    """

    def __init__(self, rbf: LocalRBF) -> None:
        self.rbf, self.coefficients = rbf, rbf._coefficients
        is_compiled = rbf.order == 3 and all(term[:-1] in rbf._terms for term in rbf._terms)
        self._fixed = (rbf._nodes.numpy().T.copy(), *monomial_recurrence(rbf._terms)) if is_compiled else None

    @classmethod
    def of(cls, rbf: object) -> "BasisExpansion | None":
        """The expansion, or None unless ``rbf`` is a global ``LocalRBF`` with fixed nodes and values on the CPU."""
        return cls(rbf) if type(rbf) is LocalRBF and rbf._has_coefficients and rbf._nodes.is_cpu else None

    def basis(self, points: Tensor) -> Tensor:
        """The basis functions ``[N, K]`` at ``points`` [N, P]. Differentiable."""
        x = self.rbf._frame(self.rbf._as_rows(points))
        if self._fixed is None or not basis.is_untracked(x):
            return basis.basis_at(x, self.rbf._nodes, self.rbf._terms, self.rbf.order)
        out = x.new_empty(len(x), len(self.coefficients))
        _cubic_basis(x.contiguous().numpy(), *self._fixed, out.numpy())
        return out

    def without_nearest(self, points: Tensor, values: Tensor) -> Tensor:
        """The basis ``values`` [N, K] at ``points`` [N, P], altered so that they give ``rbf.without_nearest``.

        Removing node j subtracts its cardinal function times its leave-one-out residual, ``coefficients[j]``/Wⱼⱼ.
        """
        nearest, cardinals = self.rbf._nearest(self.rbf._frame(points), 1), self.rbf._cardinals
        weights = torch.linalg.vecdot(values, cardinals.T.index_select(0, nearest[:, 0]))
        return values.scatter_add(1, nearest, -weights[:, None] / cardinals.diagonal()[nearest])
