"""Starting points for each outcome's mode search, and a measure of its difficulty, from a bank of prior draws."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .integrand import Bank, Points
from .weights import BankSummary, summarize

_FLOOR_RANK = 20
_LIKELY = 8


class Initialization(NamedTuple):
    """For each of n outer draws: its summary of a bank, and S starting points with their log posterior densities."""

    summary: BankSummary
    starts: Tensor  # [n, S, P]
    heights: Tensor  # [n, S], log prior + log likelihood

    def take(self, rows: Tensor) -> "Initialization":
        """The initialisation of the outer draws at ``rows``."""
        return Initialization(self.summary.take(rows), self.starts[rows], self.heights[rows])

    @property
    def steepness(self) -> Tensor:
        """How far the best log likelihood in the bank lies above ``BankSummary.floor``, ``[n]``; infinite if they tie.

        It grows as the bank gets too sparse to resolve the posterior.
        """
        return (self.summary.best.likelihood.amax(1) - self.summary.floor).nan_to_num(math.inf, math.inf, math.inf)


def initialize(bank: Bank, rows: Tensor, count: int, features: Tensor | None = None) -> Initialization:
    """Choose about ``count`` starts for the mode search of each of the outer draws ``rows`` [n], from a ``bank``.

    Each of ``bank.groups``, one for each value of the discrete latents, is split into parts. A part gives two starts:
    its likeliest draw, and the likely draw farthest from that. ``features`` are passed on to ``summarize``.
    """
    parts, summaries, starts = math.ceil(count / 2 / len(bank.groups)), [], []
    cells = [(columns[i::parts], level) for i in range(parts) for columns, level in bank.groups if i < len(columns)]
    for _, points in bank.blocks(rows):
        floor = points.likelihood.topk(min(_FLOOR_RANK, bank.size // 2), 1).values[:, -1]
        summaries.append(summarize(points, floor, features))
        starts.append(points.pick(torch.cat([_two_starts(points, *cell) for cell in cells], 1)))
    x, prior, likelihood = map(torch.cat, zip(*starts))
    return Initialization(BankSummary.join(summaries), x, prior + likelihood)


def is_first_occurrence(starts: Tensor) -> Tensor:
    """A mask ``[n, S]`` of the ``starts`` [n, S, P] that do not repeat an earlier start of the same outer draw."""
    return ~(starts[:, :, None] == starts[:, None]).all(3).triu(1).any(1)


def _two_starts(points: Points, columns: Tensor, level: Tensor | None) -> Tensor:
    scores = points.likelihood[:, columns]
    if level is not None:
        scores = scores.where((points.x[:, columns, -len(level) :] == level).all(2), -math.inf)
    likely = columns[scores.topk(max(1, min(_LIKELY, len(columns) // 16)), 1).indices]
    x = points.pick(likely).x
    return torch.cat([likely[:, :1], likely.gather(1, (x - x[:, :1]).norm(dim=2).argmax(1, keepdim=True))], 1)
