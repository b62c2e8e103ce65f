"""The interfaces that let any optimiser maximise any score."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..errors import NotApplicableError
from ..space.design_space import DesignSpace

NO_GRADIENT = "The model has no gradient in the design. Use with_surrogate(across_designs=True)."


class Scores(NamedTuple):
    """A criterion's values at K designs."""

    value: Tensor
    """The scores ``[K]``; NaN for a design that has none, as where too many simulations fail."""
    stderr: Tensor
    """The standard errors ``[K]`` of the scores, which an optimiser may treat as independent noise."""


class Criterion(ABC):
    """A score of designs, to be maximised. The designs of one call share their random numbers."""

    @abstractmethod
    def __call__(self, designs: Tensor, fidelity: float = 1.0) -> Scores:
        """Score flat ``designs`` [K, D]. ``fidelity`` is the share of the usual number of Monte Carlo draws to use.

        An optimiser may ask about a design many times, so a criterion that is slow caches its full-fidelity scores.
        """

    def is_defined(self, design: Tensor) -> bool:
        """A quick test of whether ``design`` [D] has a score. A criterion that cannot tell quickly says True."""
        return True

    def objective(self, design: Tensor) -> Tensor:
        """A scalar estimate of the score, differentiable in ``design`` [D]. Each call may use fresh random numbers.

        Raises:
            NotApplicableError: if the criterion has no gradient in the design.
        """
        raise NotApplicableError(f"{type(self).__name__} has no gradient in the design.")


class CompositeCriterion(Criterion):
    """A criterion that is a cheap, known function of expensive Jacobians, such as the Fisher EIG.

    The score is the mean, over n prior draws, of the ``gains`` of each draw's ``jacobians``.
    """

    @abstractmethod
    def jacobians(self, designs: Tensor) -> Tensor:
        """Jacobians J ``[K, n, C, T]`` of T readings in C parameters, in noise units; NaN where a run failed."""

    @abstractmethod
    def gains(self, jacobians: Tensor) -> Tensor:
        """The gains ``[K, n]`` from ``jacobians`` [K, n, C, T], differentiably."""

    def __call__(self, designs: Tensor, fidelity: float = 1.0) -> Scores:
        values = self.gains(self.jacobians(designs)).nanmean(1)
        return Scores(values, torch.zeros_like(values))


class History(NamedTuple):
    """The n designs that an optimiser has kept, and their scores."""

    designs: Tensor  # [n, D]
    value: Tensor  # [n]
    stderr: Tensor  # [n]

    @classmethod
    def of(cls, criterion: Criterion, designs: Tensor, fidelity: float = 1.0) -> "History":
        """Score ``designs`` [n, D], which may be none."""
        return cls(designs, *(criterion(designs, fidelity) if len(designs) else torch.empty(2, 0).double()))

    @classmethod
    def concatenate(cls, histories: Iterable["History"]) -> "History":
        """The designs of several ``histories`` in order, with the scores that they already have."""
        return cls(*map(torch.cat, zip(*histories)))

    def extended(self, criterion: Criterion, designs: Tensor) -> "History":
        """A copy with ``designs`` [k, D] added. All are scored again, since a criterion may revise its scores."""
        return History.of(criterion, torch.cat([self.designs, designs]))

    @property
    def has_value(self) -> bool:
        """Whether any design has a score."""
        return bool(self.value.isfinite().any())

    @property
    def incumbent(self) -> int:
        """The index of the best design."""
        return int(self.value.nan_to_num(-math.inf).argmax())

    def ranked(self) -> "History":
        """A copy sorted from best to worst, with the designs that have no score last."""
        order = self.value.nan_to_num(-math.inf).sort(descending=True, stable=True).indices
        return History(*(part[order] for part in self))


class Optimizer(Protocol):
    """The interface of an optimiser, which maximises any ``Criterion``. It draws from torch's random stream."""

    def __call__(self, criterion: Criterion, space: DesignSpace, start: Tensor) -> History:
        """Search ``space``, given the designs ``start`` [n, D] that were tried before. There may be none."""
