"""The held-out Barber–Agakov bound on a random simulator's stored runs (paths), as a criterion for an optimiser."""

import math

import torch
from torch import Tensor

from .._utils.isolation import seeded
from .._utils.tensors import as_rows, finite_rows
from ..implicit.bound import Smoother, rough_terms
from ..implicit.posterior import target_scores
from ..models.joint import JointModel
from ..models.paths import PathSample
from ..optim.criterion import Criterion, Scores
from .readout_criterion import ReadoutCriterion
from .regression import held_out


class PathEIG(Criterion):
    """The Barber–Agakov bound on the ``PathBank`` of ``joint``, smoothed over the settings if its runs span many.

    Each choice of a readout's rows needs a posterior of its own. With ``is_careful`` that is a cross-fitted
    ``PosteriorRegression``, and otherwise the quick Gaussian one of ``rough_terms``. The bank must not change while the
    criterion is in use.
    """

    def __init__(self, joint: JointModel, is_careful: bool) -> None:
        assert joint.paths is not None and joint.experiment is not None
        self.joint, self.bank, self.is_careful = joint, joint.paths, is_careful
        self.num_settings = joint.experiment.rivals[0].given(joint.designs[0]).numel()
        self._smoothers: dict[tuple[float, ...], Smoother] = {}

    def __call__(self, designs: Tensor, fidelity: float = 1.0) -> Scores:
        values, errors = torch.full((2, len(designs)), math.nan, dtype=torch.float64)
        own = designs[:, self.num_settings :].sort(1).values
        keys, at = [tuple(row) for row in own.tolist()], self.bank.coordinates(designs)
        for key in set(keys):
            rows = torch.tensor([x == key for x in keys])
            if key not in self._smoothers:
                design = torch.cat([designs[rows][0, : self.num_settings], own[rows][0]])
                self._smoothers[key] = self._smoother(self.bank.sample(design, across=True)[0])
            values[rows], errors[rows] = self._smoothers[key](at[rows])
        return Scores(values.where(self.bank.succeeds(designs), math.nan), errors)

    def _smoother(self, sample: PathSample) -> Smoother:
        with seeded(0):
            terms = (
                held_out(self.joint, sample)[0] if self.is_careful else rough_terms(target_scores(self.joint), sample)
            )
        return Smoother(terms, sample.settings)


class ReadoutPathEIG(PathEIG, ReadoutCriterion):
    """The Barber–Agakov bound with a quick Gaussian posterior, for a random simulator that has a readout."""

    label = "Gaussian posterior"

    def __init__(self, joint: JointModel) -> None:
        super().__init__(joint, False)
        assert joint.experiment is not None and joint.experiment._selection is not None
        self.experiment, self.selection = joint.experiment, joint.experiment._selection

    def records(self, design: Tensor) -> Tensor:
        with seeded(0):
            records = as_rows(self.experiment.record(self.experiment.prior.sample(256), design))
        return records[finite_rows(records)]

    def by_count(self, design: Tensor) -> Tensor:
        (sample, at), first = self.bank.sample(design), len(self.selection.readout.taken)
        rows, width = self.selection.rows(design), self.records(design).shape[1]
        columns = self.selection.columns(rows, width)

        def gain(kept: list[int]) -> float:
            y = sample.y[:, torch.isin(columns, self.selection.columns(rows[kept], width))] if kept else None
            return 0.0 if y is None else float(self._smoother(sample._replace(y=y))(at[None])[0])

        kept, gains = list(range(len(rows))), []
        while len(kept) > first:  # by backward elimination
            gains.append(gain(kept))
            kept = max((kept[:i] + kept[i + 1 :] for i in range(first, len(kept))), key=gain)
        return torch.tensor([gain(kept), *gains[::-1]], dtype=torch.float64)
