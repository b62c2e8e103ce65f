"""Learn a warp from how probable it makes the values, with the cubic spline read as a Gaussian process.

This has far less room to overfit than the leave-one-out error has, which matters with few nodes in many dimensions.
"""

import math

import torch
from torch import Tensor

from . import basis
from .warp import minimise, warp

_MOST_DIRECTIONS = 24
_MOST_INDEPENDENT = 3


def likeliest_warp(nodes: Tensor, values: Tensor, start: Tensor) -> Tensor:
    """The coefficients of highest restricted likelihood, for ``values`` [B, F] in units of their noise.

    The values' principal directions each have a scale of their own, and the larger ones count for more.
    """
    count, freedom = len(nodes), len(nodes) - nodes.shape[1] - 1
    sizes, directions = curved_directions(nodes, values)
    if sizes[0] <= 1e-9 * values.norm():  # they are linear already
        return start
    kept = (sizes > 1e-6 * sizes[0]).nonzero()[:_MOST_DIRECTIONS, 0]
    values, weights = values @ directions[kept].T / sizes[kept], torch.nn.functional.normalize(sizes[kept] ** 0.3, 1, 0)
    independent = min(1 / float(weights.square().sum()), _MOST_INDEPENDENT)

    def loss(coefficients: Tensor) -> Tensor:
        x = warp(nodes, coefficients)
        planes = _planes(x)
        kernel = _curved(planes, _curved(planes, basis.spline(basis.squared_distances(x, x), 3)).T)
        covariance = kernel / kernel.diagonal().mean() + planes @ planes.T + 1e-10 * torch.eye(count).to(x)
        factor, failed = torch.linalg.cholesky_ex(covariance)
        squares = torch.linalg.solve_triangular(factor, _curved(planes, values), upper=False).square().sum(0)
        surprise = freedom / 2 * (squares + 1e-20).log() @ weights + factor.diagonal().log().sum()
        bend, linear = coefficients[0], coefficients[1:]
        prior = ((bend / 0.3).square() + (linear.diagonal() / 1.5).square()).sum() / 2
        prior = prior + (linear.tril(-1) / 0.4).square().log1p().sum()
        return (independent * surprise + prior) / count + (math.inf if failed else 0)

    return minimise(loss, nodes, values * weights, start, 40)


def curved_directions(nodes: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The sizes [K] and principal directions [K, F] of what a plane through ``values`` [B, F] leaves over."""
    return torch.linalg.svd(_curved(_planes(nodes), values), full_matrices=False)[1:]


def _planes(x: Tensor) -> Tensor:
    """An orthonormal basis of the linear functions at nodes ``[B, P]``."""
    return torch.linalg.qr(torch.nn.functional.pad(x, (1, 0), value=1.0))[0]


def _curved(planes: Tensor, values: Tensor) -> Tensor:
    return values - planes @ (planes.T @ values)
