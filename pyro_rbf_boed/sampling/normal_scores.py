"""Monotone maps that give each column of a sample a standard normal distribution."""

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

_NUM_KNOTS = 33


class NormalScores:
    """The normal-score transform u = Φ⁻¹(F(x)) of each column of ``sample`` [N, P], and its inverse.

    F is the column's empirical distribution function. The map is linear between 33 quantiles, and beyond the outermost
    ones. Values that are tied, as counts are, all get the score of their middle rank.
    """

    def __init__(self, sample: Tensor) -> None:
        reach = -float(ndtri(torch.tensor(min(8 / len(sample), 0.2))))
        levels = torch.linspace(-reach, reach, _NUM_KNOTS, dtype=torch.float64)
        ordered = sample.T.sort(1).values.contiguous()
        self.knots = ordered[:, (ndtr(levels) * len(sample)).long()].contiguous()
        ranks = torch.searchsorted(ordered, self.knots) + torch.searchsorted(ordered, self.knots, right=True)
        self.scores = ndtri(ranks.double() / (2 * len(sample)))

    def __call__(self, x: Tensor) -> Tensor:
        """The scores ``[..., P]`` of values ``[..., P]``."""
        return _interpolate(x, self.knots, self.scores)

    def inverse(self, u: Tensor) -> Tensor:
        """The values ``[..., P]`` that have the scores ``u`` [..., P]."""
        return _interpolate(u, self.scores, self.knots)


def _interpolate(x: Tensor, inputs: Tensor, outputs: Tensor) -> Tensor:
    """Map each column of ``x`` [..., P] through its row of ``inputs`` and ``outputs`` [P, K], piecewise linearly."""
    flat = x.reshape(x.shape[:-1].numel(), x.shape[-1]).T.contiguous()
    upper = torch.searchsorted(inputs, flat).clamp(1, inputs.shape[1] - 1)
    low, high, start, end = (y.gather(1, i) for y in (inputs, outputs) for i in (upper - 1, upper))
    return (start + (flat - low) * ((end - start) / (high - low)).nan_to_num(0, 0, 0)).T.reshape(x.shape)
