"""Multiple importance sampling (Veach and Guibas, 1995) of an integral, from a bank of prior draws and a proposal.

With M draws from the prior p and m from the proposal q, the balance heuristic gives a point of likelihood L the term

    c = L / (M + m·q/p).

Where L is under a floor, the bank alone counts, with c = L/M, so q is evaluated at few of the bank's draws.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .integrand import Integrand, Points
from .proposal import Proposals

_CHUNK_FLOATS = 2**21


class BankSummary(NamedTuple):
    """A bank's likelihoods for each of n outer draws: the draws above a floor one by one, and the rest as a sum."""

    size: int
    floor: Tensor  # [n]
    best: Points  # [n, K], those above the floor, padded with likelihoods of −∞
    rest: Tensor  # [n], log Σ L over the others
    rest_means: Tensor  # [n, 1 + F], their mean log likelihood and features, weighted by L

    @classmethod
    def join(cls, parts: Sequence["BankSummary"]) -> "BankSummary":
        """Concatenate summaries of the same bank for different outer draws."""
        width, padded = max(part.best.x.shape[1] for part in parts), []
        for part in parts:
            columns, last = torch.arange(width), part.best.x.shape[1] - 1
            x, prior, likelihood = (z[:, columns.clamp_max(last)] for z in part.best)
            padded.append((x, prior, likelihood.masked_fill(columns > last, -math.inf)))
        floor, rest, means = map(torch.cat, zip(*((x.floor, x.rest, x.rest_means) for x in parts)))
        return cls(parts[0].size, floor, Points(*map(torch.cat, zip(*padded))), rest, means)

    def take(self, rows: Tensor | slice) -> "BankSummary":
        """The summary for the outer draws at ``rows``."""
        best = Points(*(part[rows] for part in self.best))
        return BankSummary(self.size, self.floor[rows], best, self.rest[rows], self.rest_means[rows])


def summarize(points: Points, floor: Tensor, features: Tensor | None = None) -> BankSummary:
    """Summarise a bank's ``points`` [n, M] about the log likelihoods ``floor`` [n].

    ``BankSummary.rest_means`` is empty unless the bank's ``features``, ``[M, F]`` or ``[n, M, F]``, are given.
    """
    # What lies under the floor is a small part of the sum, for which single precision is enough.
    base = _finite(floor)[:, None]
    rest = (points.likelihood - base).float()
    above = rest > (floor[:, None] - base).float()
    top, index = rest.topk(max(1, int(above.count_nonzero(1).max())), 1, sorted=False)
    best, is_above = points.pick(index), above.gather(1, index)
    best = best._replace(likelihood=best.likelihood.where(is_above, -math.inf))
    rest.scatter_(1, index, top.masked_fill(is_above, -math.inf))
    top = rest.amax(1, keepdim=True)
    weights = rest.sub_(_finite(top)).clamp_min_(-60).exp()  # exp is slow where it underflows
    total, means = weights.sum(1, keepdim=True), base[:, :0]
    if features is not None:
        scores = base + _finite(top) + rest.mul_(weights).sum(1, keepdim=True) / total
        means = torch.cat([scores, (weights[:, None] @ features.float())[:, 0] / total], 1)
    return BankSummary(points.likelihood.shape[1], floor, best, (base + top + total.log())[:, 0], means)


def _finite(x: Tensor) -> Tensor:
    return x.nan_to_num(0, 0, 0)


class IntegralBounds(NamedTuple):
    """Lower and upper bounds in expectation, ``low`` and ``high`` [n], on the logs of n inner integrals."""

    low: Tensor
    high: Tensor
    controls: Tensor
    """Control variates ``[n, 3 + F]`` of mean zero.

    Two measure how far out the proposal's draws fell. The others are the posterior means of the log likelihood and of
    the features, less their values at the positive sample.
    """


