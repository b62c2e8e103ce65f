"""Use the nodes that an earlier release chose and stored, where this one would choose others."""

from collections.abc import Sequence

from ..rbf.nodes import nearest
from ..runs.runner import Runner
from .emulator import Emulator
from .space import Points


def paid_for(
    fits: Sequence[Emulator], planned: Sequence[tuple[Emulator, Points]], runner: Runner
) -> list[tuple[Emulator, Points]]:
    """The rest of a finished run of the same budget, if the store has one and lacks some ``planned`` nodes.

    Any other store leaves the choice of nodes, and so the result, as it would be without one.
    """
    if runner.store is None or all(runner.has(fit.job(points)) for fit, points in planned):
        return []
    stored = [runner.stored(fit.job(fit.pool)) for fit in fits]
    if sum(int(rows.sum()) for rows in stored) != fits[0].options.budget:
        return []
    rest = []
    for fit, rows in zip(fits, stored):
        if rows.sum() < fit.least_size:
            return []
        if fit.size:
            rows[nearest(fit.space(fit.points), fit.space(fit.pool))] = False
        rest.append((fit, fit.pool.take(rows)))
    return rest if sum(fit.size + points.size for fit, points in rest) == fits[0].options.budget else []
