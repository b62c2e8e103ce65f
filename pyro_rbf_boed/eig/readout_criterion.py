"""The Fisher EIG of designs that have a readout, as a criterion for an optimiser."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from ..models.joint import JointModel
from ..optim.criterion import Criterion, Scores
from ..outputs.selection import Selection
from ..simulation.context import extrapolation_allowed
from ..simulation.failures import MAX_FAILED_SHARE
from .fisher_criterion import FisherCriterion
from .row_information import RowInformation

_REMEMBERED = 4  # the number of distinct settings whose Fisher information is cached


class ReadoutCriterion(Criterion):
    """A criterion for designs with a readout, which also supplies the data for plotting the chosen rows."""

    selection: Selection
    label = "Fisher"
    """The score's name in a plot."""

    @abstractmethod
    def records(self, design: Tensor) -> Tensor:
        """Prior-predictive records ``[n, T]`` at the settings of ``design`` [D], with all their candidate rows."""

    @abstractmethod
    def by_count(self, design: Tensor) -> Tensor:
        """The EIG ``[count + 1]`` in nats of the most useful 0, 1, … of the rows that ``design`` [D] chooses."""


class ReadoutFisher(FisherCriterion, ReadoutCriterion):
    """The linearised EIG, averaged over ``num_draws`` quasi-random prior draws, of an experiment that has a readout.

    It costs C + 1 runs for each draw and each distinct setting, however many choices of rows are scored there.
    """

    def __init__(self, joint: JointModel, num_draws: int) -> None:
        assert joint.experiment is not None and joint.experiment._selection is not None
        self.selection = joint.experiment._selection
        super().__init__(joint, num_draws)
        self._recent: dict[tuple[float, ...], list[RowInformation]] = {}

    def __call__(self, designs: Tensor, fidelity: float = 1.0) -> Scores:
        values = torch.full((len(designs),), math.nan, dtype=torch.float64)
        settings, group = self.selection.settings(designs).unique(dim=0, return_inverse=True)
        for index in range(len(settings)):
            own = designs[group == index]
            parts = list(zip(self.weights, self.information(own[0])))
            if sum(weight * part.failed_share for weight, part in parts) <= MAX_FAILED_SHARE:
                rows = self.selection.rows(own).expand(len(own), -1)
                values[group == index] = sum(weight * part(rows) for weight, part in parts if len(part.records))
        return Scores(values, torch.zeros_like(values))

    def records(self, design: Tensor) -> Tensor:
        return torch.cat([part.records for part in self.information(design)])

    def by_count(self, design: Tensor) -> Tensor:
        rows = self.selection.rows(design)
        parts = zip(self.weights, self.information(design))
        return torch.stack([weight * part.by_count(rows) for weight, part in parts if len(part.records)]).sum(0)

    def information(self, design: Tensor) -> list[RowInformation]:
        """For each rival model, the Fisher information of every candidate row at the settings of ``design`` [D]."""
        key = tuple(self.selection.settings(design).tolist())
        found = self._recent.pop(key, None) or self._simulate(key)
        self._recent = dict([*self._recent.items(), (key, found)][-_REMEMBERED:])
        return found

    def _simulate(self, settings: tuple[float, ...]) -> list[RowInformation]:
        design = self.selection.design(torch.tensor(settings, dtype=torch.float64), self.selection.readout.example)
        with torch.no_grad(), extrapolation_allowed():
            return [RowInformation(linearized, design) for linearized in self.linearized]
