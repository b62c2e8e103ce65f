"""Collocation grids for the fields, and the tolerances that go with them."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._utils.tensors import check_choice
from ..physics.equations import DRYNESS, IMPULSE, SCALARS, STRESS

GASES = ("thermal", "thermal_medium", "polytropic")


@dataclass(frozen=True)
class Accuracy:
    """The solver's resolution: interior collocation nodes in the gas and the medium, and local error tolerance.

    Wherever an ``Accuracy`` is accepted, ``"default"`` and ``"high"`` name the two presets.
    """

    gas_nodes: int
    medium_nodes: int
    tolerance: float
    clustering: float = 1.545
    """The gas nodes are y = sin(a·z)/sin(a), which crowd toward the wall as a nears π/2."""


ACCURACIES = {"default": Accuracy(21, 20, 3e-4), "high": Accuracy(45, 32, 2e-6)}

# The fields act on the wall only through averages, so they need less care than the wall itself.
_FIELD_SLACK = 30.0
# In units of √Foh: the finest scale of the medium's layer (at collapse) and its reach.
_MEDIUM_INNER, _MEDIUM_OUTER = 1e-4, 30.0


class Grid(NamedTuple):
    """A collocation grid of ``n`` interior nodes, with its first- and second-order differentiation matrices.

    Column 0 of each operator, and row 0 of ``slope``, belong to the wall.
    """

    nodes: NDArray  # [n + 1]
    slope: NDArray  # [n + 1, n + 1]
    curvature: NDArray  # [n + 1, n + 1]


class Discretisation(NamedTuple):
    """The grids, and the error allowed in each of the state's entries: ``atol + rtol·|y|``."""

    gas: Grid
    medium: Grid
    atol: NDArray
    rtol: NDArray

    @property
    def sizes(self) -> tuple[int, int]:
        """Interior nodes in the gas and in the medium."""
        return len(self.gas.nodes) - 1, len(self.medium.nodes) - 1


def _chebyshev(count: int) -> tuple[NDArray, NDArray]:
    """Lobatto points from 1 down to −1, and their differentiation matrix."""
    z = np.cos(np.pi * np.arange(count) / (count - 1))
    weights = (-1.0) ** np.arange(count)
    weights[[0, -1]] /= 2
    slope = weights / weights[:, None] / (z[:, None] - z + np.eye(count))
    return z, slope - np.diag(slope.sum(1))


def gas_grid(interior: int, clustering: float) -> Grid:
    """Mapped Chebyshev grid in the bubble: d/dy and the spherical Laplacian of even functions of y in (0, 1]."""
    half = interior + 1
    z, slope = _chebyshev(2 * half)
    y = np.sin(clustering * z) / np.sin(clustering)
    slope = slope * (np.sin(clustering) / (clustering * np.cos(clustering * z)))[:, None]
    laplacian = slope @ slope + 2 / y[:, None] * slope
    folded = (matrix[:half, :half] + matrix[:half, : half - 1 : -1] for matrix in (slope, laplacian))
    return Grid(y[:half].copy(), *folded)


def medium_grid(interior: int) -> Grid:
    """Logarithmically mapped Chebyshev grid in the medium: d/dx and d²/dx² of functions that vanish far away."""
    z, slope = _chebyshev(interior + 2)
    reach = np.log1p(_MEDIUM_OUTER / _MEDIUM_INNER) / 2
    x = _MEDIUM_INNER * np.expm1(reach * (1 - z))
    slope = slope / (-reach * (x + _MEDIUM_INNER))[:, None]
    return Grid(x[:-1].copy(), slope[:-1, :-1].copy(), (slope @ slope)[:-1, :-1].copy())


@cache
def discretise(gas: str, accuracy: str | Accuracy) -> Discretisation:
    """Build the grids and the error tolerances of a gas model at an accuracy."""
    check_choice("gas", gas, GASES)
    if not isinstance(accuracy, Accuracy):
        check_choice("accuracy", accuracy, ACCURACIES)
        accuracy = ACCURACIES[accuracy]
    n = 0 if gas == "polytropic" else accuracy.gas_nodes
    m = accuracy.medium_nodes if gas == "thermal_medium" else 0
    atol = np.ones(SCALARS + 2 * n + m)
    atol[SCALARS:] = _FIELD_SLACK * np.sqrt(max(2 * n + m, 1))
    atol[[STRESS, DRYNESS]] = _FIELD_SLACK
    rtol = atol.copy()
    rtol[:SCALARS] *= np.isin(np.arange(SCALARS), [IMPULSE, STRESS])  # the others are logarithms or time
    tolerance = accuracy.tolerance
    return Discretisation(gas_grid(n, accuracy.clustering), medium_grid(m), atol * tolerance, rtol * tolerance)
