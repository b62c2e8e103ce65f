"""Predict one model's outputs from its nodes."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._utils.tensors import Params, finite_rows
from ...rbf.warp import warp
from .columns import ColumnReconstruction, encode
from .coordinates import Points
from .domain import Domain
from .feasibility import fails
from .hyperparameters import Hyperparameters
from .training_data import TrainingData

_CHUNK = 2048
_FLOATS = 2**20


class Emulator:
    """The interpolant through ``nodes`` under a ``hyperparameters`` and a warp's ``coefficients``. It never changes.

    A point where the simulator is predicted to fail comes back as NaN.
    """

    def __init__(
        self, domain: Domain, nodes: TrainingData, hyperparameters: Hyperparameters, coefficients: Tensor
    ) -> None:
        self.domain, self.nodes, self.hyperparameters, self.coefficients = domain, nodes, hyperparameters, coefficients
        self.alignment, (points, results) = hyperparameters.encoding(domain.alignments), nodes.succeeded
        features, outputs = encode(self.alignment, results, hyperparameters.columns), domain.outputs(results, points)
        self.rbf = hyperparameters.interpolant(self.coordinates(points), features, domain.options.order)
        self.reconstruction, scale = None, domain.noise_scale(outputs, points)
        if hyperparameters.columns:
            self.reconstruction = ColumnReconstruction(outputs, scale.mean(0), hyperparameters.columns)
        misses = (self._spread(self.alignment.decode(self.rbf.leave_one_out(), points.design)) - outputs).abs()
        self.limits = domain.noise_model.limits(outputs, domain.rival.of_noise(points.params), misses.amax(0))
        self.width = outputs.shape[1]
        missed, varied = ((x / scale).square().sum(1) for x in (misses, outputs - outputs.mean(0)))
        self.unexplained = float((missed.median() / varied.mean().clamp_min(1e-12)).nan_to_num(1.0).clamp_max(1))
        """How far the other nodes miss the typical one, as a share of the outputs' variance."""

    def coordinates(self, points: Points) -> Tensor:
        """Where the interpolant sees ``points``, ``[N, P]``."""
        return warp(self.domain.space(points), self.coefficients)

    def _locate(self, points: Points) -> tuple[Iterator[tuple[Tensor, Tensor]], Tensor]:
        """Their coordinates and designs, a chunk at a time; and which of them ``[N, 1]`` have no prediction."""
        x = self.domain.space(points)
        lost = ~finite_rows(x)  # outside the domain of the coordinates
        x = x.masked_fill(lost[:, None], 0.0)
        if not self.nodes.good.all():
            lost = lost | fails(x, self.domain.space(self.nodes.points), self.nodes.good, self.hyperparameters.plane)
        return zip(warp(x, self.coefficients).split(_CHUNK), points.design.split(_CHUNK)), lost[:, None]

    def interpolate(self, params: Params, design: Tensor) -> Tensor:
        """The outputs ``[N, S]`` from which ``reconstruction`` gives the others; or all, if there is none."""
        chunks, lost = self._locate(Points(params, design))
        outputs = torch.cat([self.alignment.decode(self.rbf(x), at) for x, at in chunks])
        return outputs.masked_fill(lost, torch.nan) if lost.any() else outputs

    def _spread(self, outputs: Tensor) -> Tensor:
        return outputs if self.reconstruction is None else self.reconstruction(outputs)

    def _limit(self, outputs: Tensor) -> Tensor:
        return outputs if self.limits is None else outputs.clamp(*self.limits)

    def __call__(self, params: Params, design: Tensor, limited: bool = True) -> Tensor:
        """Outputs ``[N, ...]``."""
        outputs = self._spread(self.interpolate(params, design))
        outputs = self._limit(outputs) if limited else outputs
        return outputs if self.alignment.simulator else outputs.reshape(len(design), *self.nodes.results.shape[1:])

    def with_and_without_nearest(self, points: Points) -> list[Tensor]:
        """The outputs ``[N, T]``, and the same had each point's nearest node been missing, to gauge the error."""
        chunks, lost = self._locate(points)
        pairs = ([self.alignment.decode(y, at) for y in self.rbf.with_and_without_nearest(x)] for x, at in chunks)
        return [self._limit(self._spread(torch.cat(parts).masked_fill(lost, torch.nan))) for parts in zip(*pairs)]

    def errors(self, points: Points) -> Tensor:
        """The cross-validated distance ``[N]``, in noise units, at ``points``; 0 where they fail."""
        step = max(_FLOATS // self.width, 64)
        return torch.cat([self._errors(points.take(slice(i, i + step))) for i in range(0, points.size, step)])

    def _errors(self, points: Points) -> Tensor:
        outputs, sparse = self.with_and_without_nearest(points)
        errors, good = outputs.new_zeros(len(outputs)), finite_rows(outputs)
        if good.any():
            scale = self.domain.noise_scale(outputs[good], points.take(good))
            errors[good] = ((sparse - outputs)[good] / scale).norm(dim=1)
        return errors.nan_to_num(0, 0, 0)
