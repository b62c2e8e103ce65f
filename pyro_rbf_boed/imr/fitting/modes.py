"""The posterior modes of one law on one shot, by Levenberg–Marquardt from several starts."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...inference.linearization import LevenbergMarquardt, Linearization, differences, fisher_information, stencil
from .shot import NUISANCES, LawModel, Shot

_DRAWS, _STARTS = 48, 5  # random draws per free parameter; and how many of the best start a descent
_STEP = 5e-3  # in normal scores
_DESCENT = LevenbergMarquardt(num_steps=12, tolerance=0.01, unchecked_gain=0.0, max_step=1.0)


@dataclass(frozen=True)
class Modes:
    """K points in normal scores, with the residuals of a shot's T frames there, and their Jacobians.

    In this module's shapes, P counts the nuisance parameters as well as the law's.
    """

    shot: Shot
    z: Tensor  # [K, P]
    residuals: Tensor  # [K, T]
    jacobian: Tensor  # [K, P, T]

    @classmethod
    def at(cls, model: LawModel, shot: Shot, z: Tensor) -> "Modes":
        """Simulate at ``z`` [K, P], and take the Jacobians by forward differences."""
        residuals = model.residuals(stencil(z, _STEP * torch.eye(z.shape[1]).double()), shot)
        return cls(shot, z, residuals[:, 0], differences(residuals) / _STEP)

    def linearize(self, frames: float) -> Linearization:
        """The Gauss–Newton approximation of the posterior at each point, for ``frames`` effective frames."""
        scale = (frames / self.residuals.shape[1] / self.shot.variance(self.residuals, frames)[0]).sqrt()[:, None]
        jacobian, residuals = scale[..., None] * self.jacobian, scale * self.residuals
        log_density = self.shot.log_likelihood(self.residuals, frames) - self.z.square().sum(1) / 2
        gradient = -(jacobian @ residuals[..., None])[..., 0] - self.z
        precision = fisher_information(jacobian) + torch.eye(self.z.shape[1])
        return Linearization.from_precision(self.z.clone(), log_density, gradient, precision)

    def without(self, discrepancy: Tensor) -> "Modes":
        """Subtract a ``discrepancy`` [T], in Rmax, from the shot's radii and from the residuals at every point."""
        shot = replace(self.shot, radii=self.shot.radii - discrepancy)
        return Modes(shot, self.z, self.residuals - discrepancy, self.jacobian)

    def take(self, rows: Tensor) -> "Modes":
        """Select the points with indices ``rows``."""
        return Modes(self.shot, self.z[rows], self.residuals[rows], self.jacobian[rows])


def find_modes(model: LawModel, shot: Shot) -> Modes:
    """Search for posterior modes from the best-fitting of many random starts, treating all frames as independent."""
    size = len(model.prior) + NUISANCES
    draws = 1.3 * torch.randn(_DRAWS * len(model.prior), size, dtype=torch.float64)
    draws[:, 1 - NUISANCES :] = 0
    starts = draws[model.residuals(draws, shot).square().sum(1).argsort()[:_STARTS]]
    return descend(model, Modes.at(model, shot, starts), float(len(shot.times)))


def descend(model: LawModel, starts: Modes, frames: float) -> Modes:
    """Run Levenberg–Marquardt from ``starts``, and return the modes in order of decreasing posterior density.

    ``frames`` is the shot's effective number of independent frames.
    """
    visited = [starts]

    def linearize(_: Tensor, z: Tensor, root: Tensor | None) -> Linearization:
        if root is not None:  # the starts are simulated already
            visited.append(Modes.at(model, starts.shot, z.clone()))
        return visited[-1].linearize(frames)

    found = _DESCENT(linearize, starts.z, torch.zeros(len(starts.z), dtype=torch.long))
    path = Modes(starts.shot, *map(torch.cat, zip(*((x.z, x.residuals, x.jacobian) for x in visited))))
    return path.take(torch.cdist(found.x[found.log_density.argsort(descending=True)], path.z).argmin(1))