class ImportanceWeights:
    """The balance-heuristic terms L / (M + m·q/p) of n integrals, by multiple importance sampling.

    Each integral has m points ``drawn`` [n, m] from its mixture q in ``proposals``, and the M draws of a ``bank`` from
    the prior p. L is a point's likelihood.
    """

    def __init__(self, proposals: Proposals, drawn: Points, proposal_controls: Tensor, bank: BankSummary) -> None:
        self.proposal_controls = proposal_controls
        self.proposals, self.bank, self.count = proposals, bank, drawn.x.shape[1]
        drawn = drawn._replace(likelihood=drawn.likelihood.where(self._is_shared(drawn), -math.inf))
        self.points = Points(*(torch.cat(pair, 1) for pair in zip(drawn, bank.best)))
        self.log_terms = self.points.likelihood - self._log_count(self.points)
        self.log_rest = bank.rest - math.log(bank.size)
        self.log_total = torch.logaddexp(self.log_terms.logsumexp(1), self.log_rest)

    def _is_shared(self, points: Points) -> Tensor:
        return (points.likelihood > self.bank.floor[:, None]) & points.prior.isfinite()

    def _log_count(self, points: Points) -> Tensor:
        """The log of the balance heuristic's denominator, M + m·q/p, at ``points``; log M for those under the floor."""
        banked = torch.full_like(points.prior, math.log(self.bank.size))
        if not self.count:
            return banked
        proposed = math.log(self.count) + self.proposals.log_prob(points.x) - points.prior
        return torch.logaddexp(banked, proposed.where(self._is_shared(points), -math.inf))

    @property
    def relative_variance(self) -> Tensor:
        """The relative variance ``[n]`` of each integral, which is about the gap to expect between its bounds."""
        shares = (self.log_terms - self.log_total[:, None]).exp()
        drawn = shares[:, : self.count].sum(1).square() / max(self.count - 1, 1)
        return (shares.square().sum(1) - drawn).nan_to_num(1.0).clamp(0, 1)

    def bounds(self, own: Points, features: Callable[[Tensor, Tensor], Tensor]) -> IntegralBounds:
        """Bound each log integral from below and from above, in expectation.

        The sum of the terms is unbiased, so its log is too low. With the positive sample ``own`` [n, 1] in it, it is
        too high. That sample joins the bank with probability M/(M + m·q/p), and otherwise replaces one of the
        proposal's draws. ``features`` maps latents and their log prior to control-variate features.
        """
        log_count = self._log_count(own)
        log_own, banked = own.likelihood - log_count, (math.log(self.bank.size) - log_count).exp()
        chances = torch.cat([banked, ((1 - banked) / max(self.count, 1)).expand(-1, self.count)], 1)
        scale = torch.maximum(self.log_total[:, None], log_own)
        terms, rest, mine = ((x - scale).exp() for x in (self.log_terms, self.log_rest[:, None], log_own))

        totals = terms.sum(1, keepdim=True) + rest + mine - pad(terms[:, : self.count], (1, 0))
        totals = totals.clamp_min(1e-15)
        # Given the whole set of draws, each is the positive sample with a probability in proportion to its term.
        odds = chances / totals
        shares = terms * (odds.sum(1, keepdim=True) - pad(odds[:, 1:], (0, terms.shape[1] - self.count)))

        def values(x: Tensor, prior: Tensor, likelihood: Tensor) -> Tensor:
            return torch.cat([_finite(likelihood)[..., None], features(x, prior)], 2)

        origin = values(*own)
        step = max(1, _CHUNK_FLOATS // (4 * shares.shape[1] * origin.shape[2]))
        chunks = zip(*(part.split(step) for part in (shares, origin, *self.points)))
        controls = torch.cat([(share[:, None] @ (values(*points) - start))[:, 0] for share, start, *points in chunks])
        controls += rest * odds.sum(1, keepdim=True) * (self.bank.rest_means - origin[:, 0])
        return IntegralBounds(
            self.log_total,
            scale[:, 0] + (chances * totals.log()).sum(1),
            torch.cat([self.proposal_controls, controls], 1),
        )


def importance_weights(
    integrand: Integrand, rows: Tensor, proposals: Proposals, bank: BankSummary, count: int
) -> Iterator[tuple[slice, ImportanceWeights]]:
    """Draw and weight ``count`` fresh points for each of the outer draws ``rows`` [n], a slice at a time."""
    floats = (count + bank.best.x.shape[1]) * (proposals.centre[0].numel() + proposals.root[0, 0].numel() // 4)
    step = max(1, _CHUNK_FLOATS // floats)
    for start in range(0, len(rows), step):
        part = slice(start, start + step)
        own = proposals.take(part)
        x, proposal_controls = own.sample(count)
        yield part, ImportanceWeights(own, integrand.score(rows[part], x), proposal_controls, bank.take(part))
