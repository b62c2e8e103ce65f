"""An emulator without each quarter of its nodes in turn."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.isolation import seeded
from ..rbf.nodes import nearest
from .active_learning import ActiveLearner
from .emulator.emulator import Emulator
from .emulator.training import train

_FOLDS = 4


class Folds(NamedTuple):
    """Smooth alternatives to an emulator, which err as it does, between the nodes and beyond them."""

    members: list[Emulator]
    """The first makes every choice afresh, without the nodes that it lacks. The others keep the emulator's."""
    kept: Emulator
    """The first's nodes, with the emulator's choices."""
    leverage: float
    """Over 1 if the nodes are too few to spare a whole quarter."""
    unexplained: float
    """The emulator's, times its model's probability."""

    @classmethod
    def of(cls, learner: ActiveLearner, quick: bool = False) -> "Folds":
        """The same ones every time. ``quick`` makes only two, which both keep the hyperparameters."""
        emulator, domain = learner.emulator, learner.domain
        x, pool = domain.space(emulator.nodes.succeeded[0]), domain.space(learner.target)
        terms = math.comb(x.shape[1] + emulator.hyperparameters.degree, x.shape[1])
        spare = min(math.ceil(len(x) / _FOLDS), len(x.unique(dim=0)) - terms - 1)
        if torch.equal(x[nearest(pool, x)], pool):  # every value of a discrete prior is a node
            return cls([emulator] * _FOLDS, emulator, 1.0, 0.0)
        with seeded(0):
            rank = torch.randperm(len(x))
        masks = [(rank % _FOLDS == fold) & (rank < _FOLDS * max(spare, 1)) for fold in range(_FOLDS)]
        kept, *others = (_without(emulator, mask) for mask in masks[: 2 if quick else None])
        first = train(domain, kept.nodes, learner.target) if not quick and len(x) - spare >= domain.least_size else kept
        leverage = math.sqrt(max(len(x) // _FOLDS / max(spare, 1), 1))
        return cls([first, *others], kept, leverage, domain.rival.probability * emulator.unexplained)


def _without(emulator: Emulator, dropped: Tensor) -> Emulator:
    hyperparameters = emulator.hyperparameters._replace(
        beyond=[x for x, gone in zip(emulator.hyperparameters.beyond, dropped) if not gone]
    )
    return Emulator(emulator.domain, emulator.nodes.without(dropped), hyperparameters, emulator.coefficients)
