"""Sequential quadratic programming, to finish the climb of a smooth criterion."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from torch import Tensor

from .._utils.tensors import as_float64
from ..space.design_space import DesignSpace
from .criterion import Criterion, History
from .gradient import central_differences

_STEP = 1e-4  # of each range


@dataclass(frozen=True)
class SQP:
    """SciPy's SLSQP (Kraft, 1988) in the continuous variables, from each design of ``start``.

    It follows ridges and constraints, along which coordinate exchange cannot move. The slopes are central differences,
    so the criterion must be free of noise. Only feasible designs are scored, and the history holds the best that each
    climb met.
    """

    num_steps: int = 25
    tolerance: float = 1e-4
    """A step that gains less than this is the last."""

    def __call__(self, criterion: Criterion, space: DesignSpace, start: Tensor) -> History:
        history = History.of(criterion, start)
        if not space.continuous or space.candidates is not None:
            return history
        ends = [self._climb(criterion, space, x, float(y)) if y.isfinite() else x for x, y in zip(*history[:2])]
        return History.of(criterion, torch.stack(ends))

    def _climb(self, criterion: Criterion, space: DesignSpace, start: Tensor, value: float) -> Tensor:
        origin, axes, met = space.to_unit(start), torch.tensor(space.continuous), [(value, start)]

        def design(x: NDArray) -> Tensor:
            return space.snap(space.from_unit(origin.index_copy(0, axes, as_float64(x).clamp(0, 1))))

        def loss(x: NDArray) -> float:
            feasible = space.project(design(x))
            met.append((float(criterion(feasible[None]).value.nan_to_num(value - 1)), feasible))
            return -met[-1][0]

        def slope(x: NDArray) -> NDArray:
            unit = space.to_unit(space.project(design(x)))
            return -central_differences(criterion, space, unit, 1.0, _STEP)[axes].numpy()

        def margins(x: NDArray) -> NDArray:
            linear = (space.limit - space.matrix @ (at := design(x))) / (space.matrix.abs() @ (space.high - space.low))
            return np.r_[linear.nan_to_num(0, 0, 0), space.margins(at[None])[0].nan_to_num(0, 1, -1)]

        minimize(
            loss,
            origin[axes].numpy(),
            jac=slope,
            method="SLSQP",
            bounds=[(0, 1)] * len(axes),
            constraints=[{"type": "ineq", "fun": margins}] * space.is_constrained,
            options={"maxiter": self.num_steps, "ftol": self.tolerance},
        )
        return max(met, key=lambda pair: pair[0])[1]
