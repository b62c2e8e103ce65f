"""A warp and a kernel's shape by restricted maximum likelihood (REML), with the interpolant read as a Gaussian process.

The likelihood overfits far less than the leave-one-out error does, which matters with few nodes in many dimensions.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from torch import Tensor

from .multiquadric import NUGGET, multiquadric
from .warp import BEND, minimise, single_threaded, whitening_warps

_MAX_DIRECTIONS = 24
_MAX_INDEPENDENT = 3
_STEPS = 40
_SHAPES = (0.3, 1.5, 6.0)  # to start from, in units of the nodes' RMS radius
_BEND_SCALE, _STRETCH_SCALE, _SHEAR_SCALE, _SHAPE_SCALE = 0.3, 1.5, 0.4, 1.5  # of the prior


class Metric(NamedTuple):
    """Warp ``coefficients`` [P + 1, P], and a multiquadric's ``shape`` in warped coordinates; 0 for a cubic spline."""

    coefficients: Tensor
    shape: float


def likeliest_metric(nodes: Tensor, values: Tensor, start: Tensor, smooth: bool = True) -> Metric:
    """Fit a warp and a kernel shape by REML with a weak prior, starting from the warp coefficients ``start``.

    ``nodes`` are ``[B, P]``, and ``values`` are ``[B, F]`` in noise units. The kernel is a multiquadric if ``smooth``,
    and otherwise the cubic spline.
    """
    sizes, directions = curved_directions(nodes, values)
    if sizes[0] <= 1e-9 * values.norm():  # they are linear already
        return Metric(start, 0.0)
    kept = (sizes > 1e-6 * sizes[0]).nonzero()[:_MAX_DIRECTIONS, 0]
    values, weights = values @ directions[kept].T / sizes[kept], torch.nn.functional.normalize(sizes[kept] ** 0.3, 1, 0)
    loss = RestrictedLikelihood(nodes.cpu().numpy(), values.cpu().numpy(), weights.cpu().numpy(), smooth)
    with single_threaded():
        if smooth:
            best = _race(loss, start.cpu().numpy())
        else:
            starts = (loss.pack(x.cpu().numpy(), 1.0) for x in (start, *whitening_warps(nodes, values * weights)))
            best = minimise(loss, min(starts, key=loss.value), _STEPS)
    coefficients, shape = loss.unpack(best)
    return Metric(start.new_tensor(coefficients), shape)


