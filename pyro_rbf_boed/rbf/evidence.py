"""Warp estimation by restricted maximum likelihood (REML), with the cubic spline read as a Gaussian process.

The likelihood overfits far less than the leave-one-out error does, which matters with few nodes in many dimensions.
"""

import math

import torch
from torch import Tensor

from . import basis
from .warp import minimise, warp

_MAX_DIRECTIONS = 24
_MAX_INDEPENDENT = 3


def likeliest_warp(nodes: Tensor, values: Tensor, start: Tensor) -> Tensor:
    """Warp coefficients ``[P + 1, P]`` that maximise the restricted likelihood times a weak prior, from ``start``.

    Each principal direction k of the detrended values has its own variance, which is profiled out. That leaves
    (B − P − 1)/2·Σₖ wₖ log(yₖᵀK⁻¹yₖ) + ½ log|K| to minimise, where K is the cubic kernel on the contrasts and the
    weights wₖ grow with the singular values. ``nodes`` are ``[B, P]``, and ``values`` are ``[B, F]`` in noise units.
    """
    count, dof = len(nodes), len(nodes) - nodes.shape[1] - 1
    sizes, directions = curved_directions(nodes, values)
    if sizes[0] <= 1e-9 * values.norm():  # they are linear already
        return start
    kept = (sizes > 1e-6 * sizes[0]).nonzero()[:_MAX_DIRECTIONS, 0]
    values, weights = values @ directions[kept].T / sizes[kept], torch.nn.functional.normalize(sizes[kept] ** 0.3, 1, 0)
    independent = min(1 / float(weights.square().sum()), _MAX_INDEPENDENT)

    def loss(coefficients: Tensor) -> Tensor:
        x = warp(nodes, coefficients)
        trend = _linear_basis(x)
        kernel = _detrend(trend, _detrend(trend, basis.spline(basis.squared_distances(x, x), 3)).T)
        covariance = kernel / kernel.diagonal().mean() + trend @ trend.T + 1e-10 * torch.eye(count).to(x)
        factor, failed = torch.linalg.cholesky_ex(covariance)
        squares = torch.linalg.solve_triangular(factor, _detrend(trend, values), upper=False).square().sum(0)
        negative_log_likelihood = dof / 2 * (squares + 1e-20).log() @ weights + factor.diagonal().log().sum()
        bend, linear = coefficients[0], coefficients[1:]
        prior = ((bend / 0.3).square() + (linear.diagonal() / 1.5).square()).sum() / 2
        prior = prior + (linear.tril(-1) / 0.4).square().log1p().sum()
        return (independent * negative_log_likelihood + prior) / count + (math.inf if failed else 0)

    return minimise(loss, nodes, values * weights, start, 40)


def curved_directions(nodes: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Singular values ``[K]`` and principal directions ``[K, F]`` of ``values`` [B, F] less their linear trend."""
    return torch.linalg.svd(_detrend(_linear_basis(nodes), values), full_matrices=False)[1:]


def _linear_basis(x: Tensor) -> Tensor:
    """An orthonormal basis of the linear functions at nodes ``[B, P]``."""
    return torch.linalg.qr(torch.nn.functional.pad(x, (1, 0), value=1.0))[0]


def _detrend(trend: Tensor, values: Tensor) -> Tensor:
    return values - trend @ (trend.T @ values)
