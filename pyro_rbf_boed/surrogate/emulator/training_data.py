"""The true simulations that an emulator passes through."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._utils.tensors import as_rows, finite_rows
from ...simulation.log import Failure
from .coordinates import Points


@dataclass(frozen=True, eq=False)
class TrainingData:
    """One model's inputs, and what its simulator returned for them."""

    points: Points
    results: Tensor
    """``[B, ...]``, NaN where a run failed."""
    failures: tuple[Failure, ...] = ()
    repeats: int = 0
    """Simulations that are no nodes: they checked that the simulator repeats itself, or were left behind."""

    @property
    def cost(self) -> int:
        """True simulations in all."""
        return self.points.size + self.repeats

    @cached_property
    def good(self) -> Tensor:
        """Which runs ``[B]`` succeeded."""
        return finite_rows(self.results)

    @property
    def succeeded(self) -> tuple[Points, Tensor]:
        """Their inputs, and their results as rows."""
        return self.points.take(self.good), as_rows(self.results[self.good])

    def join(self, new: "TrainingData") -> "TrainingData":
        """These, and then the ``new`` ones."""
        results = torch.cat([self.results, new.results]) if self.points.size else new.results
        return TrainingData(
            self.points.join(new.points), results, self.failures + new.failures, self.repeats + new.repeats
        )

    def without(self, dropped: Tensor) -> "TrainingData":
        """Less those ``dropped``, a mask over the ones that succeeded."""
        rows = ~self.good.masked_scatter(self.good, dropped)
        return replace(self, points=self.points.take(rows), results=self.results[rows])
