"""Features of a random simulator's readings, on which its parameters are regressed."""

import math

import torch
from torch import Tensor
from torch.special import ndtr

from ..models.paths import PathSample
from ..rbf.regression import GaussianFeatures, products
from ..sampling.normal_scores import NormalScores

_MOST_READINGS, _MOST_JOINT = 48, 8
_INCREMENT_WEIGHT, _LENGTH = 0.3, 1.5  # as set on benchmarks/random_simulators.py, with seeds that it does not report


def with_increments(y: Tensor, stride: int) -> Tensor:
    """The readings ``y`` [N, S], followed by the change from each to the one ``stride`` columns on."""
    return torch.cat([y, y[:, stride:] - y[:, :-stride]], 1)


def _ranks(scores: Tensor) -> Tensor:
    """Normal ``scores`` as uniform ranks of mean 0 and variance 1."""
    return (ndtr(scores) - 0.5) * math.sqrt(12)


def rough_features(sample: PathSample) -> Tensor:
    """A small set of regression features ``[N, M]`` of the paths of ``sample``, quicker to fit than ``Features``."""
    if sample.y.shape[1] > _MOST_JOINT or sample.settings.shape[1]:
        return Features(sample, 32)(sample.y, sample.settings)
    scores = NormalScores(sample.y)(sample.y).clamp(-4, 4)
    ranks, linear = _ranks(scores), (sample.y - sample.y.mean(0)) / sample.y.std(0)
    return torch.cat([linear.nan_to_num(0).clamp(-6, 6), scores, ranks, products(ranks) / 3, ranks**3 / 6], 1)


class Features:
    """Maps readings ``[N, S]`` and settings ``[N, E]`` to features, which are scaled on the paths of ``sample``.

    They are low-order functions of each reading's normal score, and of each increment's from one reading to the next,
    so that no unit or heavy tail matters. Gaussian basis functions about ``num_centres`` centres add the interactions
    of the settings and of a few readings.
    """

    def __init__(self, sample: PathSample, num_centres: int = 64) -> None:
        self.stride, self.count = sample.stride, sample.y.shape[1]
        self.mean, self.scale = sample.y.mean(0), sample.y.std(0)
        self.scale = self.scale.where(self.scale > 0, math.inf)  # a constant says nothing
        self.scores = NormalScores(with_increments(sample.y, self.stride))
        scores, self.axes, self.bumps = self.scores(with_increments(sample.y, self.stride)).clamp(-4, 4), None, None
        if self.count > _MOST_READINGS:
            self.axes = torch.linalg.eigh(scores[:, : self.count].T.cov())[1][:, -_MOST_READINGS:]
        if size := (joint := self._joint(scores, sample.settings)).shape[1]:
            self.bumps = GaussianFeatures(joint, num_centres, _LENGTH * math.sqrt(size))

    def _joint(self, scores: Tensor, settings: Tensor) -> Tensor:
        return torch.cat([scores[:, : self.count * (self.count <= _MOST_JOINT)], 1.5 * settings], 1)

    def __call__(self, y: Tensor, settings: Tensor) -> Tensor:
        """The regression features ``[N, M]`` of readings ``y`` [N, S] at standardised ``settings`` [N, E]."""
        scores = self.scores(with_increments(y, self.stride)).clamp(-4, 4)
        ranks, weights = _ranks(scores), scores.new_full(scores.shape[1:], _INCREMENT_WEIGHT)
        weights[: self.count] = 1
        if self.axes is None:
            linear = ((y - self.mean) / self.scale).clamp(-6, 6)
            parts = [linear / 2, scores * weights / 2, ranks * weights / 2, ranks.square() * weights / 10]
        else:
            parts = [scores[:, : self.count] @ self.axes / 2]
        if self.count > _MOST_JOINT:
            parts.append(self._pooled(y, scores))
        if settings.shape[1]:
            parts += [settings, (parts[0][:, -_MOST_JOINT:, None] * settings[:, None, :4]).flatten(1) / 2]
        return torch.cat([*parts, *([self.bumps(self._joint(scores, settings))] if self.bumps else [])], 1)

    def _pooled(self, y: Tensor, scores: Tensor) -> Tensor:
        """Time-series summaries of a long record: its increment sizes, spread, autocorrelations and extremes."""
        levels, steps = scores[:, : self.count], scores[:, self.count :]
        white = with_increments(((y - self.mean) / self.scale).clamp(-30, 30), self.stride)[:, self.count :]
        centred, found = levels - levels.mean(1, keepdim=True), []
        for own in (slice(i, None, self.stride) for i in range(min(self.stride, 4) if steps.shape[1] else 0)):
            x, spread = centred[:, own], centred[:, own].square().mean(1) + 0.01
            found += [steps[:, own].abs().mean(1), (white[:, own].square().mean(1) + 1e-3).log() / 2, spread.log() / 2]
            found += [(x[:, lag:] * x[:, :-lag]).mean(1).nan_to_num(0) / spread for lag in (1, 3)]
            found += [levels[:, own].amax(1), levels[:, own].amin(1)]
        return 2 * torch.stack(found, 1) if found else scores[:, :0]
