"""The gain from an outcome so sharp that the model is linear across its posterior."""

from functools import cached_property

import torch
from torch import Tensor

from .._utils.isolation import seeded
from .._utils.tensors import Params, as_matrix
from ..eig.importance.curvature import is_gaussian, least_squares, residuals, sampled_scores
from ..inference.particles import ParticlePosterior
from ..sampling.mixture import Whitened
from ..sampling.transforms import Unconstrain

_FLOATS = 2**21


class Sharpness:
    """½ log det(I + F), with F the Fisher information in coordinates where the belief has unit covariance.

    For a target with slopes G in those coordinates, it is ½ log det GGᵀ − ½ log det G(I + F)⁻¹Gᵀ. It is taken at each
    of the ``latents`` [n, *event], whose hypotheses are ``which`` [n], and with the designs ``pending``.
    """

    def __init__(self, belief: ParticlePosterior, latents: Params, which: Tensor, pending: Tensor) -> None:
        self.belief, self.subject = belief, belief.subject
        self.latents, self.which, self.pending = latents, which, pending
        single = any(x.dtype == torch.float32 for x in (*latents.values(), pending))
        self.step = 3e-2 if single or torch.float32 in self.subject.dtypes.values() else 1e-5

    @cached_property
    def _stencils(self) -> list[tuple[Tensor, Params, int]]:
        """For each hypothesis: its rows, each followed by a step along every axis; and how many axes there are."""
        found = []
        for index in self.which.unique().tolist():
            params, rows = self.belief.particles[index].params, (self.which == index).nonzero()[:, 0]
            space = Unconstrain(params, self.subject.hypotheses[index].supports)
            if size := space.continuous:
                x = space.rows({name: value[rows] for name, value in self.subject.own(index, self.latents).items()})
                near, cloud = x[:, None].repeat(1, size + 1, 1), space.rows(params)[:, :size]
                near[:, 1:, :size] += self.step * Whitened(cloud[cloud.isfinite().all(1)]).root.T
                found.append((rows, self.subject.embed(index, space.params(near.flatten(0, 1))[0]), size))
        return found

    def __call__(self, designs: Tensor) -> Tensor:
        """In nats, ``[K, n]``, for ``designs`` [K, *design_shape]. It is zero where it cannot be had."""
        gains = torch.zeros(len(designs), len(self.which), dtype=torch.float64)
        for rows, near, size in () if self.subject.dependent else self._stencils:
            step = max(1, _FLOATS // (len(rows) * (size + 1) * (self.subject.width(near) + 4 * size)))
            fisher = torch.cat(
                [self._fisher(near, size, chunk) for chunk in torch.cat([designs, self.pending]).split(step)]
            )
            precision = torch.eye(size) + fisher[: len(designs)] + fisher[len(designs) :].sum(0)
            gains[:, rows] = (
                self._about_target(near, precision) if self.subject.joint.nuisances else precision.logdet() / 2
            )
        return gains.nan_to_num(0, 0, 0)

    def _fisher(self, near: Params, size: int, designs: Tensor) -> Tensor:
        """``[K, n, size, size]``."""
        count = len(next(iter(near.values())))
        latents = {site: x.repeat(len(designs), *[1] * (x.dim() - 1)) for site, x in near.items()}
        with seeded(0):
            draws, factors = self.subject.run(latents, designs.repeat_interleave(count, 0)), []
            for density in map(draws.densities.__getitem__, self.subject.labels):
                y = density()[:: size + 1].repeat_interleave(size + 1, 0)
                pair = residuals(density, y) if is_gaussian(density) else None
                factors.append(
                    least_squares(*pair, size + 1)[1] if pair else sampled_scores(density, size + 1, 4 * size)
                )
        factor = torch.cat(factors, 2).nan_to_num(0, 0, 0) / self.step
        return (factor @ factor.mT).unflatten(0, (len(designs), -1))

    def _about_target(self, near: Params, precision: Tensor) -> Tensor:
        f = as_matrix(self.subject.targets(near)).unflatten(0, (precision.shape[1], -1))
        slopes = torch.nn.functional.normalize(f[:, 1:] - f[:, :1], dim=1, eps=1e-300)
        axes, lengths, _ = torch.linalg.svd(slopes.nan_to_num(0, 0, 0), full_matrices=False)
        felt = (lengths > 1e-3).double()  # a discrete target, or another model's parameter, has no slope
        axes = axes * felt[:, None]
        left = axes.mT @ torch.linalg.solve_ex(precision, axes.expand(len(precision), -1, -1, -1))[0]
        return -(left + (1 - felt).diag_embed()).logdet() / 2
