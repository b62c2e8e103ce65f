"""Predict one model's outputs from its nodes."""

import torch
from torch import Tensor

from ..rbf.warp import warp
from ..tensors import Params, as_rows, finite_rows
from .domain import Domain
from .frontier import fails
from .nodes import Nodes
from .setting import Setting
from .space import Points
from .thinning import Spreading, encode

_CHUNK = 2048
_FLOATS = 2**20


class Emulator:
    """The interpolant through ``nodes`` under a ``setting`` and a warp's ``coefficients``. It never changes.

    A point where the simulator is predicted to fail comes back as NaN.
    """

    def __init__(self, domain: Domain, nodes: Nodes, setting: Setting, coefficients: Tensor) -> None:
        self.domain, self.nodes, self.setting, self.coefficients = domain, nodes, setting, coefficients
        self.alignment, (points, results) = setting.encoding(domain.alignments), nodes.succeeded
        features, outputs = encode(self.alignment, results, setting.columns), domain.outputs(results, points)
        self.rbf = setting.interpolant(self.coordinates(points), features, domain.options.order)
        self.spreading = None
        if setting.columns:
            self.spreading = Spreading(outputs, domain.noise_scale(outputs, points).mean(0), setting.columns)
        errors = (self._spread(self.alignment.decode(self.rbf.leave_one_out(), points.design)) - outputs).abs().amax(0)
        self.limits = domain.ruler.limits(outputs, domain.branch.of_noise(points.params), errors)
        self.width = outputs.shape[1]

    def coordinates(self, points: Points) -> Tensor:
        """Where the interpolant sees ``points``, ``[N, P]``."""
        return warp(self.domain.space(points), self.coefficients)

    def interpolate(self, params: Params, design: Tensor, sparser: bool = False) -> Tensor:
        """The outputs ``[N, S]`` from which ``spreading`` gives the others; or all, if there is none."""
        x = self.domain.space(Points(params, design))
        lost = ~finite_rows(x)  # outside the domain of the coordinates
        x = x.masked_fill(lost[:, None], 0.0)
        if not self.nodes.good.all():
            lost = lost | fails(x, self.domain.space(self.nodes.points), self.nodes.good, self.setting.plane)
        rbf = self.rbf.without_nearest if sparser else self.rbf.__call__
        chunks = zip(warp(x, self.coefficients).split(_CHUNK), design.split(_CHUNK))
        outputs = torch.cat([self.alignment.decode(rbf(chunk), at) for chunk, at in chunks])
        return outputs.masked_fill(lost[:, None], torch.nan) if lost.any() else outputs

    def _spread(self, outputs: Tensor) -> Tensor:
        return outputs if self.spreading is None else self.spreading(outputs)

    def __call__(self, params: Params, design: Tensor, sparser: bool = False, limited: bool = True) -> Tensor:
        """Outputs ``[N, ...]``. ``sparser`` leaves out each point's nearest node, to gauge the error."""
        outputs = self._spread(self.interpolate(params, design, sparser))
        if limited and self.limits is not None:
            outputs = outputs.clamp(*self.limits)
        return outputs if self.alignment.simulator else outputs.reshape(len(design), *self.nodes.results.shape[1:])

    def errors(self, points: Points) -> Tensor:
        """The cross-validated distance ``[N]``, in noise units, at ``points``; 0 where they fail."""
        step = max(_FLOATS // self.width, 64)
        return torch.cat([self._errors(points.take(slice(i, i + step))) for i in range(0, points.size, step)])

    def _errors(self, points: Points) -> Tensor:
        outputs, sparse = (as_rows(self(*points, sparser=flag)) for flag in (False, True))
        errors, good = outputs.new_zeros(len(outputs)), finite_rows(outputs)
        if good.any():
            scale = self.domain.noise_scale(outputs[good], points.take(good))
            errors[good] = ((sparse - outputs)[good] / scale).norm(dim=1)
        return errors.nan_to_num(0, 0, 0)
