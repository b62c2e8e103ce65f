"""Local Gaussian approximations of a posterior, and the Levenberg–Marquardt method that moves them to its modes.

Coordinates are taken to be whitened, so that the prior is close to N(0, I).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor


def stencil(x: Tensor, steps: Tensor) -> Tensor:
    """The forward-difference stencil ``[N, 1 + C, P]`` about each of the points ``x`` [N, P].

    Each point is followed by one step from it along each column of ``steps`` [C, C] or [N, C, C]. Only the first C of
    the P coordinates move.
    """
    size = steps.shape[-1]
    points = x[:, None].repeat(1, size + 1, 1)
    points[:, 1:, :size] += steps.mT
    return points


def differences(values: Tensor) -> Tensor:
    """Forward differences ``[N, C, ...]`` of ``values`` [N, 1 + C, ...] that were evaluated on a ``stencil``."""
    return values[:, 1:] - values[:, :1]


def fisher_information(jacobian: Tensor) -> Tensor:
    """The Fisher information JJᵀ ``[..., C, C]``, for a ``jacobian`` [..., C, T] of T outputs in noise units."""
    return jacobian @ jacobian.mT


def marginal_precision(precision: Tensor, size: int) -> Tensor:
    """The precision of the first ``size`` coordinates once the others are integrated out: the Schur complement."""
    cross = precision[..., :size, size:]
    return precision[..., :size, :size] - cross @ torch.linalg.solve(precision[..., size:, size:], cross.mT)


class Linearization(NamedTuple):
    """Local Gaussian (Laplace) approximations of a log density at N points, in the first C of their P coordinates.

    The covariance is kept as a square root, since a posterior may be millions of times narrower one way than another.
    """

    x: Tensor
    """The points, ``[N, P]``."""
    root: Tensor
    """Square roots ``[N, C, C]`` of the covariances, Σ = root·rootᵀ. The columns are the Gaussian's axes."""
    log_density: Tensor
    """The log density ``[N]`` at the points, up to a constant; −∞ where no Gaussian could be fitted."""
    gradient: Tensor
    """The log density's gradient ``[N, C]`` along the columns of ``root``. In that basis it is the Newton step."""

    @classmethod
    def from_precision(
        cls, x: Tensor, log_density: Tensor, gradient: Tensor, precision: Tensor, basis: Tensor | None = None
    ) -> Self:
        """Build the approximations from a ``gradient`` [N, C] and a ``precision`` [N, C, C], by Cholesky factorisation.

        Both are expressed along the columns of ``basis``, by default the coordinate axes. A point whose precision is
        not positive definite gets a log density of −∞.
        """
        eye = torch.eye(precision.shape[-1]).to(precision)
        jitter = 1e-13 * precision.diagonal(dim1=1, dim2=2).diag_embed()
        lower, failed = torch.linalg.cholesky_ex(precision + jitter)
        inverse = torch.linalg.solve_triangular(lower, eye, upper=False)
        root = inverse.mT if basis is None else basis @ inverse.mT
        sound = (failed == 0) & root.flatten(1).isfinite().all(1) & log_density.isfinite()
        gradient = (inverse @ gradient[..., None])[..., 0].where(sound[:, None], 0.0)
        return cls(x, root.where(sound[:, None, None], eye), log_density.where(sound, -math.inf), gradient)

    @classmethod
    def from_fisher(cls, fisher: Tensor) -> Self:
        """The posterior N(0, (I + F)⁻¹) of a linear model with the Fisher information F, ``[N, C, C]``."""
        origin = fisher.new_zeros(fisher.shape[:2])
        return cls.from_precision(origin, origin.sum(1), origin, fisher + torch.eye(fisher.shape[-1]))

    @classmethod
    def from_log_density(cls, log_density: Callable[[Tensor], Tensor], x: Tensor, step: float = 1e-4) -> Self:
        """Newton's approximation at ``x`` [N, P], by central differences of ``log_density``, [..., P] → [...].

        It takes P² + P + 1 values at each point. Each eigenvalue of the Hessian is replaced by its absolute value, at
        least 0.1, so that saddles repel: the saddle-free Newton method (Dauphin et al., 2014).
        """
        size = x.shape[1]
        eye, (i, j) = step * torch.eye(size).to(x), torch.triu_indices(size, size, 1)
        shifts = torch.cat([0 * eye[:1], eye, -eye, eye[i] + eye[j], -eye[i] - eye[j]])
        centre, up, down, both, neither = log_density(x[:, None] + shifts).split([1, size, size, len(i), len(i)], 1)
        along = up + down - 2 * centre
        hessian = along.diag_embed()
        hessian[:, i, j] = hessian[:, j, i] = (both + neither - 2 * centre - along[:, i] - along[:, j]) / 2
        sizes, axes = torch.linalg.eigh(hessian.nan_to_num(0, 0, 0) / step**2)
        root = axes * sizes.abs().clamp_min(0.1).rsqrt()[:, None]
        height = centre[:, 0].nan_to_num(-math.inf, neginf=-math.inf)
        return cls(x, root, height, ((up - down).nan_to_num(0, 0, 0)[:, None] @ root)[:, 0] / (2 * step))

    def take(self, rows: Tensor | slice) -> "Linearization":
        """The approximations at some of the points."""
        return Linearization(*(part[rows] for part in self))

    @property
    def covariance(self) -> Tensor:
        """The covariance matrices, ``[N, C, C]``."""
        return self.root @ self.root.mT

    @property
    def log_mass(self) -> Tensor:
        """Laplace's approximation ``[N]`` to the log integral of the density, if the points are modes."""
        return self.log_density + self.root.slogdet()[1] + self.root.shape[-1] * math.log(2 * math.pi) / 2

    def information_gain(self, target_axes: Tensor | None = None) -> Tensor:
        """The entropy of the prior N(0, I) less that of each Gaussian, ``[N]`` in nats; NaN where none was fitted.

        That is −½ log det Σ; or −½ log det AᵀΣA about a target that varies along the orthonormal columns of
        A = ``target_axes`` [N, C, k]. Columns of zeros are padding.
        """
        if target_axes is None:
            gain = -self.root.slogdet()[1]
        else:
            spread, padding = target_axes.mT @ self.root, (target_axes == 0).all(1).to(self.root)
            triangle = torch.linalg.qr(torch.cat([spread, padding.diag_embed()], 2).mT, mode="r")[1]
            gain = -triangle.diagonal(dim1=1, dim2=2).abs().log().sum(1)
        return gain.where(self.log_density.isfinite(), math.nan)


