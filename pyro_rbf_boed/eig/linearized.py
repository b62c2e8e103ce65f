"""The EIG of a model that is linearised about each of some draws: Bayesian D-optimality."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from .._utils.isolation import seeded
from .._utils.tensors import Params, as_matrix, num_rows, take
from ..inference.fisher import whitened_jacobian
from ..inference.linearization import Linearization, differences, fisher_information, stencil
from ..models.joint import JointModel
from ..sampling.transforms import FEW_PARAMETERS, Unconstrain, Whitening

_FLOATS, _STENCIL_FLOATS = 2**21, 2**22
_MOST_SCORES = 1024
_SINGLE_PRECISION_STEP = 3e-2
_OUTERMOST, _HALF_WIDTH = 3.0, 0.3  # normal scores, within which and over which a quantile function's slope is taken


class LinearizedEIG:
    """½ log det(I + F) at each of n draws, with F the Fisher information in coordinates where the prior is N(0, I).

    For a target that varies along the orthonormal axes A in those coordinates, it is −½ log det Aᵀ(I + F)⁻¹A. This is
    the Bayesian D-optimality criterion (Chaloner and Verdinelli, 1995), and exact for a linear Gaussian model.
    Discrete latents are held at their drawn values. F comes from forward differences, at C + 1 runs for each draw
    and design, where C is the number of continuous parameters. With more than 16 of those, a call works on
    factors J of F = JJᵀ, a few draws at a time, and forms no matrix larger than the number of readings requires.

    Args:
        joint: the model, with its target.
        rival: which of its rival models the draws belong to.
        draws: that model's parameters, each ``[n, *event]``.
        prior: a large sample of the same, which stands for the distribution before the experiment.
        step: of the differences, in standard deviations of that sample. A model in single precision gets a longer one.
        normal_scores: map each parameter through its own distribution function, so that the limit of sharp data
            is exact for any prior of independent parameters. Otherwise only the sample's covariance counts.
    """

    def __init__(
        self, joint: JointModel, rival: int, draws: Params, prior: Params, step: float, normal_scores: bool = False
    ) -> None:
        self.joint, self.rival = joint, rival
        self.coordinates = Unconstrain(prior, joint.rivals[rival].supports)
        self.size, self.x = self.coordinates.continuous, self.coordinates.rows(draws)
        dtypes = [joint.design.dtype, *(x.dtype for x in draws.values()), *(x.dtype for x in joint.layouts.values())]
        self.step = _SINGLE_PRECISION_STEP if torch.float32 in dtypes else step
        cloud = self.coordinates.rows(prior)[:, : self.size]
        cloud = cloud[cloud.isfinite().all(1)]
        x = self.x[:, : self.size]
        self.slopes, self.root = (
            _normal_score_axes(cloud, x) if normal_scores else (torch.ones_like(x), Whitening.of(cloud).root)
        )
        """∂(parameters)/∂(whitened coordinates) = diag(slopes)·root, for ``slopes`` [n, C] and ``root`` [C, C]."""

    def __call__(self, designs: Tensor, pending: Tensor | None = None) -> Tensor:
        """The gain ``[K, n]`` in nats at ``designs`` [K, *design_shape]; NaN where a run failed.

        Each design is taken together with those ``pending`` [q, *design_shape], whose information adds to its own.
        """
        if self.size > FEW_PARAMETERS:
            return torch.cat([part._gain_by_factors(designs, pending) for part in self.parts()], 1)
        fisher = self.fisher(designs if pending is None else torch.cat([designs, pending]))
        return self.gain(fisher[: len(designs)] + fisher[len(designs) :].sum(0))

    def _gain_by_factors(self, designs: Tensor, pending: Tensor | None) -> Tensor:
        known = [] if pending is None else [self.jacobian(design[None]) for design in pending]
        factors = (self.jacobian(chunk) for chunk in self._chunks(designs, self.latents))
        joined = (torch.cat([own, *(x.expand(len(own), -1, -1, -1) for x in known)], 3) for own in factors)
        return torch.cat([self.factor_gain(jacobian) for jacobian in joined])

    def parts(self) -> Iterator[Self]:
        """Split the draws into linearisations of a few each, whose finite-difference stencils fit in memory."""
        count, step = len(self.x), max(1, _STENCIL_FLOATS // (self.size + 1) ** 2)
        if count <= step:
            yield self
            return
        for rows in torch.arange(count).split(step):
            part = copy.copy(self)
            part.x, part.slopes = self.x[rows], self.slopes[rows]
            for cached in ("latents", "target_axes"):
                vars(part).pop(cached, None)
            yield part

    def factor_gain(self, jacobian: Tensor, about_target: bool = True) -> Tensor:
        """The gain ``[K, n]`` in nats from factors J ``[K, n, C, T]`` of the Fisher matrices F = JJᵀ.

        The determinants are taken in the smaller of C and T dimensions. The gain about a target is that about all the
        latents, less what would be learned if the target were known.
        """
        gain = _half_log_det(jacobian)
        if about_target and self.joint.nuisances:
            gain = gain - _half_log_det(jacobian - self.target_axes @ (self.target_axes.mT @ jacobian))
        return gain

    def gain(self, fisher: Tensor, about_target: bool = True) -> Tensor:
        """The gain ``[K, n]`` in nats from Fisher matrices ``[K, n, C, C]``, about the target or all the latents."""
        axes = self.target_axes.repeat(len(fisher), 1, 1) if about_target and self.joint.nuisances else None
        return Linearization.from_fisher(fisher.flatten(0, 1)).information_gain(axes).view(fisher.shape[:2])

    def fisher(self, designs: Tensor, shifts: Tensor | None = None) -> Tensor:
        """The Fisher matrices ``[K, n, C, C]`` of K ``designs`` at the draws, in whitened coordinates.

        With whitened ``shifts`` [m, C], they are taken at the first m draws, each moved by its shift.
        """
        latents = self.latents if shifts is None else self.on_stencil(shifts)
        chunks = self._chunks(designs, latents)
        return torch.cat([fisher_information(self.jacobian(chunk, latents)) for chunk in chunks])

    def _chunks(self, designs: Tensor, latents: Params) -> tuple[Tensor, ...]:
        floats = num_rows(latents) * (self.joint.num_outputs(latents) + 4 * self.size)
        return designs.split(max(1, _FLOATS // floats))

    @cached_property
    def latents(self) -> Params:
        """The latent sites ``[n·(C + 1), *event]`` on the stencils: each draw, and a step from it along each axis."""
        return self.on_stencil(torch.zeros_like(self.x[:, : self.size]))

    def on_stencil(self, shifts: Tensor) -> Params:
        """The latent sites ``[m·(C + 1), *event]`` on finite-difference stencils about shifted draws.

        Each stencil is one of the first m draws, moved by its whitened ``shifts`` [m, C], and a step along each axis.
        """
        x, axes = self.x[: len(shifts)].clone(), self.slopes[: len(shifts), :, None] * self.root
        x[:, : self.size] += (axes @ shifts[..., None])[..., 0]
        return self.joint.embed(self.rival, self.coordinates.params(stencil(x, self.step * axes).flatten(0, 1))[0])

    def jacobian(self, designs: Tensor, near: Params | None = None) -> Tensor:
        """Factors J ``[K, n, C, T]`` of F = JJᵀ at ``designs``: on the stencils ``near``, by default ``latents``."""
        joint, count, near = self.joint, self.size + 1, near or self.latents
        latents = {site: x.repeat(len(designs), *[1] * (x.dim() - 1)) for site, x in near.items()}
        rows, centres = designs.repeat_interleave(num_rows(near), 0), slice(None, None, count)
        with seeded(0):  # repeatable outcomes, which only noise without a closed-form Fisher information uses
            observed = None
            if joint.findings.has_dependent_observations:
                outcomes = joint.predictive(take(latents, centres), rows[centres]).outcomes()
                observed = {site: y.repeat_interleave(count, 0) for site, y in outcomes.items()}
            draws, parts = joint.predictive(latents, rows, observed), []
            for site, y in draws.outcomes().items():
                y = y[centres].repeat_interleave(count, 0)
                num_scores = min(max(4 * self.size, 32), _MOST_SCORES)
                parts.append(whitened_jacobian(draws.densities[site], y, count, num_scores=num_scores)[1])
        return (torch.cat(parts, 2) / self.step).unflatten(0, (len(designs), -1))

    @cached_property
    def target_axes(self) -> Tensor:
        """Orthonormal axes ``[n, C, k]`` along which the target varies at each draw, in whitened coordinates.

        A discrete target, or a parameter of another rival model, has no slope and gives a column of zeros.
        """
        values = as_matrix(self.joint.target_values(self.latents)).unflatten(0, (len(self.x), -1))
        slopes = torch.nn.functional.normalize(differences(values), dim=1, eps=1e-300)
        axes, lengths, _ = torch.linalg.svd(slopes.nan_to_num(0, 0, 0), full_matrices=False)
        return axes * (lengths > min(max(10 * self.step, 1e-3), 0.03))[:, None]


def _half_log_det(jacobian: Tensor) -> Tensor:
    """½ log det(I + JJᵀ) ``[...]`` for J ``[..., C, T]``, or the equal ½ log det(I + JᵀJ); NaN unless J is finite."""
    gram = fisher_information(jacobian.mT if jacobian.shape[-1] < jacobian.shape[-2] else jacobian)
    return Linearization.from_fisher(gram.flatten(0, -3)).information_gain().view(gram.shape[:-2])


def _normal_score_axes(cloud: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """∂x/∂z at ``x`` [n, C], for normal scores z of a Gaussian copula fitted to ``cloud`` [N, C].

    It is diag(slopes)·root, and comes as the slopes ``[n, C]`` and the root ``[C, C]``.
    A column that is strongly correlated with the others is only rescaled. The slope of its quantile function is too
    noisy to keep a step on so thin a ridge.
    """
    linear, count = Whitening.of(cloud), len(cloud)
    spread = linear.root.norm(dim=1)
    unexplained = 1 / (torch.cholesky_inverse(linear.root).diagonal() * spread.square())
    ordered, order = cloud.T.sort(1)
    levels = ndtri((torch.arange(count).double() + 0.5) / count)
    scores = torch.empty_like(ordered).scatter_(1, order, levels.expand_as(ordered)).T
    centres = levels[torch.searchsorted(ordered.contiguous(), x.T.contiguous()).clamp_max(count - 1)].clamp(
        -_OUTERMOST, _OUTERMOST
    )
    low, high = (ordered.gather(1, (count * ndtr(centres + shift)).long()) for shift in (-_HALF_WIDTH, _HALF_WIDTH))
    standard = (cloud - linear.mean) / spread
    is_warped = (unexplained > 0.3) & ((scores - standard).square().mean(0) > 10 / count + 1e-4)
    slopes = ((high - low).T / (2 * _HALF_WIDTH)).where(is_warped, spread)
    return slopes, Whitening.of(scores.where(is_warped, standard)).root
