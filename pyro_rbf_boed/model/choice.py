"""Rival models of one experiment, as a single simulator."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import SimulationError
from ..runs.failures import Simulator
from ..tensors import Params, as_rows
from .priors import Prior

MODEL = "model"
"""The categorical site that says which model holds."""


class Branch(NamedTuple):
    """One of the rival models. A lone simulator is a single branch with an empty name."""

    name: str
    simulator: Any
    prior: Prior
    probability: float = 1.0

    def site(self, parameter: str) -> str:
        """What the experiment calls this model's ``parameter``."""
        return f"{self.name}.{parameter}" if self.name else parameter

    def own(self, params: Mapping[str, Tensor]) -> Params:
        """This model's parameters, under its own names for them."""
        return {name: params[self.site(name)] for name in self.prior}


def by_branch(branches: list[Branch], simulators: list[Simulator], params: Params, design: Tensor) -> Tensor:
    """Run each row through the simulator of the branch that it chose. The outputs are ``[N, T]``."""
    if not branches[0].name:
        return simulators[0](params, design)
    choice, order, parts = params[MODEL].long(), [], []
    if not ((choice >= 0) & (choice < len(branches))).all():
        raise ValueError(f"{MODEL!r} must index the models {[branch.name for branch in branches]}.")
    for index, (branch, simulator) in enumerate(zip(branches, simulators)):
        rows = (choice == index).nonzero()[:, 0]
        if len(rows):
            order.append(rows)
            parts.append(as_rows(simulator({k: x[rows] for k, x in branch.own(params).items()}, design[rows])))
    if len(widths := {part.shape[1] for part in parts}) > 1:
        raise SimulationError(f"The models must give equally many outputs, not {sorted(widths)}.")
    return torch.cat(parts)[torch.cat(order).argsort()]


class ModelChoice:
    """The simulator of an experiment with several models. Only the chosen model is run."""

    def __init__(self, branches: list[Branch]) -> None:
        self.branches = branches

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        return by_branch(self.branches, [branch.simulator for branch in self.branches], params, design)
