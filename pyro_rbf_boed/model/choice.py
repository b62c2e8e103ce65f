"""Rival models of one experiment, as a single simulator."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import SimulationError
from ..runs.failures import Predictor, Simulator
from ..tensors import Params, as_rows
from .priors import Prior
from .simulators import checked

MODEL = "model"
"""The categorical site that says which model holds."""


class Branch(NamedTuple):
    """One of the rival models. A lone simulator is a single branch with an empty name."""

    name: str
    simulator: Simulator | None
    prior: Prior
    probability: float = 1.0
    noise_parameters: tuple[str, ...] = ()
    """Those in the prior that belong to the noise. The simulator never sees them."""

    def site(self, parameter: str) -> str:
        """What the experiment calls this model's ``parameter``."""
        return f"{self.name}.{parameter}" if self.name else parameter

    def own(self, params: Mapping[str, Tensor]) -> Params:
        """This model's parameters, under its own names for them."""
        return {name: params[self.site(name)] for name in self.prior}

    def simulated(self, params: Mapping[str, Tensor]) -> Params:
        """Of this model's parameters, the simulator's."""
        return {name: x for name, x in params.items() if name not in self.noise_parameters}

    def of_noise(self, params: Mapping[str, Tensor]) -> Params:
        """Of this model's parameters, the noise's."""
        return {name: params[name] for name in self.noise_parameters}

    def run(self, params: Params, design: Tensor) -> Tensor:
        """The true outputs ``[N, ...]`` for this model's parameters ``[N, *event]``; NaN where a run failed."""
        if self.simulator is None:
            raise ValueError("This experiment has no simulator. Give it results with read_results first.")
        return checked(self.simulator)(self.simulated(params), design)


def by_branch(branches: list[Branch], simulators: Sequence[Predictor], params: Params, design: Tensor) -> Tensor:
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


def noise_values(branches: list[Branch], params: Params) -> Params:
    """The noise's parameters ``[N, *event]``, each row's from the branch that it chose."""
    if not branches[0].name or not branches[0].noise_parameters:
        return branches[0].of_noise(params)
    choice, owned = params[MODEL].long(), [branch.own(params) for branch in branches]
    rows = torch.arange(len(choice))
    return {name: torch.stack([own[name] for own in owned])[choice, rows] for name in branches[0].noise_parameters}


class ModelChoice:
    """The simulator of an experiment with several models. Only the chosen model is run."""

    def __init__(self, branches: list[Branch]) -> None:
        self.branches = branches

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        return by_branch(self.branches, [branch.run for branch in self.branches], params, design)
