"""A posterior as weighted particles, whose mean cost per update does not grow with the number of observations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import ClassVar, Self

import torch
from torch import Tensor

from .._utils.isolation import seeded
from .._utils.tensors import Params, join, take
from ..models.data import Data
from ..sampling.chains import Chains, Particles
from ..sampling.smc import resample
from ..sampling.transforms import FEW_PARAMETERS
from .checks import surprise
from .likelihood import is_separable, with_replicates
from .particles import ParticlePosterior, ParticleSet

ENOUGH, TOO_FEW = 1 / 2, 1 / 8
"""Effective sample sizes, as shares of the particles: under which they are moved, and under which they are tempered."""
_ORDINARY = 0.02  # the quantile of replicates' log likelihood that ordinary data may fall to


@dataclass(frozen=True)
class WeightedPosterior(ParticleSet):
    """Iterated batch importance sampling (Chopin, 2002): new data change the weights, and only seldom the particles.

    A move of the particles costs a pass over all n observations. But one is needed only when the effective sample size
    halves, which takes about n/P further observations for P parameters. So the mean cost of one stays the same.
    """

    log_weights: tuple[Tensor, ...] = ()
    """The normalised log weights ``[N]`` of each rival model's particles."""
    age: int = 0
    """The number of updates since the particles last moved."""
    is_ordinary: bool = False
    """Whether the last data's log likelihood was typical of replicates, so that they need no predictive check."""
    memo: dict[str, object] = field(default_factory=dict, compare=False)
    """A cache of results that do not depend on the weights. Copies share it until the particles or the model change."""
    drifts: ClassVar[bool] = False
    """Whether earlier data were made by other values of the parameters than the present ones."""

    def moved_to(self, posterior: ParticleSet) -> Self:
        """A copy with the particles and the data of ``posterior``, and equal weights."""
        equal = (torch.full((posterior.size,), -math.log(posterior.size), dtype=torch.float64),)
        found = replace(self, particles=posterior.particles, data=posterior.data, age=0, is_ordinary=False, memo={})
        return replace(found, log_weights=equal * len(posterior.particles))

    @cached_property
    def resampled(self) -> ParticlePosterior:
        """The posterior as equally weighted particles, by systematic resampling with a fixed seed."""
        particles = []
        for (params, scores, evidence), weights in zip(self.particles, self.log_weights):
            with seeded(0):
                rows = resample(weights, self.size)[torch.randperm(self.size)] if weights.std() else slice(None)
            particles.append(Particles(take(params, rows), scores[rows], evidence))
        return ParticlePosterior(self.joint, tuple(particles), self.data)

    @cached_property
    def pooled(self) -> Params:
        """All the latents ``[H·N, *event]``, for the particles of each of the H rival models in turn."""
        return reduce(join, (self.joint.embed(index, x.params) for index, x in enumerate(self.particles)))

    @cached_property
    def _pooled_weights(self) -> Tensor:
        if len(self.particles) == 1:
            return self.log_weights[0]
        return (torch.stack(self.log_weights) + self.log_joint.log_softmax(0)[:, None]).flatten()

    def choose(self, count: int) -> tuple[Tensor | slice, Tensor]:
        """The rows of up to ``count`` distinct particles in ``pooled``, by systematic resampling, and their weights."""
        if count >= len(log_weights := self._pooled_weights):
            return slice(None), log_weights.exp()
        rows, counts = resample(log_weights, count).unique_consecutive(return_counts=True)
        return rows, counts.double() / count

    def draw(self, count: int) -> tuple[Params, Tensor]:
        """Up to ``count`` distinct particles as all the latents ``[n, *event]``, and their weights ``[n]``."""
        rows, weights = self.choose(count)
        return take(self.pooled, rows), weights

    def advanced(self) -> Self:
        """The distribution of the parameters at the next measurement, which without drift is the posterior itself."""
        return self

    def updated(self, new: Data) -> Self:
        """Update with ``new`` data: by importance weights if enough particles survive, and otherwise by tempering."""
        return self.updated_by_weights(new) or self.tempered(new)

    def tempered(self, new: Data) -> Self:
        """The posterior given the ``new`` data as well, by tempered sequential Monte Carlo."""
        return self.moved_to(self.resampled.updated(new))

    def updated_by_weights(self, new: Data) -> Self | None:
        """Update with ``new`` data by importance weights, and one resample-move step at most.

        Returns None if that is not enough, and the update needs tempering.
        """
        if not is_separable(self.joint, new.designs[0]):
            return None
        data = new if self.data is None else self.data.join(new)
        latents = (self.joint.embed(index, x.params) for index, x in enumerate(self.particles))
        scores, replicated = zip(*(with_replicates(self.joint, x, new) for x in latents))
        found, index = self._multiplied(scores), int(self.log_joint.argmax()) if scores[1:] else 0
        fit = self.log_weights[index].exp() @ scores[index]
        is_ordinary = bool((replicated[index] <= fit).sum() > _ORDINARY * len(replicated[index]))
        return replace(found, data=data, age=self.age + 1, is_ordinary=is_ordinary)._kept_diverse()

    def reweighted(self) -> Self:
        """The posterior under a likelihood that has changed, as it does when a surrogate is refined."""
        if (data := self.data) is None:
            return self
        changes = [self.log_likelihood(i, x.params, data) - x.log_likelihood for i, x in enumerate(self.particles)]
        return replace(self._multiplied(changes), memo={})._kept_diverse() or self.moved_to(self.resampled.reweighted())

    def _multiplied(self, log_factors: Sequence[Tensor]) -> Self:
        """A copy with each particle's likelihood multiplied by a factor, from ``log_factors`` [N] for each model.

        The weights and the evidence follow. A rival model that is ruled out stays as it is.
        """
        particles, weights = list(self.particles), list(self.log_weights)
        for index, ((params, scores, evidence), factors) in enumerate(zip(self.particles, log_factors)):
            if evidence > -math.inf:
                own = (weights[index] + factors).where(weights[index] > -math.inf, -math.inf)
                total = float(own.logsumexp(0))
                particles[index], weights[index] = Particles(params, scores + factors, evidence + total), own - total
        return replace(self, particles=tuple(particles), log_weights=tuple(weights))

    def _kept_diverse(self) -> Self | None:
        """The posterior, resampled and moved if any rival model's effective sample size is under half its particles.

        Returns None if one is under an eighth, or if the move does not mix.
        """
        sizes = [1 / float((2 * weights).exp().sum()) / self.size for weights in self.log_weights]
        if all(size >= ENOUGH for size in sizes):
            return self
        return self._moved() if all(size >= TOO_FEW for size in sizes) else None

    def _moved(self) -> Self | None:
        """The posterior after resampling and a few independence Metropolis–Hastings steps.

        Returns None if the steps do not mix, or if the parameters are too many or not all continuous.
        """
        assert self.data is not None
        found = []
        for index, (rival, old) in enumerate(zip(self.joint.rivals, self.resampled.particles)):
            if old.log_evidence > -math.inf:
                known = rival.log_prior(old.params), old.log_likelihood
                chains = Chains(old.params, rival.supports, self._score(index, self.data, 0), known)
                if (
                    not chains.space.continuous == chains.x.shape[1] <= FEW_PARAMETERS
                    or not chains.move_independently()
                ):
                    return None
                old = chains.particles()._replace(log_evidence=old.log_evidence)
            found.append(old)
        return self.moved_to(replace(self, particles=tuple(found)))

    def surprise(self, after: Self, new: Data) -> float:
        """By how many nats the ``new`` data that led to ``after`` fail the predictive check; negative if they pass."""
        return surprise(self.resampled, after.resampled, new)