def _race(loss: "RestrictedLikelihood", start: NDArray) -> NDArray:
    """Minimise the ``loss`` a little from the warp ``start``, with and without its shears, and finish the better run.

    A spline's warp often has large shears, from which the search for a multiquadric's does not recover.
    """
    unsheared = np.vstack([start[0], np.diag(start[1:].diagonal())])
    warps = [start] if np.array_equal(start, unsheared) else [start, unsheared]
    starts = [min((loss.pack(x, shape) for shape in _SHAPES), key=loss.value) for x in warps]
    if len(starts) == 1:
        return minimise(loss, starts[0], _STEPS)
    return minimise(loss, min((minimise(loss, x, _STEPS // 4) for x in starts), key=loss.value), _STEPS // 2)


class RestrictedLikelihood:
    """The REML objective: a ``Metric``'s negative log posterior divided by B, with its gradient in closed form.

    Each column k of ``values`` [B, F] has its own variance, which is profiled out. That leaves
    (B − P − 1)/2·Σₖ wₖ log(yₖᵀK⁻¹yₖ) + ½ log|K|, where K is the kernel on the contrasts of the linear functions and the
    ``weights`` wₖ sum to 1. The parameters are the warp's coefficients, flattened, and then the log of the shape.
    """

    def __init__(self, nodes: NDArray, values: NDArray, weights: NDArray, smooth: bool) -> None:
        self.nodes, self.values, self.weights, self.smooth = nodes, values, weights, smooth
        self.curve, self.dof = BEND * (np.sqrt(1 + nodes * nodes) - 1), len(nodes) - nodes.shape[1] - 1
        self.independent = min(1 / float(weights @ weights), _MAX_INDEPENDENT)
        self.below = np.tri(nodes.shape[1], k=-1)

    def pack(self, coefficients: NDArray, relative_shape: float) -> NDArray:
        """The parameters for warp ``coefficients`` [P + 1, P], and a shape in units of the warped nodes' RMS radius."""
        radius = math.sqrt(self._warp(coefficients)[2].var(0).sum())
        return np.append(coefficients, math.log(relative_shape * radius + 1e-300))

    def unpack(self, parameters: NDArray) -> tuple[NDArray, float]:
        """Split flat ``parameters`` into warp coefficients ``[P + 1, P]`` and the shape, which is 0 for a spline."""
        return parameters[:-1].reshape(-1, self.nodes.shape[1]), float(np.exp(parameters[-1])) if self.smooth else 0.0

    def value(self, parameters: NDArray) -> float:
        """The loss at ``parameters`` without its gradient; infinite where it cannot be computed."""
        return self(parameters, False)[0]

    def _warp(self, coefficients: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The steps of ``warp.warp``: the bent and stretched nodes, the shear matrix, and their product."""
        scaled = (self.nodes + np.tanh(coefficients[0]) * self.curve) * np.exp(coefficients[1:].diagonal())
        shear = coefficients[1:] * self.below + np.eye(len(self.below))
        return scaled, shear, scaled @ shear

    @np.errstate(all="ignore")  # a degenerate warp gives NaN, which the optimiser rejects
    def __call__(self, parameters: NDArray, with_gradient: bool = True) -> tuple[float, NDArray]:
        coefficients, shape = self.unpack(parameters)
        scaled, shear, x = self._warp(coefficients)
        value, of_x, of_shape = self._likelihood(x, shape, with_gradient)
        bend, stretch, shears = coefficients[0], coefficients[1:].diagonal(), coefficients[1:] * self.below
        log_shape = parameters[-1] * self.smooth
        prior = np.square(np.concatenate([bend / _BEND_SCALE, stretch / _STRETCH_SCALE, [log_shape / _SHAPE_SCALE]]))
        value = self.independent * value + prior.sum() / 2 + np.log1p(np.square(shears / _SHEAR_SCALE)).sum()

        of_x = self.independent * of_x
        of_scaled = of_x @ shear.T
        of_bend = (of_scaled * self.curve).sum(0) * np.exp(stretch) / np.cosh(bend) ** 2 + bend / _BEND_SCALE**2
        of_linear = scaled.T @ of_x * self.below + 2 * shears / (_SHEAR_SCALE**2 + shears * shears)
        np.fill_diagonal(of_linear, (of_scaled * scaled).sum(0) + stretch / _STRETCH_SCALE**2)
        of_log_shape = self.independent * of_shape * shape + log_shape / _SHAPE_SCALE**2
        gradient = np.concatenate([of_bend, of_linear.ravel(), [of_log_shape]])
        return float(value / len(x)) if np.isfinite(value) else math.inf, gradient / len(x)

    def _likelihood(self, x: NDArray, shape: float, with_gradient: bool) -> tuple[float, NDArray, float]:
        """The negative log likelihood at warped nodes ``x`` [B, P], and its gradients in those and in the ``shape``.

        With the kernel matrix A, linear functions QR and Π = I − QQᵀ, ΠAΠ + sQQᵀ is positive definite for any s > 0.
        Its inverse less QQᵀ/s is the inverse W of A on the contrasts. The gradient in A is
        G = W/2 − (B − P − 1)/2·Σₖ wₖ aₖaₖᵀ/(yₖᵀaₖ), where aₖ = Wyₖ.
        """
        excess = np.sqrt(cdist(x, x, "sqeuclidean") + shape * shape) - shape
        kernel = multiquadric(excess, shape)
        size, (q, r) = kernel.mean(), np.linalg.qr(np.column_stack([np.ones(len(x)), x]))
        kernel.flat[:: len(x) + 1] = NUGGET * size
        kernel_q = kernel @ q
        half = kernel_q - q @ (q.T @ kernel_q + size * np.eye(q.shape[1])) / 2
        kernel -= np.hstack([half, q]) @ np.hstack([q, half]).T
        factor, failed = lapack.dpotrf(kernel.T, lower=True, overwrite_a=True)
        if failed:
            return math.inf, 0 * x, 0.0
        contrasts = self.values - q @ (trend := q.T @ self.values)
        solved = lapack.dpotrs(factor, contrasts, lower=True)[0]
        squares = (solved * contrasts).sum(0) + 1e-300
        value = self.dof / 2 * np.log(squares) @ self.weights + np.log(factor.diagonal()).sum()
        value -= q.shape[1] / 2 * np.log(size)
        if not with_gradient:
            return value, 0 * x, 0.0

        lower, pull = lapack.dpotri(factor, lower=True, overwrite_c=True)[0], solved * self.dof * self.weights / squares
        twice = lower + lower.T  # 2G
        np.fill_diagonal(twice, lower.diagonal())
        twice -= np.hstack([q / size, pull]) @ np.hstack([q, solved]).T
        of_x = -(twice @ kernel_q + pull @ trend.T) @ lapack.dtrtri(r)[0].T[:, 1:]
        twice += NUGGET * twice.trace() / twice.size  # the nugget follows the kernel's mean
        twice *= excess  # the kernel's derivative in r² is 3/2 of the excess, and in the shape −3/2 of its square
        of_x += 3 * (twice.sum(1, keepdims=True) * x - twice @ x)
        return value, of_x, -0.75 * float(np.vdot(twice, excess))


def curved_directions(nodes: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Singular values ``[K]`` and principal directions ``[K, F]`` of ``values`` [B, F] less their linear trend."""
    trend = torch.linalg.qr(torch.nn.functional.pad(nodes, (1, 0), value=1.0))[0]
    return torch.linalg.svd(values - trend @ (trend.T @ values), full_matrices=False)[1:]
