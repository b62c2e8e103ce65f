"""The residuals of a regression emulator as Gaussian scatter, and their effect on the EIG."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..eig.result import NINE_IN_TEN
from ..rbf.subspace import Subspace, SubspaceRegression
from .emulator.emulator import Emulator
from .emulator.links import Linked

_RANK, _DRAWS = 24, 32


class Scatter:
    """The leave-one-out residuals of an ``emulator`` that is a regression, as Gaussian scatter about its features.

    The residual is a function of the parameters. So it is signal to an EIG about all of them, which needs only the
    outputs' distribution; and it is noise to a posterior, which cannot tell what function it is.

    Attributes:
        units: ``[T]``, factors that put the features in noise units.
    """

    def __init__(self, emulator: Emulator) -> None:
        assert isinstance(emulator.rbf, SubspaceRegression) and isinstance(emulator.alignment, Linked)
        self.emulator, self.regression, self.links = emulator, emulator.rbf, emulator.alignment
        self.residuals = emulator.rbf.residuals
        self.units = self.residuals.new_tensor(Subspace._make(emulator.hyperparameters.subspace).units)

    @staticmethod
    def of(emulator: Emulator) -> "Scatter":
        """The ``Scatter`` of ``emulator``, which is computed once and cached on the emulator."""
        if "scatter" not in vars(emulator):
            vars(emulator)["scatter"] = Scatter(emulator)
        return vars(emulator)["scatter"]

    def columns(self, design: Tensor) -> Tensor:
        """The indices ``[S]`` or ``[N, S]`` of the outputs that ``design`` [..., D] reads."""
        selection, width = self.emulator.domain.rival.selection, self.emulator.width
        return torch.arange(width) if selection is None else selection.columns(selection.rows(design), width)

    def covariance(self, columns: Tensor) -> Tensor:
        """The scatter's covariance ``[S, S]`` in the features at ``columns`` [S]."""
        own = self.residuals[:, columns]
        return own.T @ own / len(own)

    @cached_property
    def _factor(self) -> Tensor:
        scaled = self.residuals * self.units / math.sqrt(len(self.residuals))
        sizes, axes = torch.linalg.svd(scaled, full_matrices=False)[1:]
        leading = torch.nn.functional.pad((axes[:_RANK] * sizes[:_RANK, None]).T, (0, _RANK - len(sizes[:_RANK])))
        rest = (scaled.square().sum(0) - leading.square().sum(1)).clamp_min(0).sqrt()
        return torch.cat([leading, rest[:, None]], 1) / self.units[:, None]

    def factor(self, outputs: Tensor, design: Tensor) -> Tensor:
        """Covariance factors ``[N, S, R + 1]`` of the scatter about ``outputs`` [N, S] at ``design`` [D], linearised.

        The covariance is FFᵀ + diag(d²), where F is the first R columns and d the last.
        """
        columns = self.columns(design)
        return (
            self.links.slopes(self.links.encode_columns(outputs, columns), columns)[..., None] * self._factor[columns]
        )

    def effect(self, design: Tensor) -> tuple[float, float]:
        """What the scatter adds to the EIG at ``design`` [D], and the error of the EIG with it, both in nats.

        Both are for Gaussian features of covariance C, whose EIG is ½ log det(I + C). The nodes are draws from the
        prior, and each one moves that by half its squared Mahalanobis distance. So the difference between a node's
        own distance and its prediction's tests the fit's C, with a standard error.
        """
        domain, columns = self.emulator.domain, self.columns(design)
        x, units = domain.space(domain.pool.at(domain.rival.settings(design))), self.units[columns]
        fitted = self.regression(x)[:, columns]
        predicted = (self.regression.leave_one_out()[:, columns] - fitted.mean(0)) * units
        residuals, eye = self.residuals[:, columns] * units, torch.eye(len(columns)).to(fitted)
        scatter = residuals.T @ residuals / len(residuals)
        root = torch.linalg.cholesky(eye + torch.atleast_2d((fitted * units).T.cov()) + scatter)
        # Curved outputs lie on a thin sheet, which scatter thickens by more than their covariance shows.
        slopes = self.regression.jacobian(x[: _DRAWS if len(self.regression.directions) else 1], columns) * units
        without = eye + slopes.mT @ domain.moments[1] @ slopes
        added = float(((without + scatter).logdet() - without.logdet()).mean() / 2)
        predicted, residuals = (torch.linalg.solve_triangular(root, x.T, upper=False).T for x in (predicted, residuals))
        cross = (predicted * residuals).sum(1)
        noise = NINE_IN_TEN * (cross + residuals.square().sum(1) / 2).std() / math.sqrt(len(cross))
        # Of all scatter with that covariance the Gaussian has the most entropy. The truth adds between none and all.
        return added, math.hypot(float(cross.mean()), float(noise), added * (1 + math.tanh(added)) / 2)
