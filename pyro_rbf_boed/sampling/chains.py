"""Parallel Metropolis–Hastings chains, one for each particle of a posterior."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.distributions import constraints

from .._utils.tensors import Params, take
from .proposal import COARSE, Proposal
from .transforms import Unconstrain

_MOST_SWEEPS, _LEAST_ACCEPTANCE, _MOST_STUCK = 4, 0.5, 0.12

Score: TypeAlias = Callable[[Params], tuple[Tensor, Tensor]]
"""A function from parameters ``[N, *event]`` to their log prior density and log likelihood, each ``[N]``."""


class Particles(NamedTuple):
    """Equally weighted posterior draws ``[N, *event]``, their log likelihoods ``[N]``, and the log evidence."""

    params: Params
    log_likelihood: Tensor
    log_evidence: float


class Chains:
    """Markov chains in unconstrained coordinates, whose target is the prior times the likelihood to some ``power``.

    Args:
        draws: the initial states ``[N, *event]``.
        supports: the support of each parameter.
        score: gives the log prior density and the log likelihood.
        known: what ``score`` gives at the ``draws``, if that need not be computed again.
    """

    def __init__(
        self,
        draws: Params,
        supports: Mapping[str, constraints.Constraint],
        score: Score,
        known: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        self.space, self.score, self.power, self.log_evidence = Unconstrain(draws, supports), score, 1.0, 0.0
        self.x = self.space.rows(draws)
        self.log_prior, self.scores = (
            self._evaluate(self.x) if known is None else (known[0] + self.space.params(self.x)[1], known[1])
        )

    def _evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log prior, with its Jacobian, and the log likelihood, each ``[N]``, at unconstrained ``x`` [N, P]."""
        params, log_prior = self.space.params(x)
        inside, scores = log_prior.isfinite(), torch.full_like(log_prior, -math.inf)
        if inside.any():
            prior, found = self.score(take(params, inside))
            log_prior[inside] += prior.double().nan_to_num(-math.inf, -math.inf, -math.inf)
            scores[inside] = found.double().nan_to_num(-math.inf, -math.inf, -math.inf)
        return log_prior, scores.where(log_prior.isfinite(), -math.inf)

    def _metropolis(self, trial: Tensor, log_hastings: Tensor) -> Tensor:
        """Accept or reject the proposals ``trial`` [N, P], and return which were accepted, ``[N]``."""
        log_prior, scores = self._evaluate(trial)
        ratio = log_prior - self.log_prior + self.power * (scores - self.scores) + log_hastings
        accept = torch.rand(len(trial), dtype=torch.float64).log() < ratio
        self.x = trial.where(accept[:, None], self.x)
        self.log_prior, self.scores = log_prior.where(accept, self.log_prior), scores.where(accept, self.scores)
        return accept

    def move_independently(self) -> bool:
        """Take up to four independence Metropolis–Hastings steps, and return whether nearly every chain moved.

        The proposal is a small mixture fitted to the chains. The steps stop, with False, once under half of a step's
        proposals are accepted, as on a curved or multimodal target.
        """
        proposal = Proposal(self.x, self.space.continuous, self.x, COARSE)
        stuck, own = torch.ones(len(self.x), dtype=torch.bool), proposal.log_prob(self.x)
        for _ in range(_MOST_SWEEPS):
            other = proposal.log_prob(trial := proposal.sample(len(self.x)))
            if (accept := self._metropolis(trial, own - other)).double().mean() < _LEAST_ACCEPTANCE:
                break
            stuck, own = stuck & ~accept, other.where(accept, own)
            if stuck.double().mean() < _MOST_STUCK:
                return True
        return False

    def particles(self) -> Particles:
        """The current particles, in a random order."""
        order = torch.randperm(len(self.x))
        return Particles(self.space.params(self.x[order])[0], self.scores[order], self.log_evidence)
