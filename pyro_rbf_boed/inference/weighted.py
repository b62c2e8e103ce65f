"""A posterior as weighted particles, which absorbs data at a cost that does not grow with their number."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

from .._utils.isolation import seeded
from .._utils.tensors import Params, take
from ..models.data import Data
from ..sampling.chains import Chains, Particles
from ..sampling.smc import resample
from ..sampling.transforms import FEW_PARAMETERS
from .checks import surprise
from .likelihood import is_separable, replicated_log_likelihood
from .particles import ParticlePosterior, ParticleSet

ENOUGH, TOO_FEW = 1 / 2, 1 / 8
"""Effective sample sizes, as shares of the particles: under which they are moved, and under which they are tempered."""
_SCREENED, _ORDINARY = 128, 0.04  # replicates, and the quantile of their log likelihood that data may fall to


@dataclass(frozen=True)
class WeightedPosterior(ParticleSet):
    """Iterated batch importance sampling (Chopin, 2002): new data change the weights, and only seldom the particles.

    A move of the particles costs a pass over all n observations. But one is needed only when the effective sample size
    halves, which takes about n/P further observations for P parameters. So the mean cost of one stays the same.
    """

    log_weights: tuple[Tensor, ...] = ()
    """For each rival model, ``[N]``, normalised."""
    age: int = 0
    """The number of updates since the particles last moved."""
    memo: dict[str, object] = field(default_factory=dict, compare=False)
    """Whatever has been computed from the particles' positions alone. It is shared until they move."""
    drifts: ClassVar[bool] = False
    """Whether earlier data were made by other values of the parameters than the present ones."""

    def moved_to(self, posterior: ParticleSet) -> Self:
        """A copy with the particles and the data of ``posterior``, and equal weights."""
        equal = (torch.full((posterior.size,), -math.log(posterior.size), dtype=torch.float64),)
        found = replace(self, particles=posterior.particles, data=posterior.data, age=0, memo={})
        return replace(found, log_weights=equal * len(posterior.particles))

    @cached_property
    def resampled(self) -> ParticlePosterior:
        """Equally weighted particles, by systematic resampling. They are the same every time."""
        particles = []
        for (params, scores, evidence), weights in zip(self.particles, self.log_weights):
            with seeded(0):
                rows = resample(weights, self.size)[torch.randperm(self.size)] if weights.std() else slice(None)
            particles.append(Particles(take(params, rows), scores[rows], evidence))
        return ParticlePosterior(self.joint, tuple(particles), self.data)

    @cached_property
    def _pooled(self) -> tuple[Params, Tensor]:
        """The latents of all the rival models' particles, and their log weights within the whole posterior."""
        if len(self.particles) == 1 and not self.joint.owners:
            return self.particles[0].params, self.log_weights[0]
        parts = [self.joint.embed(index, x.params) for index, x in enumerate(self.particles)]
        weights = torch.stack(self.log_weights) + self.log_joint.log_softmax(0)[:, None]
        return {site: torch.cat([x[site] for x in parts]) for site in parts[0]}, weights.flatten()

    def draw(self, count: int) -> tuple[Params, Tensor]:
        """Up to ``count`` distinct particles as all the latents ``[n, *event]``, and their weights ``[n]``."""
        latents, log_weights = self._pooled
        if count >= len(log_weights):
            return latents, log_weights.exp()
        rows, counts = resample(log_weights, count).unique_consecutive(return_counts=True)
        return take(latents, rows), counts.double() / count

    def advanced(self) -> Self:
        """The distribution of the parameters at the next measurement. Unless they drift, that is this one."""
        return self

    def updated(self, new: Data) -> Self:
        """The posterior given the ``new`` data as well, by weights if those will do, and otherwise by tempering."""
        return self.updated_by_weights(new) or self.tempered(new)

    def tempered(self, new: Data) -> Self:
        """The posterior given the ``new`` data as well, by tempered sequential Monte Carlo."""
        return self.moved_to(self.resampled.updated(new))

    def updated_by_weights(self, new: Data) -> Self | None:
        """The posterior given the ``new`` data as well, with a quick move at most; None if it needs tempering."""
        if not is_separable(self.joint, new.designs[0]):
            return None
        data = new if self.data is None else self.data.join(new)
        found = self._multiplied([self.log_likelihood(i, x.params, new) for i, x in enumerate(self.particles)])
        return replace(found, data=data, age=self.age + 1)._kept_diverse()

    def reweighted(self) -> Self:
        """The posterior under a likelihood that has changed, as it does when a surrogate is refined."""
        if (data := self.data) is None:
            return self
        changes = [self.log_likelihood(i, x.params, data) - x.log_likelihood for i, x in enumerate(self.particles)]
        return self._multiplied(changes)._kept_diverse() or self.moved_to(self.resampled.reweighted())

    def _multiplied(self, log_factors: list[Tensor]) -> Self:
        """A copy in which each particle's likelihood has a further factor. A model that is ruled out stays as it is."""
        particles, weights = list(self.particles), list(self.log_weights)
        for index, ((params, scores, evidence), factors) in enumerate(zip(self.particles, log_factors)):
            if evidence > -math.inf:
                own = (weights[index] + factors).where(weights[index] > -math.inf, -math.inf)
                total = float(own.logsumexp(0))
                particles[index], weights[index] = Particles(params, scores + factors, evidence + total), own - total
        return replace(self, particles=tuple(particles), log_weights=tuple(weights))

    def _kept_diverse(self) -> Self | None:
        """Itself while every model's effective sample size is ample; or else moved, if a quick move will do."""
        sizes = [1 / float((2 * weights).exp().sum()) / self.size for weights in self.log_weights]
        if all(size >= ENOUGH for size in sizes):
            return self
        return self._moved() if all(size >= TOO_FEW for size in sizes) else None

    def _moved(self) -> Self | None:
        """The same posterior after resampling and a few independence steps; None if those do not mix."""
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
        """``checks.surprise`` of the ``new`` data that led to ``after``; or 0 if a quick look finds them ordinary."""
        if after.age and len(self.particles) == 1:
            (before,), (now,), weights = self.particles, after.particles, after.log_weights[0].exp()
            usual = replicated_log_likelihood(self.joint, self.draw(_SCREENED)[0], new).nanquantile(_ORDINARY)
            if weights @ (now.log_likelihood - before.log_likelihood).where(weights > 0, 0.0) >= usual:
                return 0.0
        return self._surprise(after, new)

    def _surprise(self, after: Self, new: Data) -> float:
        return surprise(self.resampled, after.resampled, new)
