"""The nearest point that meets linear constraints and has discrete coordinates, by mixed-integer linear programming."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, LinearConstraint, milp


def nearest_feasible(
    point: NDArray,
    low: NDArray,
    high: NDArray,
    *,
    matrix: NDArray,
    limit: NDArray,
    is_integer: NDArray,
    choices: Mapping[int, NDArray],
) -> NDArray | None:
    """The x ``[D]`` nearest to ``point`` with ``low`` ≤ x ≤ ``high`` and ``matrix`` @ x ≤ ``limit``; None if none is.

    The distance is the L1 norm, with each coordinate in units of its range. The coordinates that ``is_integer`` [D]
    marks are whole numbers, and ``choices`` has the values that some others may take, by their index.
    """
    size, is_free = len(point), low < high
    held = matrix * low * ~is_free  # the solver's tolerance is absolute, so each constraint is scaled to about 1
    norms = np.abs(matrix * is_free).max(1, initial=0)
    norms = np.where(norms > 0, norms, np.abs(held).sum(1) + np.abs(limit) + 1e-300)
    matrix, limit = matrix * is_free, limit - held.sum(1)
    # The unknowns are x, its distances, and an indicator for each value of each choice.
    count = 2 * size + sum(map(len, choices.values()))
    x, gap, start = np.eye(size, count), np.eye(size, count, size), 2 * size
    rules = [LinearConstraint(gap + sign * x, sign * point * is_free) for sign in (1, -1)]
    rules.append(LinearConstraint(matrix / norms[:, None] @ x, ub=limit / norms))
    for index, values in choices.items():
        flags, start = np.eye(len(values), count, start), start + len(values)
        rules.append(LinearConstraint([flags.sum(0), values @ flags - x[index]], [1, 0], [1, 0]))
    whole = np.r_[is_integer, np.zeros(size), np.ones(count - 2 * size)]
    box = Bounds(low * is_free @ x, np.r_[high * is_free, np.full(count - size, np.inf)])
    found = milp(is_free / np.maximum(high - low, 1e-300) @ gap, integrality=whole, bounds=box, constraints=rules)
    return np.where(is_free, found.x[:size], low) if found.success else None
