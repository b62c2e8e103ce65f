"""Choose a campaign's next design, or a batch, by maximising the one-step EIG."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import SimulationError
from ..inference.particles import ParticlePosterior
from ..optim.evolution import EvolutionStrategy
from ..simulation.failures import MAX_FAILED_SHARE
from ..space.design_space import DesignSpace
from .one_step import Cost, OneStepEIG

_RECENT = 16  # measured designs, from which the search also starts


class Batch(NamedTuple):
    """The designs to measure next."""

    designs: Tensor  # [q, D]
    gain: float  # their joint EIG, in nats
    finalists: Tensor  # [k, D], these and the designs that came close


def choose_batch(
    posterior: ParticlePosterior, space: DesignSpace, cost: Cost | None, count: int, effort: float = 1.0
) -> Batch:
    """Maximise the one-step EIG of ``count`` designs for each unit of ``cost``, by sequential greedy choice.

    With full ``effort``, one pass of coordinate exchange follows: each design is chosen again given all the others.
    """
    data, optimizer = posterior.data, EvolutionStrategy(effort)
    measured = space.no_designs if data is None else data.designs.double().reshape(-1, len(space.names))
    chosen, finalists = space.no_designs, []
    for index in [*range(count), *range(count - 1 if effort >= 1 else 0)]:
        criterion = OneStepEIG(posterior, space, cost, pending=torch.cat([chosen[:index], chosen[index + 1 :]]))
        history = optimizer(criterion, space, torch.cat([measured[-_RECENT:], chosen]))
        if not history.has_value:
            raise SimulationError(
                f"Over {MAX_FAILED_SHARE:.0%} of the posterior fails to simulate at every design tried. "
                "Narrow the prior or mend the simulator."
            )
        chosen = torch.cat([chosen[:index], history.designs[:1], chosen[index + 1 :]])
        finalists.append(history.designs[history.value.isfinite()])
    return Batch(chosen, float(history.value[0] * criterion.costs(history.designs[:1])), torch.cat(finalists))
