"""Where to simulate one model next."""

from dataclasses import replace
from typing import TypeAlias

import torch
from torch import Tensor

from ..rbf.nodes import spread
from .emulator.coordinates import Points
from .emulator.domain import Domain
from .emulator.emulator import Emulator
from .emulator.training import extend, train
from .emulator.training_data import TrainingData


class ActiveLearner:
    """Holds one model's latest emulator, and the ``target``: draws from where it has to be right."""

    def __init__(self, domain: Domain, emulator: Emulator | None = None) -> None:
        self.domain, self.target, self.weight = domain, domain.pool, domain.rival.probability
        self._emulator = emulator
        self._errors: Tensor | None = None
        self.capacity: int | None = None
        """The most nodes to interpolate."""
        self.keeps_hyperparameters = False
        """Whether new nodes may keep the emulator's choices."""

    @property
    def emulator(self) -> Emulator:
        """There is one as soon as there are nodes."""
        assert self._emulator is not None
        return self._emulator

    @property
    def nodes(self) -> TrainingData:
        """So far."""
        return self._emulator.nodes if self._emulator else TrainingData(self.target.take(slice(0)), torch.empty(0))

    @property
    def errors(self) -> Tensor:
        """The emulator's, at each draw of the target."""
        if self._errors is None:
            self._errors = self.emulator.errors(self.target)
        return self._errors

    def refine(self, target: Points) -> None:
        """Stand for another distribution from now on, keeping the nodes and the coordinates."""
        self.target, self._errors = target, None

    def propose(self, count: int) -> Points:
        """The next nodes: random draws, or the gaps in the target, the worst predicted first."""
        if not self.domain.options.spreads:
            rows = torch.arange(count) + self.nodes.cost * (self.target is self.domain.pool)
            return self.target.take(rows[rows < self.target.size])
        if self._emulator is None:
            return self.target.take(spread(self.domain.space(self.target), count, torch.empty(0)))
        priority = (self.errors / self.errors.mean().clamp_min(1e-300) + 0.3) ** 0.2
        candidates, existing = map(self.emulator.coordinates, (self.target, self.nodes.points))
        return self.target.take(spread(candidates, count, existing, priority))

    def learn(self, new: TrainingData) -> None:
        """Take in ``new`` nodes, and choose the emulator afresh unless it is ``keeps_hyperparameters``."""
        old, nodes = self._emulator, self._nearest(self.nodes.join(new))
        quick = extend(old, nodes) if old and self.keeps_hyperparameters else None
        self._emulator = quick or train(self.domain, nodes, self.target, old.coefficients if old else None)
        self._errors = None

    def _nearest(self, nodes: TrainingData) -> TrainingData:
        """As many as the ``capacity``, whose parameters are nearest to the target's. The others still count."""
        if self.capacity is None or (surplus := nodes.points.size - self.capacity) <= 0:
            return nodes
        x, target = (self.domain.space(p)[:, : self.domain.space.of_parameters] for p in (nodes.points, self.target))
        centre = target.median(0).values
        spread = (target - centre).abs().quantile(0.8, 0).clamp_min(1e-9)
        rows = (
            torch.cdist(x / spread, target[:1000] / spread).quantile(0.05, 1).argsort()[: self.capacity].sort().values
        )
        return replace(
            nodes, points=nodes.points.take(rows), results=nodes.results[rows], repeats=nodes.repeats + surplus
        )


Fit: TypeAlias = list[ActiveLearner]
"""A learner for each of the rival models, at one design or across all."""


def cost(fit: Fit) -> int:
    """True simulations so far."""
    return sum(learner.nodes.cost for learner in fit)
