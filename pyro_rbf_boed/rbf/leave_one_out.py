"""Leave-one-out predictions of the global cubic spline, with a closed-form gradient in the nodes."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from torch import Tensor

from . import basis

_LEAST_FOR_FLOAT32 = 1e-4  # the typical ratio of residuals to values at which rounding is about 1% of a residual


class LeaveOneOut:
    """Rippa's (1999) leave-one-out predictions Y − WY/diag(W) of fixed ``values`` Y, as a function of the nodes.

    W is ``basis.bending_matrix``. The result is for an optimiser: it can be differentiated once, and products with Y
    are in single precision if the residuals at the initial ``nodes`` are far above its rounding.

    Args:
        nodes: ``[B, P]``, distinct. They fix which axes the spline's linear tail uses.
        values: ``[B, F]``.
    """

    def __init__(self, nodes: Tensor, values: Tensor) -> None:
        self.axes = [term[0] for term in basis.independent_monomials(nodes, 1)[1:]]
        self.values = values.detach().cpu().numpy()
        self.centred = self.values - self.values.mean(0)  # W annihilates constants
        residuals = _Fit(self, nodes.detach().cpu().numpy()).residuals
        if (abs(residuals).sum(0) >= _LEAST_FOR_FLOAT32 * abs(self.centred).sum(0)).mean() > 0.9:
            self.centred = self.centred.astype(np.float32)

    def __call__(self, nodes: Tensor) -> Tensor:
        """Leave-one-out predictions ``[B, F]`` of the values, if they lie at ``nodes`` [B, P]."""
        return _Predict.apply(nodes, self)


class _Fit:
    """The spline of ``data`` at nodes ``x`` [B, P], with what its gradient needs.

    With A = r³, monomials P = QR and Π = I − QQᵀ, W = (ΠAΠ + cQQᵀ)⁻¹ − QQᵀ/c for any c > 0. That matrix is positive
    definite, so Cholesky's method inverts it at a fraction of the cost of the saddle-point system.
    """

    @np.errstate(all="ignore")  # a degenerate warp gives NaN, which the optimiser rejects
    def __init__(self, data: LeaveOneOut, x: NDArray) -> None:
        self.data, self.x, self.distances = data, x, cdist(x, x)
        kernel = self.distances * self.distances * self.distances
        q, self.r = np.linalg.qr(np.column_stack([np.ones(len(x)), x[:, data.axes]]))
        self.q, self.kernel_q, c = q, kernel @ q, kernel.mean()
        half = self.kernel_q - q @ (q.T @ self.kernel_q + c * np.eye(q.shape[1])) / 2
        kernel -= np.hstack([half, q]) @ np.hstack([q, half]).T
        self.bending = _symmetric_inverse(kernel)
        self.bending -= q @ (q.T / c)
        self.diagonal = self.bending.diagonal()[:, None]
        self.residuals = (self.bending / self.diagonal).astype(data.centred.dtype, copy=False) @ data.centred

    @np.errstate(all="ignore")
    def gradient(self, upstream: NDArray) -> NDArray:
        """The gradient ``[B, P]`` in the nodes, from that in the predictions, ``upstream`` [B, F].

        It follows from dW = −W·dA·W − W·dP·Z − (W·dP·Z)ᵀ, where Z = R⁻¹Qᵀ(I − AW).
        """
        upstream = upstream.astype(self.residuals.dtype, copy=False)
        of_bending = upstream @ self.data.centred.T
        of_bending[np.diag_indices(len(self.x))] -= np.einsum("ij,ij->i", upstream, self.residuals)
        of_bending = of_bending / self.diagonal
        left = self.bending @ (of_bending + of_bending.T)
        of_kernel = left @ self.bending
        of_kernel *= self.distances
        gradient = 3 * (of_kernel.sum(1, keepdims=True) * self.x - of_kernel @ self.x)
        z_transposed = (self.q - self.bending @ self.kernel_q) @ lapack.dtrtri(self.r)[0].T
        gradient[:, self.data.axes] += left @ z_transposed[:, 1:]
        return gradient


def _symmetric_inverse(matrix: NDArray) -> NDArray:
    """The inverse by Cholesky's method, or by LU where rounding has left ``matrix`` indefinite."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        return lapack.dgetri(*lapack.dgetrf(matrix)[:2])[0]
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = lower + lower.T
    np.fill_diagonal(inverse, lower.diagonal())
    return inverse


class _Predict(torch.autograd.Function):
    @staticmethod
    def forward(ctx: torch.autograd.function.BackwardCFunction, nodes: Tensor, data: LeaveOneOut) -> Tensor:
        fit = vars(ctx)["fit"] = _Fit(data, nodes.detach().cpu().numpy())
        return torch.from_numpy(data.values - fit.residuals).to(nodes)

    @staticmethod
    def backward(ctx: torch.autograd.function.BackwardCFunction, upstream: Tensor) -> tuple[Tensor, None]:
        return torch.from_numpy(vars(ctx)["fit"].gradient(upstream.cpu().numpy())).to(upstream), None
