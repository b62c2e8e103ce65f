"""Active learning of one model's emulator: where to simulate next, and refitting to the results."""

import math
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
    """Holds one rival model's latest emulator, and chooses its next nodes.

    Attributes:
        target: draws of the parameters and the design, from the distribution on which the emulator has to be accurate.
        weight: how much this model matters beside its rivals, when they share a budget.
    """

    def __init__(self, domain: Domain, emulator: Emulator | None = None) -> None:
        self.domain, self.target, self.weight = domain, domain.pool, domain.rival.probability
        self._emulator = emulator
        self._errors: Tensor | None = None
        self.capacity: int | None = None
        """The largest number of nodes to interpolate, or None for no limit. Those farthest from ``target`` go first."""
        self.tolerated_error = 0.0
        """The RMS of ``errors`` under which new nodes keep the emulator's hyperparameters."""

    @property
    def emulator(self) -> Emulator:
        """The emulator of all the nodes so far. It exists once ``learn`` has been called."""
        assert self._emulator is not None
        return self._emulator

    @property
    def nodes(self) -> TrainingData:
        """The training data: every simulation so far, failed ones included."""
        return self._emulator.nodes if self._emulator else TrainingData(self.target.take(slice(0)), torch.empty(0))

    @property
    def errors(self) -> Tensor:
        """The emulator's estimated error ``[N]`` at each draw of ``target``, in noise units."""
        if self._errors is None:
            self._errors = self.emulator.errors(self.target)
        return self._errors

    def refine(self, target: Points) -> None:
        """Replace ``target``, keeping the nodes and the emulator's coordinates."""
        self.target, self._errors = target, None

    def propose(self, count: int) -> Points:
        """Choose up to ``count`` new nodes among the draws of ``target``.

        They are picked by farthest-point sampling, weighted toward large errors. With ``nodes="random"``, in the
        paper's scheme, and for a regression, they are random draws.
        """
        if not self.domain.spreads:
            rows = torch.arange(count) + self.nodes.cost * (self.target is self.domain.pool)
            return self.target.take(rows[rows < self.target.size])
        if self._emulator is None:
            return self.target.take(spread(self.domain.space(self.target), count, torch.empty(0)))
        priority = (self.errors / self.errors.mean().clamp_min(1e-300) + 0.3) ** 0.2
        candidates, existing = map(self.emulator.coordinates, (self.target, self.nodes.points))
        return self.target.take(spread(candidates, count, existing, priority))

    def learn(self, new: TrainingData) -> None:
        """Refit with the ``new`` nodes added. Model selection may be skipped under the ``tolerated_error``."""
        old, nodes = self._emulator, self._nearest(self.nodes.join(new))
        quick = extend(old, nodes) if old and self._is_tolerated() else None
        self._emulator = quick or train(self.domain, nodes, self.target, old.coefficients if old else None)
        self._errors = None

    def _is_tolerated(self) -> bool:
        limit = self.tolerated_error
        return limit == math.inf or (limit > 0 and bool(self.errors.square().mean().sqrt() < limit))

    def _nearest(self, nodes: TrainingData) -> TrainingData:
        """Keep the ``capacity`` nodes whose parameters are nearest to the target's. The others still count as spent."""
        if self.capacity is None or (surplus := nodes.points.size - self.capacity) <= 0:
            return nodes
        x, target = (self.domain.space(p)[:, : self.domain.space.of_parameters] for p in (nodes.points, self.target))
        centre = target.median(0).values
        spread = (target - centre).abs().quantile(0.8, 0).clamp_min(1e-9)
        rows = (
            torch.cdist(x / spread, target[:1000] / spread).quantile(0.05, 1).argsort()[: self.capacity].sort().values
        )
        return replace(
            nodes,
            points=nodes.points.take(rows),
            results=nodes.results[rows],
            repeats=nodes.repeats + surplus,
            jacobians=None,
        )


Fit: TypeAlias = list[ActiveLearner]
"""A learner for each of the rival models, at one design or across all."""


def cost(fit: Fit) -> int:
    """The number of true simulations behind a ``fit``."""
    return sum(learner.nodes.cost for learner in fit)
