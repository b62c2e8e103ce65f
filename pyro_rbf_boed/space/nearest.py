"""The nearest point that meets linear constraints, with or without discrete coordinates."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, LinearConstraint, milp, nnls


def nearest_in_cube(point: NDArray, matrix: NDArray, limit: NDArray) -> NDArray | None:
    """The x ``[D]`` in the unit cube with ``matrix`` @ x ≤ ``limit`` that is nearest to ``point``; None if none is.

    This is least distance programming, by non-negative least squares (Lawson and Hanson, 1974).
    """
    eye = np.eye(len(point))
    rows, excess = np.r_[matrix, eye, -eye], np.r_[matrix @ point - limit, point - 1, -point]
    system, target = np.r_[-rows.T, excess[None]], np.r_[np.zeros(len(point)), 1]
    try:
        residual = system @ nnls(system, target, maxiter=30 * len(rows))[0] - target
    except RuntimeError:
        return None
    if residual[-1] > -1e-9:
        return None
    x = point - residual[:-1] / residual[-1]
    return np.where(np.minimum(x, 1 - x) < 1e-14, x.round().clip(0, 1), x)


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

    It is found by mixed-integer linear programming. The distance is the L1 norm, with each coordinate in units of its
    range. The coordinates that ``is_integer`` [D] marks are whole numbers, and ``choices`` has the values that some
    others may take, by their index.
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
