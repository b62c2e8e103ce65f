"""The next design, or a batch of them."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._utils.tensors import Numbers, as_float64
from ..errors import SimulationError
from ..inference.particles import ParticlePosterior
from ..optim.evolution import zoom
from ..simulation.failures import MAX_FAILED_SHARE
from ..space.design_space import DesignSpace
from .one_step import Gain

Cost: TypeAlias = Callable[[Tensor], Numbers]
"""From one design to a positive number."""

_SEEDS = 16


class Chosen(NamedTuple):
    """A batch, and what it should teach."""

    designs: Tensor  # [q, D]
    gain: float  # in nats, of them all together
    runners_up: Tensor  # [k, D]


class Chooser:
    """Maximises the gain under a ``belief``, or the gain for each unit of ``cost``."""

    def __init__(self, belief: ParticlePosterior, space: DesignSpace, cost: Cost | None) -> None:
        self.belief, self.space, self.cost = belief, space, cost

    def choose(self, count: int, effort: float = 1.0) -> Chosen:
        """Each of ``count`` designs given those before it; and then, with full ``effort``, given all the others."""
        data, size = self.belief.data, len(self.space.names)
        told = torch.empty(0, size).double() if data is None else data.designs.double().reshape(-1, size)
        chosen, finalists = told[:0], []
        for index in [*range(count), *range(count - 1 if effort >= 1 else 0)]:
            others = torch.cat([chosen[:index], chosen[index + 1 :]])
            seeds = torch.cat([told[-_SEEDS:], chosen])
            designs, values = zoom(self.space, partial(self._score, pending=others), seeds, effort)
            if values[0].isnan():
                raise SimulationError(
                    f"Over {MAX_FAILED_SHARE:.0%} of the posterior fails to simulate at every design tried. "
                    "Narrow the prior or mend the simulator."
                )
            chosen = torch.cat([chosen[:index], designs[:1], chosen[index + 1 :]])
            finalists.append(designs[values.isfinite()])
        return Chosen(chosen, float(values[0] * self._price(designs[:1], others)), torch.cat(finalists))

    def _score(self, designs: Tensor, draws: int, pending: Tensor) -> Tensor:
        shaped = self.belief.subject.shaped
        return Gain(self.belief, draws, shaped(pending))(shaped(designs)) / self._price(designs, pending)

    def _price(self, designs: Tensor, pending: Tensor) -> Tensor:
        if self.cost is None:
            return torch.ones(len(designs), dtype=torch.float64)
        prices = []
        for design in torch.cat([designs, pending]):
            price = as_float64(self.cost(self.space.restore(design)))
            if price.numel() != 1 or not 0 < price < math.inf:
                raise ValueError(f"cost must give one positive number, but gave {price.tolist()} at {design.tolist()}.")
            prices.append(float(price))
        return as_float64(prices[: len(designs)]) + sum(prices[len(designs) :])
