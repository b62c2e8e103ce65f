"""Choose a campaign's next design, or a batch, by maximising the one-step EIG."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.tensors import as_rows
from ..errors import SimulationError
from ..inference.weighted import WeightedPosterior
from ..optim.criterion import History
from ..optim.evolution import EvolutionStrategy
from ..simulation.failures import MAX_FAILED_SHARE
from ..space.design_space import DesignSpace
from .one_step import NUM_DRAWS, Cost, OneStepEIG

_RECENT, _EARLIER = 6, 12  # how many of the latest and of earlier measured designs a search also starts from
_RUNNERS_UP = 2  # how many of the last search's finalists a resumed search starts from


class Batch(NamedTuple):
    """The q designs to measure next, their joint EIG, and the best designs that their searches found."""

    designs: Tensor  # [q, D]
    gain: float  # their joint EIG, in nats, beyond that of any pending designs
    finalists: Tensor  # [k, D], these and the designs that came close


class Request(NamedTuple):
    """A request for ``size`` designs in ``space`` that maximise the one-step EIG per unit of ``cost``.

    ``pending`` [p, D] are designs whose results are still to come. Only what the new designs add to them counts.
    """

    space: DesignSpace
    cost: Cost | None = None
    size: int = 1
    pending: Tensor | None = None

    def is_single(self, space: DesignSpace, cost: Cost | None) -> bool:
        """Whether the request is for one design, with none pending, in this ``space`` and ``cost`` by identity."""
        return self.space is space and self.cost is cost and self.size == 1 and self.pending is None

    def choose(
        self,
        posterior: WeightedPosterior,
        effort: float = 1.0,
        finalists: Tensor | None = None,
        num_draws: int = NUM_DRAWS,
    ) -> Batch:
        """Maximise the one-step EIG under ``posterior``, by sequential greedy choice.

        With full ``effort``, one pass of coordinate exchange follows: each design is chosen again given all the others.
        ``finalists`` [k, D] are those of an earlier search of the same space, on a posterior that has changed little.
        """
        space, data, optimizer = self.space.listed, posterior.data, EvolutionStrategy(effort)
        measured = space.no_designs if data is None else _some_measured(data.designs)
        pending, chosen, found = space.no_designs if self.pending is None else self.pending, space.no_designs, []
        for index in [*range(self.size), *range(self.size - 1 if effort >= 1 else 0)]:
            others = torch.cat([chosen[:index], chosen[index + 1 :]])
            criterion = OneStepEIG(posterior, space, self.cost, others, pending, finalists is not None, num_draws)
            history = _search(criterion, optimizer, torch.cat([measured, chosen]), finalists)
            if not history.has_value:
                raise SimulationError(
                    f"Over {MAX_FAILED_SHARE:.0%} of the posterior fails to simulate at every design tried. "
                    "Narrow the prior or mend the simulator."
                )
            chosen = torch.cat([chosen[:index], history.designs[:1], chosen[index + 1 :]])
            found.append(history.designs[history.value.isfinite()])
        return Batch(chosen, max(float(history.value[0] * criterion.costs(history.designs[:1])), 0.0), torch.cat(found))


def _some_measured(designs: Tensor) -> Tensor:
    """Starts ``[n, D]`` for a search: the latest measured ``designs`` and a random few of the later half, once each.

    The best design returns to each of a few peaks in turn, but may stay on one for dozens of steps.
    """
    count = len(designs)
    rows = [*range(count - 1, max(count - _RECENT, 0) - 1, -1), *torch.randint(count // 2, count, (_EARLIER,)).tolist()]
    return torch.tensor(list(dict.fromkeys(map(tuple, as_rows(designs[rows]).tolist()))), dtype=torch.float64)


def _search(criterion: OneStepEIG, optimizer: EvolutionStrategy, start: Tensor, finalists: Tensor | None) -> History:
    """Maximise ``criterion``, from the designs ``start`` [n, D] and any ``finalists`` [k, D] of an earlier search.

    A search resumed from the finalists is accepted if one quick estimator scored all of it. Otherwise the whole space
    is searched: again and again at full effort, until the estimator does not change during a search.
    """
    if finalists is not None:
        history = optimizer.resume(criterion, criterion.space, torch.cat([finalists[:_RUNNERS_UP], start]))
        if criterion.num_left[-1] and criterion.num_left[0] == criterion.num_left[-1]:
            return history
    while True:
        first, history = len(criterion.num_left), optimizer(criterion, criterion.space, start)
        # An estimator that has failed may have led the search astray, which matters little in a draft.
        if criterion.num_left[first] == criterion.num_left[-1] or optimizer.effort < 1:
            return history
        start = torch.cat([start, history.designs])
