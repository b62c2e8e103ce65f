"""Link functions that are learned from the runs, for outputs that saturate or bend in no standard way."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...rbf.regression import RidgeRegression
from .links import Linked

_QUANTILES = torch.tensor([0.0, 0.04, 0.12, 0.25, 0.41, 0.59, 0.75, 0.88, 0.96, 1.0], dtype=torch.float64)
_STEPS, _SPARE_NODES = 4, 40
_LEAST_GAIN = 0.2  # nats for each node, which is about a fifth less residual
_LEAST_SLOPE = 0.02  # of the mean slope


class LearnedLinks(Linked):
    """Standard link functions, one for each output in ``names``, each followed by an increasing piecewise linear map.

    ``knots`` [2, T, K] holds the maps' abscissae and then their ordinates. Beyond its end knots a map is extrapolated
    linearly.
    """

    def __init__(self, names: Sequence[str], knots: Sequence[object]) -> None:
        super().__init__(names)
        self.before, self.after = torch.tensor(knots, dtype=torch.float64)

    def slopes(self, features: Tensor, wanted: Tensor | slice = slice(None)) -> Tensor:
        plain, slopes = _piecewise(features, self.after[wanted], self.before[wanted])
        return super().slopes(plain, wanted) * slopes

    def encode_columns(self, outputs: Tensor, wanted: Tensor | slice) -> Tensor:
        return _piecewise(super().encode_columns(outputs, wanted), self.before[wanted], self.after[wanted])[0]

    def decode_columns(self, features: Tensor, wanted: Tensor | slice) -> Tensor:
        return super().decode_columns(_piecewise(features, self.after[wanted], self.before[wanted])[0], wanted)


def _piecewise(x: Tensor, abscissae: Tensor, ordinates: Tensor) -> tuple[Tensor, Tensor]:
    """The values and the slopes ``[N, S]`` at ``x`` [N, S] of the lines through knots ``[S, K]`` or ``[N, S, K]``."""
    piece = (x[..., None] > abscissae[..., 1:-1]).sum(-1, keepdim=True)
    start, value, slope = (
        y.expand(*x.shape, -1).gather(-1, piece)[..., 0]
        for y in (abscissae, ordinates, ordinates.diff() / abscissae.diff())
    )
    return value + slope * (x - start), slope


def learn_knots(x: Tensor, features: Tensor) -> Sequence[object]:
    """The knots of maps that make the ``features`` [B, T] linear in ``x`` [B, P]; none if no column gains from one.

    The method is alternating conditional expectations (Breiman and Friedman, 1985): regress the mapped feature on x,
    and its leave-one-out prediction on the feature. A column keeps its map if the marginal likelihood clearly rises.
    """
    if len(x) < x.shape[1] + _SPARE_NODES:
        return ()
    before, plain = features.quantile(_QUANTILES, 0).T, RidgeRegression(x, features)
    is_spread = (before.diff() > 1e-9 * features.std(0)[:, None]).all(1)
    before = before.where(is_spread[:, None], _QUANTILES)
    ramps = ((features.T[..., None] - before[:, None, :-1]) / before.diff()[:, None]).clamp(0, 1)  # [T, B, K - 1]
    ramps, mapped, fit = ramps - ramps.mean(1, keepdim=True), features, plain
    normal = ramps.mT @ ramps + 1e-8 * torch.eye(ramps.shape[2])
    for _ in range(_STEPS):
        rises = torch.linalg.solve(normal, ramps.mT @ (mapped - fit.residuals).T[..., None])[..., 0]
        rises = (rises / rises.abs().sum(1, keepdim=True) * (before[:, -1:] - before[:, :1])).nan_to_num(0)
        after = torch.cat([before[:, :1], rises.maximum(_LEAST_SLOPE * before.diff())], 1).cumsum(1)
        mapped, slopes = _piecewise(features, before, after)
        fit = RidgeRegression(x, mapped)
    gain = fit.log_evidence + slopes.log().sum(0) - plain.log_evidence - ramps.shape[2] * math.log(len(x)) / 2
    is_kept = is_spread & (gain > _LEAST_GAIN * len(x))
    # Maps on only some of a family of like outputs would spoil the linear relations between them.
    is_kept |= is_spread & (gain > -ramps.shape[2] * math.log(len(x)) / 2) & (is_kept.double().mean() > 0.5)
    return [before.tolist(), after.where(is_kept[:, None], before).tolist()] if is_kept.any() else ()