@dataclass(frozen=True)
class LevenbergMarquardt:
    """Maximises many log densities side by side by damped Gauss–Newton steps (Levenberg, 1944; Marquardt, 1963).

    The defaults were set on ``benchmarks/importance.py``, where the modes only centre proposals.
    """

    num_steps: int
    """The maximum number of iterations."""
    tolerance: float = 0.2
    """A point stops once the predicted increase in its log density is under this many nats."""
    unchecked_gain: float = 0.7
    """An undamped step whose predicted increase is under this many nats is taken unevaluated, and is the last."""
    max_step: float = math.inf
    """The furthest that any coordinate moves in one step."""
    heavy_tails: bool = False
    """Lengthen the steps after one that gains much more than predicted.

    Far from a mode, heavy-tailed noise has less curvature than its Fisher information implies.
    """

    def __call__(
        self, linearize: Callable[[Tensor, Tensor, Tensor | None], Linearization], x: Tensor, groups: Tensor
    ) -> Linearization:
        """Ascend from the starts ``x`` [N, P], and return the Gaussian approximation at each end point.

        Args:
            linearize: called with the indices ``[n]`` of some starts, their trial points ``[n, P]``, and the roots
                ``[n, C, C]`` at their last points, or None at first.
            groups: ``[N]``, equal for starts on the same density. One that cannot catch up with another of its
                group is left where it is.
        """
        active = torch.arange(len(x))
        modes = linearize(active, x.clone(), None)
        size, damping, stretch = modes.root.shape[-1], x.new_zeros(len(x)), x.new_ones(len(x))
        for _ in range(self.num_steps):
            x, root, height, slope = modes.take(active)
            system = torch.eye(size).to(x) + damping[active, None, None] * root.mT @ root
            move = torch.linalg.solve_ex(system, slope)[0] * stretch[active, None]
            shift = (root @ move[..., None])[..., 0]
            gain = (slope * move).sum(1) / 2
            best = x.new_full((int(groups.max()) + 1,), -math.inf).scatter_reduce(0, groups, modes.log_density, "amax")
            is_last = (gain <= self.unchecked_gain) & (damping[active] == 0) & (shift.abs() <= self.max_step).all(1)
            # Up to four times the gain of an undamped step, and ten nats for what a linearisation cannot see.
            can_catch_up = height + 2 * slope.square().sum(1) * stretch[active] + 10 > best[groups[active]]
            going = ~is_last & (gain > self.tolerance) & can_catch_up
            modes.x[active[is_last], :size] += shift[is_last]
            modes.log_density[active[is_last]] += gain[is_last]
            active, x, root, height, move, shift, gain = (
                z[going] for z in (active, x, root, height, move, shift, gain)
            )
            if not len(active):
                break
            share = (self.max_step / shift.abs().amax(1)).clamp_max(1)
            x[:, :size] += shift * share[:, None]
            trial = linearize(active, x, root)
            ratio = (trial.log_density - height) / (gain * share)
            for part, new in zip(modes, trial):
                part[active[ratio > 0]] = new[ratio > 0]
            # This much more damping about halves a step.
            halving = move.square().sum(1) / shift.square().sum(1) * (2 / share - 1) * (stretch[active] == 1)
            damping[active] = torch.where(ratio > 0.25, damping[active] / 6, 3 * damping[active] + halving)
            if self.heavy_tails:
                stretch[active] = torch.where(ratio > 1.5, 4 * stretch[active], (stretch[active] / 4).clamp_min(1))
        return modes
