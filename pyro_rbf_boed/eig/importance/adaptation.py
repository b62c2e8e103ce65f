"""Fit a mixture proposal to each outcome's posterior, without sight of the latents that generated the outcome."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...inference.fisher import is_gaussian
from .descent import find_modes
from .initialization import Initialization, is_first_occurrence
from .integrand import Integrand
from .proposal import Proposals
from .weights import BankSummary, importance_weights

_REPLICATES = 16
_TRIAL_ROWS = 64


class Effort(NamedTuple):
    """The work on each outer draw in one round.

    There are ``starts`` mode searches of ``steps`` steps, and then ``refits`` steps of expectation–maximisation on
    ``pilot`` draws each. The final mixture has up to ``components`` components, and ``draws`` draws are taken from it.
    """

    level: float
    starts: int
    steps: int
    refits: int
    pilot: int
    draws: int
    components: int

    @classmethod
    def at(cls, level: float, room: int = 256) -> "Effort":
        """The effort at a ``level`` from 0 up. Each level doubles the draws, the starts and the components.

        The starts and the components are capped at ``room``, and the components also at 64.
        """
        starts, pilot, draws, components = (round(count * 2**level) for count in (4, 16, 28, 5))
        refits = min(1 + math.ceil(level), 4)
        return cls(level, min(starts, room), round(12 + 8 * level), refits, pilot, draws, min(components, room, 64))


class ProposalAdapter:
    """Holds and improves the ``proposals`` of all the outer draws. ``example`` [P] is any value of the latents.

    Laplace approximations at the posterior's modes start a mixture, and population Monte Carlo (Cappé et al., 2008)
    adapts it.
    """

    def __init__(self, integrand: Integrand, example: Tensor) -> None:
        self.integrand, space = integrand, integrand.space
        self.proposals = Proposals.empty(integrand.count, space.width, space.continuous)
        self.unsettled = torch.ones(integrand.count, dtype=torch.bool)
        """Rows whose last search found a new mode, or none that fits. Only those get more starts."""
        densities = integrand.run(torch.tensor([0, 0]), example.expand(2, -1))[0].densities
        self.gaussian = all(is_gaussian(densities[site]) for site in integrand.scored)

    def improve(self, rows: Tensor, seen: Initialization, effort: Effort) -> Tensor:
        """Add modes to the mixtures of the outer draws ``rows`` [n], and refit the mixtures to pilot draws.

        Returns their risk ``[n]``: the relative variance to expect, plus penalties for signs of a missed mode.
        """
        proposals = self.proposals.take(rows)
        known = proposals.centre.shape[1]
        for found in self._modes(rows, seen, effort):
            proposals = proposals.with_new(found)
        old, new = proposals.log_mass.softmax(1).nan_to_num(0).tensor_split([known], 1)
        surprise = new.sum(1) - new.amax(1) * (old.sum(1) == 0)
        misfit = self._misfit(rows, proposals.heaviest(1).centre[:, 0])
        self.unsettled[rows] = (surprise > 0.02) | (misfit > 3)
        for left in reversed(range(effort.refits)):
            proposals, variance = self._refit(
                rows, proposals.heaviest(effort.components), seen.summary, effort, left > 0
            )
        self.proposals = self.proposals.replaced(rows, proposals)
        return variance * effort.pilot / effort.draws + 10 * (misfit - 5).sigmoid().square() + surprise / 10

    def _modes(self, rows: Tensor, seen: Initialization, effort: Effort) -> Iterator[Proposals]:
        """Yield components at the posteriors' modes, under the true noise and under a Gaussian in its place."""
        starts, few = seen.starts, 2 * max(2, len(self.integrand.space.levels))
        wanted = self.unsettled[rows, None] | (torch.arange(starts.shape[1]) < few)
        wanted &= is_first_occurrence(starts)
        if not effort.level:  # at first, leave out a rival whose best draw is far behind
            wanted &= ~(seen.heights < (seen.heights.amax(1) - 8 - 2 * seen.steepness)[:, None])
        if not effort.level and len(rows) > 2 * _TRIAL_ROWS and self._is_unimodal(rows, starts, wanted, effort.steps):
            wanted = torch.nn.functional.one_hot(seen.heights.argmax(1), starts.shape[1]).bool()
        rough = self.descend(rows, starts, wanted, True, effort.steps)
        if not self.gaussian:
            reached = self.integrand.score(rows, rough.centre)
            starts = rough.centre.where((reached.prior + reached.likelihood > seen.heights)[..., None], starts)
            yield self.descend(rows, starts, wanted, False, effort.steps)
        yield rough

    def _is_unimodal(self, rows: Tensor, starts: Tensor, wanted: Tensor, num_steps: int) -> bool:
        """Whether all the starts lead to one mode for the first few outcomes, so that one start each is enough.

        It is only tested with over ten latents, none with discrete levels, where each Jacobian is expensive.
        """
        if self.integrand.space.continuous <= 10 or self.integrand.space.levels:
            return False
        found = self.descend(rows[:_TRIAL_ROWS], starts[:_TRIAL_ROWS], wanted[:_TRIAL_ROWS], True, num_steps)
        distinct = self.proposals.take(rows[:_TRIAL_ROWS]).with_new(found)
        return bool((distinct.log_mass.isfinite().sum(1) <= 1).all())

    def descend(self, rows: Tensor, x: Tensor, wanted: Tensor, as_gaussian: bool, num_steps: int) -> Proposals:
        """Search for a mode from each of the starts ``x`` [n, S, P] that is ``wanted`` [n, S].

        Returns a mixture for each of the outer draws ``rows`` [n], with a Laplace component for each start. Those not
        wanted have no mass. ``as_gaussian`` and ``num_steps`` are as in ``find_modes``.
        """
        centre, root = x.clone(), torch.eye(self.integrand.space.continuous).to(x).repeat(*wanted.shape, 1, 1)
        height, own = x.new_full(wanted.shape, -math.inf), rows[:, None].expand_as(wanted)[wanted]
        if len(own):
            centre[wanted], root[wanted], height[wanted], _ = find_modes(
                self.integrand, own, x[wanted], as_gaussian, num_steps
            )
        return Proposals.through(centre, root, height)

    def _refit(
        self, rows: Tensor, old: Proposals, bank: BankSummary, effort: Effort, grow: bool
    ) -> tuple[Proposals, Tensor]:
        """Refit the ``old`` mixtures to one pilot sample. Also returns the relative variance ``[n]`` that it showed."""
        parts, worst = [], []
        for _, weights in importance_weights(self.integrand, rows, old, bank, effort.pilot):
            parts.append(weights.proposals.refitted(weights.points.x, weights.log_terms))
            largest, index = weights.log_terms.topk(1 + effort.components // 8, 1)
            worst.append((weights.points.pick(index).x, largest, weights.log_total, weights.relative_variance))
        proposals = Proposals(*map(torch.cat, zip(*parts)))
        x, largest, total, variance = map(torch.cat, zip(*worst))
        if grow:  # a point with a large term shows where the mixture is too thin
            added = self.descend(rows, x, largest > total[:, None] + math.log(4 / effort.pilot), self.gaussian, 0)
            proposals = proposals.join(added._replace(log_mass=largest.where(added.log_mass.isfinite(), -math.inf)))
        return proposals, variance

    def _misfit(self, rows: Tensor, x: Tensor) -> Tensor:
        """A posterior-predictive check ``[n]`` of the modes ``x`` [n, P].

        It is the number of standard deviations by which each outcome's log likelihood falls short of that of outcomes
        drawn at its mode.
        """
        actual, replicated, sites = [], [], self.integrand.scored
        for own, part in zip(rows.split(self.integrand.chunk), x.split(self.integrand.chunk)):
            draws, scores = self.integrand.run(own, part)[0], x.new_zeros(_REPLICATES, len(own))
            for density in map(draws.densities.__getitem__, sites):
                scores += torch.stack([density.log_prob(density()) for _ in range(_REPLICATES)])
            actual.append(draws.log_prob(sites))
            replicated.append(scores)
        typical = torch.cat(replicated, 1)
        return ((typical.mean(0) - torch.cat(actual)) / typical.std(0).clamp_min(0.7)).nan_to_num(10, 10, 10)
