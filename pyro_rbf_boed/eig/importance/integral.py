"""An inner integral for every outer draw, by adaptive importance sampling, with bounds on its logarithm.

A proposal is fitted to its outcome without sight of the latents that generated that outcome, and the draws that are
averaged are fresh. That is what makes both estimates bounds in expectation.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .adaptation import Effort, ProposalAdapter
from .initialization import initialize
from .integrand import Bank, Integrand, Points
from .weights import BankSummary, IntegralBounds, importance_weights, summarize

MET = 0.028
"""The mean gap in nats at which the bounds have met."""

_ROOM = 2**25  # floats for the components of all the rows
_EASY = 0.012  # at first a row gets no proposal if the bank alone leaves this relative variance


class Integral:
    """Adaptive importance sampling of one ``integrand``, for each of its N outer draws.

    Args:
        own: the positive samples, which are the latents ``[N]`` that generated the outcomes.
        bank: draws a new bank of prior samples, of the given multiple of the usual size. Each round averages over a
            fresh bank, and fits its proposals with the help of the previous round's.

    Attributes:
        bounds: the latest estimates of each log integral.
        risk: ``[N]``, the relative variance to expect of each integral, judged from its outcome alone.
    """

    def __init__(self, integrand: Integrand, own: Points, bank: Callable[[float], Bank]) -> None:
        self.integrand, self.own, self.bank, self.previous_bank = integrand, own, bank, bank(0.5)
        self.adapter, self.risk = ProposalAdapter(integrand, own.x[0]), torch.zeros(integrand.count).double()
        controls = own.x.new_zeros(integrand.count, 3 + integrand.features(own.x, own.prior).shape[1])
        self.bounds = IntegralBounds(self.risk.clone(), self.risk.clone(), controls)

    def converge(self, num_rounds: int, level: float = 0.0) -> float:
        """Refine for up to ``num_rounds`` rounds, and return the mean gap between the bounds in nats.

        The first round treats every outer draw, at ``Effort.at(level)``. In later rounds the gap decides how many draws
        get more work, and their ``risk`` decides which, since choosing by the gap would let a positive sample shape its
        own proposal.
        """
        count, (low, high, _) = len(self.risk), self.bounds
        room = min(max(_ROOM // (count * self.integrand.space.width**2), 6), 256)
        self._refine(torch.arange(count), Effort.at(level))
        for done in range(1, num_rounds):
            order, wanted = self.risk.argsort(descending=True), MET * 1.3 ** (done - 1)
            if (gaps := (high - low)[order]).mean() <= wanted:
                break
            sizes = (math.ceil(count / parts) for parts in (128, 64, 32, 16, 8, 4, 2))
            size = next((n for n in sizes if gaps[n:].sum() + gaps[:n].clamp_max(1).sum() / 5 < wanted * count), count)
            self._refine(order[:size], Effort.at(level + done + math.log2(count / size) / 2, room))
        return max(float((high - low).mean()), 0.0)

    def _refine(self, rows: Tensor, effort: Effort) -> None:
        bank, seen = self.bank(min(2**effort.level, 4)), initialize(self.previous_bank, rows, effort.starts)
        alone = importance_weights(self.integrand, rows, self.adapter.proposals.take(rows), seen.summary, 0)
        risk = torch.cat([weights.relative_variance for _, weights in alone]) * self.previous_bank.size / bank.size
        hard = (risk > _EASY) | (seen.steepness > 5) | (effort.level > 0)
        if hard.any():
            risk[hard] = self.adapter.improve(rows[hard], seen.take(hard), effort)
            self._estimate(rows[hard], bank, seen.summary.floor[hard], effort.draws)
        if not hard.all():
            self._estimate(rows[~hard], bank, seen.summary.floor[~hard], 0)
        self.risk[rows], self.previous_bank = risk, bank

    def _estimate(self, rows: Tensor, bank: Bank, floor: Tensor, count: int) -> None:
        features, summaries = self.integrand.features, []
        for part, points in bank.blocks(rows):
            summaries.append(
                summarize(points, floor[part], features(*points[:2]) if bank.features is None else bank.features)
            )
        for part, weights in importance_weights(
            self.integrand, rows, self.adapter.proposals.take(rows), BankSummary.join(summaries), count
        ):
            low, high, controls = weights.bounds(self.own.take(rows[part]), features)
            for kept, new in zip(self.bounds, (low - bank.log_share, high - bank.log_share, controls)):
                kept[rows[part]] = new
