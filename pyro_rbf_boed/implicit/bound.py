"""The Barber–Agakov bound on the EIG, scored on paths that its posterior was not fitted to."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..models.paths import PathSample
from ..rbf.regression import GaussianFeatures, RidgeRegression
from .conditional import fit_scale
from .neighbours import mutual_information
from .posterior import LEAST_IN_CLASS, check_enough, cross_fitted
from .scores import Scored, TargetScores
from .summaries import rough_features

_LENGTHS = 0.4, 0.8, 1.6, 3.2
_SHAPE_LOSS = 0.012  # nats for each parameter: what the bound lacked on ample paths of the epidemic in benchmarks/


class HeldOut(NamedTuple):
    """The Barber–Agakov bound on a sample of paths: its held-out terms, and an estimate of how loose it is."""

    terms: Tensor
    """Each path's held-out log q(θ | y) − log p(θ) less a control variate, ``[N]``. The bound is their mean."""
    gap: float
    """How far the EIG may lie above the bound, in nats.

    It is the larger of two figures. One is the training paths' score less the held-out paths', plus a little for each
    parameter, since the posteriors cannot take every shape. The other is any significant excess of a nearest-neighbour
    estimate of the EIG over the bound.
    """


def held_out_terms(targets: TargetScores, sample: PathSample) -> HeldOut:
    """The terms of the bound of Barber and Agakov (2003), by cross-fitting. It holds however poor the posterior is."""
    terms, in_sample = sample.y.new_zeros(2, len(sample.y))
    folds = list(cross_fitted(targets, sample))
    scored = [targets(sample.take(rows).latents, jitter=True) for rows, _ in folds]
    for index, (rows, _) in enumerate(folds):
        # The previous fold's posterior was fitted to these rows.
        for found, (_, posterior) in ((terms, folds[index]), (in_sample, folds[index - 1])):
            features = posterior.features(sample.y[rows], sample.settings[rows])
            found[rows] = posterior.log_ratio(scored[index], features, sample.settings[rows])
    # Mixing in a little of the prior keeps the bound, and spares it the rare path that a fit's tails miss entirely.
    share = terms.new_tensor(1 / len(terms))
    terms, in_sample = (torch.logaddexp(x + (-share).log1p(), share.log()) for x in (terms, in_sample))
    gap, whole = max(float((in_sample - terms).mean()), 0.0), targets(sample.latents, jitter=True)
    gap += _SHAPE_LOSS * max(u.shape[1] for u in whole.u)
    if len(whole.u) == 1 and whole.u[0].shape[1] and not sample.settings.shape[1]:
        estimate, error = mutual_information(whole.u[0], sample.y)
        gap = max(gap, surplus) if (surplus := estimate - float(terms.mean())) > 3 * error else gap
    return HeldOut(_controlled(terms, targets, whole), gap)


def rough_terms(targets: TargetScores, sample: PathSample) -> Tensor:
    """Terms ``[N]`` of a looser bound that is some fifty times quicker, for ranking designs.

    The posterior is Gaussian, on fewer features, and is scored by the closed form of leave-one-out.
    """
    check_enough(sample)
    features, scored = rough_features(sample), targets(sample.latents, jitter=True)
    terms = sample.y.new_zeros(len(features))
    if len(targets.classes) > 1:
        indicators = torch.nn.functional.one_hot(scored.labels, len(targets.classes)).double()
        shares = (indicators - RidgeRegression(features, indicators).residuals).clamp_min(0.02)
        terms = (shares.log().log_softmax(1) - targets.log_shares).gather(1, scored.labels[:, None])[:, 0]
    for scores, rows, u in zip(targets.classes, scored.rows, scored.u):
        if scores is None or len(rows) < LEAST_IN_CLASS:
            continue
        for j in range(u.shape[1]):
            given = torch.cat([features[rows], 2 * u[:, :j], u[:, :j].square() / 3], 1)
            residuals = RidgeRegression(given, u[:, j, None]).residuals
            log_variance = fit_scale(given, residuals, 2)[1]
            squares = (residuals.square() / log_variance.exp()).clamp_max(25)
            terms[rows] -= (squares + log_variance + math.log(2 * math.pi))[:, 0] / 2
        terms[rows] -= scores.log_prior(u)
    return _controlled(terms, targets, scored)


def _controlled(terms: Tensor, targets: TargetScores, scored: Scored) -> Tensor:
    """Subtract from ``terms`` [N] their regression on control variates: functions of the targets with mean zero."""
    controls = targets.controls(scored)
    return terms - controls @ RidgeRegression(controls, terms[:, None]).weights[:, 0]


class Smoother:
    """The mean of ``terms`` [N] as a function of the paths' ``settings`` [N, E], by an approximate Gaussian process.

    Its length scale maximises the marginal likelihood. Without settings it is the plain mean.
    """

    def __init__(self, terms: Tensor, settings: Tensor) -> None:
        self.terms, self.fit, size = terms, None, settings.shape[1]
        if size:
            bases = [GaussianFeatures(settings, min(16 * size, 96), x * math.sqrt(size)) for x in _LENGTHS]
            fits = [(RidgeRegression(basis(settings), terms[:, None]), basis) for basis in bases]
            self.fit, self.basis = max(fits, key=lambda pair: float(pair[0].log_evidence))

    def __call__(self, at: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and its standard error, each ``[K]``, at the settings ``at`` [K, E]."""
        if self.fit is None:
            return self.terms.mean().expand(len(at)), (self.terms.std() / math.sqrt(len(self.terms))).expand(len(at))
        return self.fit(features := self.basis(at))[:, 0], self.fit.standard_errors(features)[:, 0]
