"""Stencil weights in one compiled pass, for large batches that need no gradients.

It solves the system of ``basis.system_matrix``, one stencil at a time and within the cache, where the
tensor route writes every matrix to memory several times. Stencils that look flat are left to that route.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .basis import Monomials

_SMALLEST_PIVOT = 1e-7


def can_cache(function: Callable[..., object]) -> bool:
    """Whether Numba has a folder for its compiled code. A read-only install with no home folder has none."""
    try:
        numba.njit(cache=True)(function)
    except RuntimeError:
        return False
    return True


jit = numba.njit(cache=can_cache(can_cache), nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})


@jit
def _assemble(local: NDArray, parents: NDArray, axes: NDArray, order: int, matrix: NDArray) -> None:
    """Fill ``matrix`` with a stencil's saddle-point system, and its right-hand side as the last column.

    ``local`` [P, n + 1] holds the n nodes and then the evaluation point.
    """
    n, size = local.shape[1] - 1, len(matrix)
    matrix[:] = 0.0
    for i in range(n):
        row = matrix[i]
        for x in local:
            for j in range(n + 1):
                row[j] += (x[j] - x[i]) ** 2
        for j in range(n + 1):
            r2 = max(row[j], 1e-100)
            value = np.sqrt(r2) if order % 2 else np.log(r2) / 2
            for _ in range(order // 2):
                value *= r2
            row[j] = value
    matrix[n, : n + 1] = 1.0
    for term in range(1, len(axes)):
        for j in range(n + 1):
            matrix[n + term, j] = matrix[n + parents[term], j] * local[axes[term], j]
    for i in range(size):
        matrix[i, size], matrix[i, n] = matrix[i, n], 0.0
    for i in range(n):
        for j in range(n, size):
            matrix[i, j] = matrix[j, i]


@jit
def _eliminate(matrix: NDArray) -> bool:
    """Gaussian elimination with row pivoting. The solution replaces the last column."""
    size = len(matrix)
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        if not abs(matrix[best, k]) > _SMALLEST_PIVOT:
            return False
        scale = 1 / matrix[best, k]
        for j in range(k, size + 1):
            matrix[best, j], matrix[k, j] = matrix[k, j], matrix[best, j] * scale
        pivot = matrix[k, k + 1 :]
        for i in range(k + 1, size):
            factor, row = matrix[i, k], matrix[i, k + 1 :]
            for j in range(len(row)):
                row[j] -= factor * pivot[j]
    for k in range(size - 1, 0, -1):
        for i in range(k):
            matrix[i, size] -= matrix[i, k] * matrix[k, size]
    return True


@jit
def _solve(
    nodes: NDArray, parents: NDArray, axes: NDArray, order: int, x: NDArray, index: NDArray, out: NDArray
) -> None:
    n, dimension = index.shape[1], nodes.shape[1]
    local, matrix = np.empty((dimension, n + 1)), np.empty((n + len(axes), n + len(axes) + 1))
    for row in range(len(x)):
        radius = 1e-10
        for axis in range(dimension):
            centre = nodes[index[row, 0], axis]
            for j in range(n):
                local[axis, j] = nodes[index[row, j], axis] - centre
                radius = max(radius, abs(local[axis, j]))
            local[axis, n] = x[row, axis] - centre
        local /= radius
        _assemble(local, parents, axes, order, matrix)
        is_regular = _eliminate(matrix)
        for j in range(n):
            out[row, j] = matrix[j, -1] if is_regular else np.nan


def monomial_recurrence(terms: Monomials) -> tuple[NDArray, NDArray]:
    """Indices ``parents`` and ``axes``, each ``[m]``, such that monomial i > 0 is monomial parents[i] · x[axes[i]]."""
    parents = np.array([0] + [terms.index(term[:-1]) for term in terms[1:]])
    return parents, np.array([0] + [term[-1] for term in terms[1:]])


def stencil_weights(nodes: Tensor, terms: Monomials, order: int, x: Tensor, index: Tensor) -> Tensor:
    """Interpolation weights ``[N, n]`` of ``nodes[index]`` at ``x`` [N, P]; NaN for nearly singular stencils."""
    out, threads = np.empty(index.shape), torch.get_num_threads()
    fixed = np.ascontiguousarray(nodes.detach().numpy()), *monomial_recurrence(terms), order
    parts = (np.array_split(np.ascontiguousarray(a), threads) for a in (x.detach().numpy(), index.numpy(), out))
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda *part: _solve(*fixed, *part), *parts))
    return torch.from_numpy(out)
