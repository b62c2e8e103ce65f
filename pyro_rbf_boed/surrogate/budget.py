"""Share simulations among rival models, and over rounds."""

import math

from .active_learning import ActiveLearner, Fit
from .emulator.coordinates import Points

_DECAY = 0.7  # the interpolation error falls roughly as nodes to this power


def min_simulations(fit: Fit, budget: int, name: str = "num_simulations") -> int:
    """The fewest simulations with which every rival model of ``fit`` can be cross-validated.

    Raises ``ValueError``, calling the argument ``name``, if that exceeds the ``budget``.
    """
    needed = sum(learner.domain.least_size for learner in fit)
    if budget < needed:
        dimensions = " + ".join(str(learner.domain.space.dimension) for learner in fit)
        raise ValueError(f"{name}={budget} is too few for {dimensions} dimensions; give at least {needed}.")
    return needed


def rounds(fit: Fit) -> list[int]:
    """The cumulative number of simulations after each round of active learning, ending at the budget of ``fit``."""
    options = fit[0].domain.options
    needed, budget = min_simulations(fit, options.budget), options.budget
    if options.tolerance is not None:
        totals = [min(budget, 5 * needed)]
        while totals[-1] < budget:
            totals.append(min(budget, math.ceil(1.4 * totals[-1])))
        return totals
    if not any(learner.domain.spreads for learner in fit):
        return [budget]
    return [total for total in (budget // 2, 3 * budget // 4) if total >= 2 * needed] + [budget]


def plan(fit: Fit, total: int) -> list[tuple[ActiveLearner, Points]]:
    """Propose the nodes that bring ``fit`` up to ``total`` simulations, shared among its rival models by need."""
    sizes = [max(learner.nodes.cost, learner.domain.least_size) for learner in fit]
    if total > sum(sizes):
        needs = list(map(_need, fit)) if len(fit) > 1 else [1.0]
        for _ in range(total - sum(sizes)):
            sizes[max(range(len(fit)), key=lambda i: needs[i] / (sizes[i] + 0.5))] += 1
    counts = (size - learner.nodes.cost for size, learner in zip(sizes, fit))
    return [(learner, learner.propose(count)) for learner, count in zip(fit, counts) if count]


def _need(learner: ActiveLearner) -> float:
    """A rival model's unnormalised share of the budget, from its weight and its error or its dimension."""
    if not learner.domain.options.spreads:
        return learner.weight
    if not learner.nodes.cost:
        return math.sqrt(learner.weight) * learner.domain.space.dimension
    # Minimises the sum of probability × error under the power law.
    error = learner.weight * float(learner.errors.mean() + 1e-12) * learner.nodes.cost**_DECAY
    return error ** (1 / (1 + _DECAY))
