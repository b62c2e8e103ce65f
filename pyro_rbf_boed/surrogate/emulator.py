"""Predict one model's outputs from its nodes."""

import torch
from torch import Tensor

from ..rbf.warp import warp
from ..tensors import Params, as_rows, finite_rows
from .domain import Domain
from .frontier import fails
from .nodes import Nodes
from .selection import Setting
from .space import Points

_CHUNK = 2048


class Emulator:
    """The interpolant through ``nodes`` under a ``setting`` and a warp's ``coefficients``. It never changes.

    A point where the simulator is predicted to fail comes back as NaN.
    """

    def __init__(self, domain: Domain, nodes: Nodes, setting: Setting, coefficients: Tensor) -> None:
        self.domain, self.nodes, self.setting, self.coefficients = domain, nodes, setting, coefficients
        self.alignment, (points, results) = setting.encoding(domain.alignments), nodes.succeeded
        self.rbf = setting.interpolant(self.coordinates(points), self.alignment.encode(results), domain.options.order)
        outputs = domain.outputs(results, points)
        errors = (self.alignment.decode(self.rbf.leave_one_out(), points.design) - outputs).abs().amax(0)
        self.limits = domain.ruler.limits(outputs, domain.branch.of_noise(points.params), errors)

    def coordinates(self, points: Points) -> Tensor:
        """Where the interpolant sees ``points``, ``[N, P]``."""
        return warp(self.domain.space(points), self.coefficients)

    def __call__(self, params: Params, design: Tensor, thinned: bool = False, limited: bool = True) -> Tensor:
        """Outputs ``[N, ...]``. ``thinned`` leaves out each point's nearest node, to gauge the error."""
        x = self.domain.space(Points(params, design))
        lost = ~finite_rows(x)  # outside the domain of the coordinates
        x = x.masked_fill(lost[:, None], 0.0)
        if not self.nodes.good.all():
            lost = lost | fails(x, self.domain.space(self.nodes.points), self.nodes.good, self.setting.plane)
        interpolate = self.rbf.without_nearest if thinned else self.rbf.__call__
        chunks = zip(warp(x, self.coefficients).split(_CHUNK), design.split(_CHUNK))
        outputs = torch.cat([self.alignment.decode(interpolate(chunk), at) for chunk, at in chunks])
        if limited and self.limits is not None:
            outputs = outputs.clamp(*self.limits)
        if lost.any():
            outputs = outputs.masked_fill(lost[:, None], torch.nan)
        return outputs if self.alignment.simulator else outputs.reshape(len(x), *self.nodes.results.shape[1:])

    def answer(self, params: Params, design: Tensor) -> Tensor:
        """The same, for a caller who may have left the prior."""
        self.domain.extent.check(Points(params, design))
        return self(params, design)

    def errors(self, points: Points) -> Tensor:
        """The cross-validated distance ``[N]``, in noise units, at ``points``; 0 where they fail."""
        outputs, thinned = (as_rows(self(*points, thinned=flag)) for flag in (False, True))
        errors, good = outputs.new_zeros(len(outputs)), finite_rows(outputs)
        if good.any():
            scale = self.domain.noise_scale(outputs[good], points.take(good))
            errors[good] = ((thinned - outputs)[good] / scale).norm(dim=1)
        return errors.nan_to_num(0, 0, 0)
