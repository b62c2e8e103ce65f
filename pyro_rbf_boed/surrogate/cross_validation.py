"""Four-fold cross-validation of an RBF emulator: refits without some of its simulations, to estimate its error."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.isolation import seeded
from ..rbf.nodes import nearest
from .active_learning import ActiveLearner
from .emulator.emulator import Emulator
from .emulator.training import train

FOLDS = 4


class Folds(NamedTuple):
    """An emulator refitted without each quarter of its nodes in turn. The spread of the folds shows its error."""

    members: list[Emulator]
    """One emulator for each fold. The first repeats model selection, and the others keep the hyperparameters."""
    kept: Emulator
    """The first fold without model selection. Its error beside ``members[0]``'s shows how far selection overfits."""
    leverage: float
    """A factor on the folds' differences, which is over 1 if the nodes are too few to spare a whole quarter."""
    unexplained: float
    """``Emulator.unexplained``, times the prior probability of the emulator's model."""

    @classmethod
    def of(cls, learner: ActiveLearner, quick: bool = False) -> "Folds":
        """Split the ``learner``'s nodes, the same way every time. ``quick`` makes two folds and no model selection."""
        emulator, domain = learner.emulator, learner.domain
        x, pool = domain.space(emulator.nodes.succeeded[0]), domain.space(learner.target)
        terms = math.comb(x.shape[1] + emulator.hyperparameters.degree, x.shape[1])
        spare = min(math.ceil(len(x) / FOLDS), len(x.unique(dim=0)) - terms - 1)
        if torch.equal(x[nearest(pool, x)], pool):  # every value of a discrete prior is a node
            return cls([emulator] * FOLDS, emulator, 1.0, 0.0)
        with seeded(0):
            rank = torch.randperm(len(x))
        masks = [(rank % FOLDS == fold) & (rank < FOLDS * max(spare, 1)) for fold in range(FOLDS)]
        kept, *others = (_without(emulator, mask) for mask in masks[: 2 if quick else None])
        first = train(domain, kept.nodes, learner.target) if not quick and len(x) - spare >= domain.least_size else kept
        leverage = math.sqrt(max(len(x) // FOLDS / max(spare, 1), 1))
        return cls([first, *others], kept, leverage, domain.rival.probability * emulator.unexplained)


def _without(emulator: Emulator, dropped: Tensor) -> Emulator:
    hyperparameters = emulator.hyperparameters._replace(
        beyond=[x for x, gone in zip(emulator.hyperparameters.beyond, dropped) if not gone]
    )
    return Emulator(emulator.domain, emulator.nodes.without(dropped), hyperparameters, emulator.coefficients)
