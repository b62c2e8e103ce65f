"""An emulator without each quarter of its nodes in turn."""

import math
from typing import NamedTuple

import torch

from ..rbf.nodes import nearest
from ..tensors import seeded
from .emulator import Emulator

_FOLDS = 4


class Folds(NamedTuple):
    """Smooth alternatives to an emulator, which err as it does, between the nodes and beyond them."""

    members: list[Emulator]
    """The first makes every choice afresh, without the nodes that it lacks. The others keep the emulator's."""
    kept: Emulator
    """The first's nodes, with the emulator's choices."""
    leverage: float
    """Over 1 if the nodes are too few to spare a whole quarter."""

    @classmethod
    def of(cls, emulator: Emulator) -> "Folds":
        """The same ones every time."""
        x, pool = emulator.space(emulator.points.take(emulator.good)), emulator.space(emulator.pool)
        terms = math.comb(x.shape[1] + emulator.setting.degree, x.shape[1])
        spare = min(math.ceil(len(x) / _FOLDS), len(x.unique(dim=0)) - terms - 1)
        if torch.equal(x[nearest(pool, x)], pool):  # every value of a discrete prior is a node
            return cls([emulator] * _FOLDS, emulator, 1.0)
        with seeded(0):
            rank = torch.randperm(len(x))
        masks = [(rank % _FOLDS == fold) & (rank < _FOLDS * max(spare, 1)) for fold in range(_FOLDS)]
        members = [emulator.without(mask, afresh=False) for mask in masks]
        first = emulator.without(masks[0], afresh=len(x) - spare >= emulator.least_size)
        return cls([first, *members[1:]], members[0], math.sqrt(max(len(x) // _FOLDS / max(spare, 1), 1)))
