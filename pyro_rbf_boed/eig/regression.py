"""The likelihood-free estimator of the EIG: a posterior that is regressed on joint draws, and scored on others."""

import torch
from torch import Tensor

from .._utils.isolation import seeded
from .._utils.tensors import as_matrix, take
from ..implicit.bound import HeldOut, Smoother, held_out_terms
from ..implicit.posterior import remembered, target_scores
from ..models.joint import JointModel
from ..models.paths import PathSample
from ..models.predictive import PriorPredictive
from .applicability import require
from .result import Terms

LOOSE_GAP = 0.1
"""The estimate warns if the EIG may lie more than this many nats above the bound."""


def regression(joint: JointModel, design: Tensor, num_samples: int) -> Terms:
    """The Barber–Agakov lower bound E[log q(θ | y) − log p(θ)], with q a ``PosteriorRegression``, by cross-fitting.

    It takes all the runs of a bank of paths, or else ``num_samples`` runs of the model, and needs no likelihood. It is
    no bound if the bank spans many settings and is smoothed over them, or if the targets' prior density is fitted.
    """
    sample, at = paths_at(joint, design, num_samples)
    terms, gap = held_out(joint, sample)
    if sample.settings.shape[1]:
        (value,), (error,) = Smoother(terms, sample.settings)(at[None])
        # Terms whose mean and standard error are the smoother's.
        terms = value + (terms - terms.mean()) * (error * len(terms) ** 0.5 / terms.std())
    message = (
        f"The posterior that was fitted to {len(terms):,} runs is rough, so the EIG may be some {gap:.2g} nats above "
        "this bound. Raise the budget; or for a posterior with several peaks, try method='flow'."
    )
    is_bound = target_scores(joint).is_exact and not sample.settings.shape[1]
    count, warnings = len(terms) + sample.num_failed, [message] * (gap > LOOSE_GAP)
    return Terms(terms, count, sample.num_failed, is_bound=is_bound, warnings=warnings)


def held_out(joint: JointModel, sample: PathSample) -> HeldOut:
    """The held-out terms of the Barber–Agakov bound on the targets of ``joint``, cached in any bank of paths."""

    def fit() -> HeldOut:
        with seeded(0):
            return held_out_terms(target_scores(joint), sample)

    return remembered(joint, ("terms", sample.key), fit)


def paths_at(joint: JointModel, design: Tensor, count: int) -> tuple[PathSample, Tensor]:
    """Joint draws at ``design``, from the model's bank of paths or else from ``count`` new runs.

    Also returns the design's standardised settings ``[E]``, where E is 0 unless the draws span many settings.
    """
    if joint.paths is not None:
        return joint.paths.sample(design)
    predictive = require("regression", PriorPredictive(joint, design, count))
    draws, usable = predictive.draws, predictive.usable
    y = as_matrix(draws.of(joint.observations))[usable]
    return PathSample(take(draws.of(joint.targets), usable), y, y[:, :0], predictive.num_failed), torch.empty(0)
