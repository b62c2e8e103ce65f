"""Optimisers that need no model of the score: quasi-random search, and multistart local search."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..space.design_space import DesignSpace
from .criterion import Criterion, History, Optimizer


@dataclass(frozen=True)
class RandomSearch:
    """Quasi-random search: scores ``start`` and new Sobol designs, up to ``num_evaluations`` in all.

    In a space of listed candidates, the new designs are drawn from those without replacement.
    """

    num_evaluations: int

    def __call__(self, criterion: Criterion, space: DesignSpace, start: Tensor) -> History:
        fresh = space.sample(self.num_evaluations)
        fresh = fresh[~(fresh[:, None] == start).all(2).any(1)][: max(self.num_evaluations - len(start), 0)]
        return History.of(criterion, torch.cat([start, fresh]))


@dataclass(frozen=True)
class Multistart:
    """Multistart local search: a ``local`` optimiser improves the best ``num_starts`` designs of a ``RandomSearch``.

    Up to ``num_starts`` of its results join the history, which then holds no more than ``num_evaluations`` designs.
    """

    local: Optimizer
    num_evaluations: int
    num_starts: int = 3

    def __call__(self, criterion: Criterion, space: DesignSpace, start: Tensor) -> History:
        history = RandomSearch(max(self.num_evaluations - self.num_starts, 1))(criterion, space, start)
        room = min(self.num_evaluations - len(history.designs), self.num_starts)
        if room <= 0 or not history.has_value:
            return history
        ranked = history.ranked()
        found = self.local(criterion, space, ranked.designs[ranked.value.isfinite()][:room]).ranked().designs
        found = found[~(found[:, None] == history.designs).all(2).any(1)]
        return history.extended(criterion, found[:room])
