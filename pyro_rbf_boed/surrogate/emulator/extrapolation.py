"""An extrapolation check, which warns when a surrogate is evaluated far outside the prior that it was built for."""

import torch
from pyro.poutine.runtime import am_i_wrapped
from torch import Tensor

from ..._utils.diagnostics import warn
from ..._utils.tensors import Params
from ...errors import SurrogateWarning
from ...simulation.context import extrapolation_allowed
from ...simulation.failures import Predictor
from .coordinates import InputCoordinates, Points

_FEW_ROWS = 64
_MEMORY = 200  # calls


class ExtrapolationCheck:
    """Warns of inputs outside the bounding box of a ``pool`` of prior draws.

    The box is taken along the coordinates and along the pool's principal axes, which differ if it is correlated.
    """

    def __init__(self, space: InputCoordinates, pool: Points) -> None:
        x = space(pool)[:, : space.of_parameters]
        self.axes = torch.cat([torch.eye(x.shape[1]).double(), torch.linalg.eigh(x.T @ x)[1]], 1)
        self.low, self.high = (x @ self.axes).aminmax(dim=0)
        self.space, self.recent = space, 0.0
        # With many axes, a fresh draw from the prior itself is likely to pass the pool's end along one of them.
        self.allowed_share = max(0.01, 4 * self.axes.shape[1] / len(x))

    def _excess(self, points: Points) -> Tensor:
        """The distance ``[N]`` of each point outside the box, in widths of the box."""
        x = self.space(points)[:, : len(self.axes)] @ self.axes
        excess = (torch.maximum(self.low - x, x - self.high) / (self.high - self.low + 1e-6)).nan_to_num(torch.inf)
        return torch.cat([excess, self.space.moves_a_constant(points)[:, None]], 1).amax(1)

    def guard(self, predict: Predictor) -> Predictor:
        """Wrap ``predict`` so that it warns of inputs far outside the prior, unless extrapolation is allowed."""

        def guarded(params: Params, design: Tensor) -> Tensor:
            if not extrapolation_allowed:
                self._check(Points(params, design))
            return predict(params, design)

        return guarded

    def _check(self, points: Points) -> None:
        """Warn if more than the ``allowed_share`` of ``points``, which is at least 1%, lie well outside the box."""
        with torch.no_grad():
            excess, allowed = self._excess(points), points.size * self.allowed_share
        beyond = bool((excess > 0.25).sum() > allowed or (excess > 0.02).sum() > allowed + 3)
        if points.size < _FEW_ROWS and am_i_wrapped():  # a sampler strays while it warms up; it matters if it stays
            self.recent += (beyond - self.recent) / _MEMORY
            beyond = beyond and self.recent > 0.5
        if beyond:
            warn(
                f"The surrogate was asked about values of {list(self.space.rival.simulated(points.params))} far "
                "outside the prior that it was built for, where it only extrapolates. Give it the model's own prior.",
                SurrogateWarning,
            )
