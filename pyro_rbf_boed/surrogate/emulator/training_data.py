"""An emulator's training data: the true simulations that it interpolates."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._utils.tensors import as_rows, finite_rows
from ...simulation.log import Failure
from .coordinates import Points


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The B simulations of one rival model: their inputs and their results, including failed runs."""

    points: Points
    results: Tensor
    """The simulator's results ``[B, ...]``, NaN where a run failed."""
    failures: tuple[Failure, ...] = ()
    repeats: int = 0
    """How many simulations are not nodes: checks of the simulator, Jacobians, or nodes dropped for capacity."""
    jacobians: Tensor | None = None
    """The derivatives ``[n, P, T]`` of the first n successful runs' outputs, in the emulator's coordinates."""

    @property
    def cost(self) -> int:
        """The number of true simulations spent, counting nodes and ``repeats``."""
        return self.points.size + self.repeats

    @cached_property
    def good(self) -> Tensor:
        """A mask ``[B]`` of the runs that succeeded."""
        return finite_rows(self.results)

    @property
    def succeeded(self) -> tuple[Points, Tensor]:
        """The inputs of the successful runs, and their results flattened to rows."""
        return self.points.take(self.good), as_rows(self.results[self.good])

    def join(self, new: "TrainingData") -> "TrainingData":
        """These training data followed by the ``new`` ones."""
        results = torch.cat([self.results, new.results]) if self.points.size else new.results
        failures, jacobians = self.failures + new.failures, self.jacobians if self.points.size else new.jacobians
        return TrainingData(self.points.join(new.points), results, failures, self.repeats + new.repeats, jacobians)

    def without(self, dropped: Tensor) -> "TrainingData":
        """The training data without the runs in ``dropped``, a mask over the successful runs."""
        rows = ~self.good.masked_scatter(self.good, dropped)
        jacobians = None if self.jacobians is None else self.jacobians[~dropped[: len(self.jacobians)]]
        return replace(self, points=self.points.take(rows), results=self.results[rows], jacobians=jacobians)
