"""Gaussian processes through the Jacobians of a composite criterion, which together predict its score."""

import math

import torch
from torch import Tensor

from ..space.design_space import DesignSpace
from .criterion import CompositeCriterion, Criterion, Scores

_MOST_GROUPS = 32
_LOG_INVERSE_SCALE, _SCALE_SPREAD = -1.0, 2.0  # the prior of each log inverse length scale
_LOG_CURVATURE, _CURVATURE_SPREAD = 3.0, 3.0  # the warp's prior, for a range from 0; otherwise its mean is 0
_LOG_NUGGET, _NUGGET_SPREAD = -9.0, 2.0
_NEGLIGIBLE = 40.0  # length scales, past which the kernel would underflow, and slowly


class JacobianGP(Criterion):
    """A surrogate of a ``CompositeCriterion`` (Astudillo and Frazier, 2019), as a criterion with standard errors.

    Each of the T columns of the Jacobians, which as a rule is one reading, has a Matérn 5/2 Gaussian process over the
    designs with length scales of its own. So it learns which variables each reading depends on, and one evaluation
    then tells of many designs. Each axis has a learned logarithmic warp (Snoek et al., 2014). The rows and draws of a
    column share its kernel, which keeps a fit to milliseconds where BoTorch's would take a model for each entry.
    """

    def __init__(self, criterion: CompositeCriterion, space: DesignSpace, axes: Tensor) -> None:
        """Set the initial hyperparameters. ``axes`` is a mask of the unit cube's axes along which the designs vary."""
        self.criterion, self.space, self.axes = criterion, space, axes
        self._is_choice = torch.zeros_like(axes).index_fill(0, torch.tensor(space.choices).long(), True)[axes]
        self._curvature_prior = _LOG_CURVATURE * space.starts_at_zero[axes].double()
        self._log_curvature = self._curvature_prior.clone().requires_grad_()
        self._log_nugget = torch.tensor(_LOG_NUGGET, dtype=torch.float64, requires_grad=True)
        self._log_inverse_scales = torch.full(
            (_MOST_GROUPS, int(axes.sum())), -0.5, dtype=torch.float64, requires_grad=True
        )
        self._adam = torch.optim.Adam([self._log_inverse_scales, self._log_curvature, self._log_nugget], 0.15)

    def warp(self, designs: Tensor) -> Tensor:
        """The warped coordinates ``[K, A]`` in [0, 1] of ``designs`` [K, D], along the axes that vary."""
        curvature = self._log_curvature.exp()
        return torch.log1p(curvature * self.space.to_unit(designs)[:, self.axes]) / torch.log1p(curvature)

    def unwarp(self, x: Tensor, base: Tensor) -> Tensor:
        """The designs ``[K, D]`` at warped coordinates ``x`` [K, A], and like ``base`` [D] along the other axes."""
        curvature, unit = self._log_curvature.detach().exp(), self.space.to_unit(base).repeat(len(x), 1)
        unit[:, self.axes] = (torch.expm1(x * torch.log1p(curvature)) / curvature).clamp(0, 1).where(x < 1, 1.0)
        return self.space.snap(self.space.from_unit(unit))

    def fit(self, designs: Tensor, jacobians: Tensor, best: int, num_steps: int) -> None:
        """Condition on the finite ``jacobians`` [K, n, C, T] of ``designs`` [K, D].

        The hyperparameters first take ``num_steps`` Adam steps on their posterior density. The Jacobians are whitened
        by the posterior precision at the design of index ``best``, so errors in its weakest directions count in full.
        """
        self._root = torch.linalg.cholesky(torch.eye(jacobians.shape[2]) + jacobians[best] @ jacobians[best].mT)
        whitened = torch.linalg.solve_triangular(self._root, jacobians, upper=False)
        # Neighbouring columns share a kernel if there are many. Columns of zeros pad the last group.
        size = math.ceil(jacobians.shape[3] / _MOST_GROUPS)
        whitened = torch.nn.functional.pad(whitened, (0, -jacobians.shape[3] % size)).unflatten(3, (-1, size))
        y = whitened.movedim(3, 0).flatten(2)  # [G, K, n·C·size]
        self._shape, self._designs, used = whitened.shape[1:], designs, y.flatten(1).any(1)
        few = torch.linalg.qr(y.mT, mode="r")[1].mT if y.shape[2] > y.shape[1] else y  # with the same likelihood
        with torch.enable_grad():
            for _ in range(num_steps):
                self._adam.zero_grad()
                self._loss(few, used).backward()
                self._adam.step()
        with torch.no_grad():
            self._x = self.warp(designs)
            root = self._cholesky(self._x, len(y))
            self._inverse = torch.linalg.solve_triangular(root, torch.eye(len(designs)).double(), upper=False)
            self._weights = self._inverse.mT @ (reduced := self._inverse @ y)
            self._variance = reduced.square().mean((1, 2))

    def __call__(self, designs: Tensor, fidelity: float = 1.0) -> Scores:
        """The score of the predicted Jacobians, and its standard error by the delta method."""
        with torch.no_grad():
            kernel = self._kernel(self.warp(designs), self._x, len(self._weights))
            unexplained = (2 - (kernel @ self._inverse.mT).square().sum(2)).clamp_min(0)
        with torch.enable_grad():
            mean = (kernel @ self._weights).requires_grad_()
            whitened = mean.unflatten(2, (*self._shape[:2], -1)).movedim(0, 3).flatten(3)
            values = self.criterion.gains(self._root @ whitened).nanmean(1)
            (slopes,) = torch.autograd.grad(values.nansum(), mean)
        # The draws' errors at one design move together, so they do not average out.
        variances = self._shape[0] * slopes.square().sum(2) * unexplained * self._variance[:, None]
        return Scores(values.detach(), variances.sum(0).sqrt())

    def _kernel(self, a: Tensor, b: Tensor, groups: int) -> Tensor:
        """The Matérn 5/2 kernel plus a constant, ``[G, len(a), len(b)]``, for G ``groups`` of columns.

        Along a ``Choice``, the distance is 0 between equal options and 1 between different ones.
        """
        gaps = (a[:, None] - b).square()
        gaps = gaps.where(~self._is_choice, (gaps > 1e-12).double()) if self._is_choice.any() else gaps
        squares = (5 * (2 * self._log_inverse_scales[:groups]).exp() @ gaps.flatten(0, 1).T).view(
            groups, len(a), len(b)
        )
        r = squares.clamp(1e-12, _NEGLIGIBLE**2).sqrt()
        return (1 + r + r * r / 3) * torch.exp(-r) + 1

    def _cholesky(self, x: Tensor, groups: int) -> Tensor:
        return torch.linalg.cholesky(self._kernel(x, x, groups) + (1e-6 + self._log_nugget.exp()) * torch.eye(len(x)))

    def _loss(self, y: Tensor, used: Tensor) -> Tensor:
        """The negative log posterior of the hyperparameters, with each group's variance at its most likely."""
        root = self._cholesky(self.warp(self._designs), len(y))[used]
        squares = torch.linalg.solve_triangular(root, y[used], upper=False).square().sum((1, 2))
        fit = y.shape[1] / 2 * squares.log().sum() + root.diagonal(dim1=1, dim2=2).log().sum()
        scores = (
            (self._log_inverse_scales - _LOG_INVERSE_SCALE) / _SCALE_SPREAD,
            (self._log_curvature - self._curvature_prior) / _CURVATURE_SPREAD,
            (self._log_nugget - _LOG_NUGGET) / _NUGGET_SPREAD,
        )
        return fit + sum(x.square().sum() for x in scores) / 2
