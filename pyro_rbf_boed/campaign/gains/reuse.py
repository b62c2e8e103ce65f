"""The one-step EIG by sample reuse, which serves any model and gains of any size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._utils.isolation import seeded
from ..._utils.tensors import as_matrix, take
from ...eig.contrastive import is_saturated, log_likelihood_blocks, posterior_averages
from ...eig.derived import Neighbourhoods, blended
from ...eig.linearized import LinearizedEIG
from ...inference.particles import ParticlePosterior
from ...optim.criterion import Scores
from ...sampling.transforms import is_countable
from ...simulation.failures import MAX_FAILED_SHARE

_FLOATS = 2**18


@dataclass(frozen=True)
class _Settings:
    """Tuned constants of the one-step EIG, as set on ``benchmarks/adaptive.py``."""

    num_draws: int = 1024
    """The number of posterior particles on which sample reuse scores a design, at a fidelity of 1."""
    num_inner: int = 16
    """With nuisance parameters, the most inner particles for each outer one."""
    num_linearized: int = 48
    """Particles at which the Fisher information is taken."""
    margin: float = 0.5
    """Only designs within this many nats of the best get the Fisher (Laplace) correction."""
    step: float = 1e-5
    """The finite-difference step, in posterior standard deviations."""


_SETTINGS = _Settings()


class ReuseEIG:
    """The EIG by nested Monte Carlo with sample reuse (Huan and Marzouk, 2013), on N ≤ 1024·``fidelity`` particles.

    The estimate is the mean KL divergence of the next posterior from the present one. Where an outcome picks out a
    single particle, that saturates at log N, and the Fisher (Laplace) EIG of ``LinearizedEIG`` gives the rest. With
    nuisance parameters it is the contrastive bound of ``Neighbourhoods``. Each design is scored jointly with those
    ``pending`` [q, ...].
    """

    def __init__(self, posterior: ParticlePosterior, fidelity: float, pending: Tensor) -> None:
        self.posterior, self.joint = posterior, posterior.joint
        self.seed, self.pending = int(torch.randint(2**31, ())), pending
        size = min(round(fidelity * _SETTINGS.num_draws), posterior.size // (4 if self.joint.nuisances else 1))
        extra = min(_SETTINGS.num_inner * size, posterior.size - size) if self.joint.nuisances else 0
        latents, which = posterior.draw(size + extra)
        self.outer = self.inner = take(latents, slice(size))
        self.size, self.count, self.critic = size, extra or size, None
        self.which = which[: min(size, _SETTINGS.num_linearized)]
        if extra:  # a second sample that held the first would seem to know each outcome's cause
            self.inner = take(latents, slice(size, None))
            self.critic = Neighbourhoods(*(as_matrix(self.joint.target_values(x)) for x in (self.outer, self.inner)))
        self.width = self.joint.num_outputs(self.outer)
        self.pending_matrix = torch.zeros(())
        for index, design in enumerate(pending):
            self.pending_matrix = self.pending_matrix + self._matrix(design, self.seed + 1 + index)

    def __call__(self, designs: Tensor) -> Scores:
        """The EIG and its standard error, in nats, at ``designs`` [K, *design_shape]; NaN where too many runs fail."""
        parts = [self._reduce(x + self.pending_matrix if len(self.pending) else x) for x in self._matrices(designs)]
        first, second, saturation = map(torch.cat, zip(*parts))
        terms, usable = first if self.critic is None else blended(first, second), ~saturation.isnan()
        gains = terms.where(usable, 0.0).sum(1) / usable.sum(1)
        errors = (terms - gains[:, None]).where(usable, 0.0).norm(dim=1) / usable.sum(1)
        gains = gains.where(usable.double().mean(1) >= 1 - MAX_FAILED_SHARE, math.nan)
        competitive = gains >= gains.nan_to_num(-math.inf).max() - _SETTINGS.margin
        if len(rows := (is_saturated(saturation.nanmean(1)) & competitive).nonzero()[:, 0]):
            linear = torch.zeros(len(rows), len(self.which), dtype=torch.float64)
            for columns, linearized in self._linearized:
                linear[:, columns] = linearized(designs[rows], self.pending).nan_to_num(0, 0, 0)
            beyond = (linear - (math.log(self.size) if self.critic is None else gains[rows, None])).clamp_min(0)
            gains[rows] += (saturation[rows, : len(self.which)] * beyond).nanmean(1).nan_to_num(0)
        return Scores(gains, errors)

    @cached_property
    def _linearized(self) -> list[tuple[Tensor, LinearizedEIG]]:
        """For each rival model with continuous parameters, its rows among the first draws, and their Fisher EIG."""
        found = []
        for rival in self.which.unique().tolist():
            if not all(map(is_countable, self.joint.rivals[rival].supports.values())):
                rows = (self.which == rival).nonzero()[:, 0]
                draws, particles = take(self.joint.restrict(rival, self.outer), rows), self.posterior.particles[rival]
                found.append((rows, LinearizedEIG(self.joint, rival, draws, particles.params, _SETTINGS.step)))
        return found

    def _reduce(self, matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Reduce log-likelihood matrices ``[k, size, count]`` to EIG terms and each outcome's saturation.

        Without a critic the first two results are both the terms ``[k, size]``. With one they are its numerators and
        denominators ``[k, size, S]``, for ``blended``. The saturation ``[k, size]`` is the posterior weight of the
        positive sample, or with a critic the largest weight.
        """
        if self.critic is None:
            positive = matrices.diagonal(dim1=1, dim2=2).clone()
            total, mean = posterior_averages(matrices)
            terms = (mean - total).double() + (~total.isnan()).sum(1, keepdim=True).double().log()
            return terms, terms, (positive - total).exp().double()
        first, second = map(torch.stack, zip(*(self.critic.critics([(slice(None), matrix)]) for matrix in matrices)))
        top = matrices.amax(2)  # −∞ for an outcome that no inner particle explains, which is as saturated as can be
        return first, second, (top - posterior_averages(matrices)[0]).exp().where(top != -math.inf, 1.0).double()

    def _matrices(self, designs: Tensor) -> Iterator[Tensor]:
        """Yield log-likelihood matrices log p(yᵢ | θⱼ), ``[k, size, count]``, for k designs at a time.

        The rows of failed runs are NaN.
        """
        step = _FLOATS // (self.size * self.count * self.width)
        if step < 4 or self.critic is not None or self.joint.findings.has_dependent_observations:
            yield from (self._matrix(design, self.seed)[None] for design in designs)
            return
        for chunk in designs.split(2 * step):
            with seeded(self.seed):
                draws, matrices = self.joint.predictive_grid(self.outer, chunk), []
                for site in self.joint.observations:
                    density = draws.densities[site]
                    y = None if density.left else density.at_quantiles(latin_hypercube(density.core.batch_shape[1:]))
                    y = density() if y is None else y
                    matrices.append(density.log_prob(y.transpose(0, 1)[:, :, None]).transpose(0, 1))
            yield _mask_failed(sum(matrices[1:], matrices[0]))

    def _matrix(self, design: Tensor, seed: int) -> Tensor:
        """The log-likelihood matrix ``[size, count]`` at one ``design``, with the noise drawn from ``seed``."""
        joint, observations = self.joint, self.joint.observations
        with seeded(seed):
            outer = joint.predictive(self.outer, design.expand(self.size, *design.shape))
            ys = outer.outcomes()
        if joint.findings.has_dependent_observations:
            rows = torch.arange(self.size).split(max(1, _FLOATS // (self.count * self.width)))
            runs = (
                joint.predictive_grid(self.inner, design.expand(len(part), *design.shape), take(ys, part))
                for part in rows
            )
            matrix = torch.cat([draws.log_prob(observations) for draws in runs])
        else:
            inner = (
                outer if self.critic is None else joint.predictive(self.inner, design.expand(self.count, *design.shape))
            )
            fns, everywhere = [inner.densities[site] for site in observations], torch.ones(self.count, dtype=torch.bool)
            usable = everywhere if fns[0].failed is None else ~fns[0].failed
            matrix = torch.cat([block for _, block in log_likelihood_blocks(fns, list(ys.values()), usable)])
        failed = ~as_matrix(ys).isfinite().all(1)
        return matrix.nan_to_num(-math.inf, math.inf, -math.inf).masked_fill(failed[:, None], math.nan)


def _mask_failed(matrices: Tensor) -> Tensor:
    """In log-likelihood ``matrices`` [k, N, N], set the columns of failed runs to −∞, and their rows to NaN.

    In a plain model a failed run scores NaN under any outcome, where it should explain none.
    """
    failed = ~matrices.diagonal(dim1=1, dim2=2).isfinite()
    if not failed.any():
        return matrices
    return matrices.masked_fill(failed[:, None], -math.inf).masked_fill(failed[..., None], math.nan)


def latin_hypercube(shape: torch.Size) -> Tensor:
    """A Latin hypercube sample on (0, 1), stratified along the first axis of ``shape``."""
    return (torch.rand(shape).argsort(0) + torch.rand(shape, dtype=torch.float64).clamp(1e-6, 1 - 1e-6)) / shape[0]
