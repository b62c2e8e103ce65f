"""Input warping: learned coordinates in which a function is easier to interpolate."""

import math
from collections.abc import Callable, Iterator
from functools import cache

import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

from . import basis
from .leave_one_out import LeaveOneOut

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
    bent = x + 0.9 * bend.tanh() * ((1 + x * x).sqrt() - 1)
    return (bent * linear.diagonal().exp()) @ (linear.tril(-1) + torch.eye(len(linear)).to(x))


def learn_warp(nodes: Tensor, values: Tensor, cost: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """Warp coefficients ``[P + 1, P]`` that minimise the cubic spline's leave-one-out error, from ``start``.

    ``cost`` maps the leave-one-out predictions of ``values`` [B, F] at ``nodes`` [B, P] to a scalar error. The warp
    shrinks the directions in which the values barely vary, and aligns a ridge with an axis.
    """
    with _thread_pools().limit(limits=1, user_api="blas"):
        predict = LeaveOneOut(nodes, values)

    def loss(coefficients: Tensor) -> Tensor:
        # The penalty keeps a few nodes from being explained by an extreme warp.
        return (cost(predict(warp(nodes, coefficients))) + 1e-9).log() + 0.02 * coefficients.square().log1p().sum()

    return minimise(loss, nodes, values, start, 15)


def minimise(loss: Callable[[Tensor], Tensor], nodes: Tensor, values: Tensor, start: Tensor, num_steps: int) -> Tensor:
    """Minimise ``loss`` over warp coefficients by at most ``num_steps`` of L-BFGS, and return the best ones seen.

    The search begins at ``start``, or at a linear warp that whitens the gradients of ``values`` if its loss is lower.
    """
    best, lowest = start, math.inf

    def value_and_gradient(flat: NDArray) -> tuple[float, NDArray]:
        nonlocal best, lowest
        with torch.enable_grad():
            value = loss(coefficients := start.new_tensor(flat).view_as(start).requires_grad_())
        if not value.isfinite():
            return 1e3, 0 * flat
        if value < lowest:
            best, lowest = coefficients.detach(), value.item()
        return value.item(), torch.autograd.grad(value, coefficients)[0].nan_to_num(0, 0, 0).flatten().cpu().numpy()

    # SciPy's, since the first use of torch.optim spends seconds on imports.
    limits = {"maxiter": num_steps, "maxfun": num_steps * 5 // 4, "ftol": 1e-5, "maxcor": 30}
    with _thread_pools().limit(limits=1, user_api="blas"):  # or its idle threads would spin in torch's way
        best = min((start, *_whitening_warps(nodes, values)), key=lambda c: float(loss(c).nan_to_num(torch.inf)))
        minimize(value_and_gradient, best.flatten().cpu().numpy(), jac=True, method="L-BFGS-B", options=limits)
    return best


def _principal_scores(values: Tensor) -> Tensor:
    """``values`` [B, F] in at most 32 of their leading principal directions, by one step of subspace iteration."""
    if min(values.shape) <= _MAX_SCORES:
        return values
    centred = values - values.mean(0)
    sketch = centred[torch.linspace(0, len(values) - 1, _MAX_SCORES).long()]
    return centred @ torch.linalg.qr(centred.T @ (centred @ sketch.T))[0]


def _whitening_warps(nodes: Tensor, values: Tensor) -> Iterator[Tensor]:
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
