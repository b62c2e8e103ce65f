"""Input warping: learned coordinates in which a function is easier to interpolate."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

from . import basis
from .leave_one_out import LeaveOneOut

BEND = 0.9
"""The most by which a warp's bend changes the slope of an axis. Under 1, it is invertible."""

_MAX_SCORES = 32

_thread_pools = cache(ThreadpoolController)


def identity_warp(dimension: int) -> Tensor:
    """Coefficients ``[P + 1, P]`` of the identity warp."""
    return torch.zeros(dimension + 1, dimension, dtype=torch.float64)


def warp(x: Tensor, coefficients: Tensor) -> Tensor:
    """Apply an invertible input warp to standardised points ``x`` [..., P].

    Each axis becomes x + 0.9·tanh(b)·(√(1 + x²) − 1), and a triangular map then scales and shears the axes. Row 0 of
    ``coefficients`` [P + 1, P] is b. The rest holds the log scales on its diagonal and the shears below it.
    """
    bend, linear = coefficients[0].to(x), coefficients[1:].to(x)
    bent = x + BEND * bend.tanh() * ((1 + x * x).sqrt() - 1)
    return (bent * linear.diagonal().exp()) @ (linear.tril(-1) + torch.eye(len(linear)).to(x))


def unwarp(z: Tensor, coefficients: Tensor) -> Tensor:
    """The points x ``[N, P]`` for which ``warp(x, coefficients)`` is ``z`` [N, P]."""
    bend, linear = BEND * coefficients[0].to(z).tanh(), coefficients[1:].to(z)
    unsheared = torch.linalg.solve_triangular(linear, z, upper=False, left=False, unitriangular=True)
    v = unsheared / linear.diagonal().exp() + bend  # which is x + bend·√(1 + x²)
    return (v - bend * (v * v + 1 - bend * bend).sqrt()) / (1 - bend * bend)


def learn_warp(nodes: Tensor, values: Tensor, cost: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """Warp coefficients ``[P + 1, P]`` that minimise the cubic spline's leave-one-out error, from ``start``.

    ``cost`` maps the leave-one-out predictions of ``values`` [B, F] at ``nodes`` [B, P] to a scalar error. The warp
    shrinks the directions in which the values barely vary, and aligns a ridge with an axis.
    """

    def loss(coefficients: Tensor) -> Tensor:
        # The penalty keeps a few nodes from being explained by an extreme warp.
        return (cost(predict(warp(nodes, coefficients))) + 1e-9).log() + 0.02 * coefficients.square().log1p().sum()

    def value_and_gradient(flat: NDArray) -> tuple[float, NDArray]:
        with torch.enable_grad():
            value = loss(coefficients := start.new_tensor(flat).view_as(start).requires_grad_())
        if not value.isfinite():
            return math.inf, flat
        return value.item(), torch.autograd.grad(value, coefficients)[0].flatten().cpu().numpy()

    with single_threaded():
        predict = LeaveOneOut(nodes, values)
        first = min((start, *whitening_warps(nodes, values)), key=lambda c: float(loss(c).nan_to_num(torch.inf)))
        return start.new_tensor(minimise(value_and_gradient, first.flatten().cpu().numpy(), 15)).view_as(start)


def single_threaded() -> AbstractContextManager[object]:
    """Limit BLAS to one thread, since its idle threads would spin in torch's way."""
    return _thread_pools().limit(limits=1, user_api="blas")


def minimise(loss: Callable[[NDArray], tuple[float, NDArray]], start: NDArray, num_steps: int) -> NDArray:
    """Minimise ``loss``, which gives a value and a gradient, by at most ``num_steps`` of L-BFGS from ``start``.

    Returns the best point seen. Points where the value is not finite are rejected.
    """
    best, lowest = start, math.inf

    def guarded(point: NDArray) -> tuple[float, NDArray]:
        nonlocal best, lowest
        value, gradient = loss(point)
        if not math.isfinite(value):
            return 1e3, 0 * point
        if value < lowest:
            best, lowest = point.copy(), value
        return value, np.where(np.isfinite(gradient), gradient, 0.0)

    # SciPy's, since the first use of torch.optim spends seconds on imports.
    limits = {"maxiter": num_steps, "maxfun": num_steps * 5 // 4, "ftol": 1e-5, "maxcor": 30}
    minimize(guarded, start, jac=True, method="L-BFGS-B", options=limits)
    return best


def _principal_scores(values: Tensor) -> Tensor:
    """``values`` [B, F] in at most 32 of their leading principal directions, by one step of subspace iteration."""
    if min(values.shape) <= _MAX_SCORES:
        return values
    centred = values - values.mean(0)
    sketch = centred[torch.linspace(0, len(values) - 1, _MAX_SCORES).long()]
    return centred @ torch.linalg.qr(centred.T @ (centred @ sketch.T))[0]


def whitening_warps(nodes: Tensor, values: Tensor) -> Iterator[Tensor]:
    """Yield linear warps that whiten the interpolant's gradients, as in active subspaces (Constantine, 2015).

    Each warp gives a better interpolant, and so better gradients for the next.
    """
    coefficients, eye = identity_warp(nodes.shape[1]).to(nodes), torch.eye(nodes.shape[1]).to(nodes)
    terms = basis.independent_monomials(nodes, 1)
    scores = _principal_scores(values)
    for _ in range(4):
        x = warp(nodes, coefficients)
        inverse = torch.linalg.inv_ex(basis.system_matrix(x, terms, 3))[0][:, : len(x)]
        moved = warp(nodes + 1e-4 * eye[:, None], coefficients)
        slopes = ((basis.basis_at(moved, x, terms, 3) @ (inverse @ scores)) - scores).flatten(1)
        metric = slopes @ slopes.T
        factor, failed = torch.linalg.cholesky_ex(metric / metric.trace() + 1e-3 * eye)
        if failed:
            return
        stretch = factor.diagonal().log()
        linear = (factor / factor.diagonal()[:, None]).tril(-1) + torch.diag(stretch - stretch.mean())
        coefficients = torch.cat([coefficients[:1], linear])
        yield coefficients
