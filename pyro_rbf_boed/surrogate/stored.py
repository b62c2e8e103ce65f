"""Use the nodes that an earlier release chose and stored, where this one would choose others."""

from collections.abc import Sequence

from ..rbf.nodes import nearest
from ..simulation.runner import Runner
from .active_learning import ActiveLearner, Fit, cost
from .emulator.coordinates import Points
from .repeats import MOST_REPEATS


def stored_nodes(
    fit: Fit, planned: Sequence[tuple[ActiveLearner, Points]], runner: Runner
) -> list[tuple[ActiveLearner, Points]]:
    """The remaining nodes of a finished run in the store, to be used in place of the ``planned`` ones.

    The list is empty unless the store holds a whole run of the same budget, and lacks some planned nodes. Any other
    store leaves the choice of nodes, and so the result, as it would be without one.
    """
    if runner.store is None or all(runner.has(learner.domain.job(points)) for learner, points in planned):
        return []
    stored, budget = [runner.stored(x.domain.job(x.domain.pool)) for x in fit], fit[0].domain.options.budget
    # Up to a few runs were repeats. A regression's own nodes are the pool's first rows, and a spline's are spread.
    was_spread = all(x.domain.has_many_parameters and not rows[: rows.sum()].all() for x, rows in zip(fit, stored))
    least = budget - MOST_REPEATS * len(fit) * was_spread
    if not least <= sum(int(rows.sum()) for rows in stored) <= budget:
        return []
    rest = []
    for learner, rows in zip(fit, stored):
        domain = learner.domain
        if rows.sum() < domain.least_size:
            return []
        if learner.nodes.cost:
            rows[nearest(domain.space(learner.nodes.points), domain.space(domain.pool))] = False
        rest.append((learner, domain.pool.take(rows)))
    return rest if least <= cost(fit) + sum(points.size for _, points in rest) <= budget else []
