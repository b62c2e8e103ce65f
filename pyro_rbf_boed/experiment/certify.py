"""A lower bound on the true EIG that holds however wrong the surrogate is."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._utils.tensors import Labelled, Params, check_count, finite_rows, take
from ..distributions.density import Density
from ..eig.applicability import importance_applies
from ..eig.contrastive import is_saturated
from ..eig.importance.critic import adaptive_log_ratios
from ..eig.likelihood_matrix import LogLikelihoodMatrix
from ..eig.result import EIGEstimate, Terms
from ..errors import NotApplicableError
from ..models.experiment_model import OBSERVATION
from ..models.joint import JointModel
from ..models.predictive import PriorPredictive
from ..simulation.context import run_context
from ..simulation.failures import check_failed_share
from ..surrogate.surrogate import Surrogate
from .experiment import Experiment

_REPEATS = 32  # noise is free, so each true simulation is observed this many times
_OUTCOMES, _FLOATS = 1024, 2**19  # but importance sampling takes only about this many outcomes, and readings in all
_TRIAL_DRAWS, _TRIAL_OUTCOMES = 512, 256
_SATURATION = 0.03  # prior draws lose about as many nats as this
_FLOOR = -5.0  # nats, the least that a term can be


def certify_eig(
    experiment: Experiment, design: Labelled, num_simulations: int = 50, num_samples: int = 5000, seed: int = 0
) -> EIGEstimate:
    """Bound the true EIG at one ``design`` [D] from below, in nats, with ``num_simulations`` held-out simulations.

        EIG ≥ E log[ p̂(y|θ₀) / mean(w₀ p̂(y|θ₀), w₁ p̂(y|θ₁), …, w_M p̂(y|θ_M)) ]

    Here y comes from the true simulator at θ₀ and p̂ from the surrogate. The surrogate's own estimate is no bound,
    since its y comes from the surrogate too. These are the contrastive bounds of Foster et al. (2020), which hold for
    any p̂, and are close to the EIG for a good one.

    The θ₁ … θ_M are ``num_samples`` further prior draws, with w = 1, which caps the bound at log(M + 1). Near that cap
    they are joined by draws from a proposal that is fitted to y alone, and w is the importance weight. Then there is
    no cap, but the prior must have a density, as for ``method="importance"``.

    No outcome counts for less than −5 nats, however badly the surrogate misses it. If some simulations fail, the
    bound is on the EIG over the rest of the prior. For a plan, each held-out simulation is one of all its runs.
    """
    check_count("num_simulations", num_simulations, 2)
    check_count("num_samples", num_samples)
    design = experiment.check_design(design)
    if experiment.random:
        raise NotApplicableError("For a random simulator, estimate_eig already gives a bound on the true EIG.")
    if not isinstance(experiment.surrogate, Surrogate) or design.dim() != 1:
        raise ValueError("certify_eig takes the result of with_surrogate, and one design of shape [D].")
    with run_context(seed, max(_REPEATS * num_simulations // 4, num_samples)) as log:
        held_out = experiment.prior.sample(num_simulations)
        truth = experiment._predict(held_out, design, experiment.surrogate.simulate)
        good = finite_rows(truth)
        num_failed = int((~good).sum())
        check_failed_share(max(num_failed - 1, 0), num_simulations)
        y = Density(experiment.observe(truth, held_out, design)).sample((_REPEATS,))[:, good]
        ratios = _log_ratios(JointModel(experiment, design), take(held_out, good), y, num_samples)
        # The floor is on the ratio, not on p̂: no sample from the prior shows the scale of p̂(y) once it is saturated.
        terms = torch.logaddexp(ratios + math.log1p(-math.exp(_FLOOR)), ratios.new_tensor(_FLOOR)).mean(0)
        # The ratios are against the whole prior, so they also count the news that a run did not fail.
        share = 1 - num_failed / num_simulations
        terms = terms + math.log(share)
        log.warn_of_failures("The bound is about the rest of the prior.")
    bound = EIGEstimate.from_terms(Terms(terms, num_simulations, num_failed), "certified", "lower", log.total)
    return replace(bound, stderr=(bound.stderr.square() + (1 - share) / len(terms)).sqrt())


def _log_ratios(joint: JointModel, held_out: Params, y: Tensor, num_samples: int) -> Tensor:
    """Contrastive log ratios ``[r, n]``, in nats, for the first r of the R outcomes ``y`` [R, n, *event] of n runs.

    The contrastive samples are prior draws, or near saturation come from an adaptive proposal, for which r may be under
    R.
    """
    design, count = joint.designs[0], y.shape[1]
    contrast = PriorPredictive(joint, design, num_samples, check=False)
    trial = PriorPredictive(joint, design, _TRIAL_DRAWS, check=False)
    is_adaptive = is_saturated(_saturation(contrast, trial), _SATURATION) and importance_applies(trial)
    if is_adaptive:
        y = y[: max(min(_OUTCOMES // count, _FLOATS // y[0].numel()), 1)]
    latents, outcomes = take(held_out, torch.arange(count).repeat(len(y))), {OBSERVATION: y.flatten(0, 1)}
    if is_adaptive:
        return adaptive_log_ratios(trial, latents, outcomes, num_samples).view(len(y), count)
    own = joint.predictive(held_out, design.expand(count, -1)).densities[OBSERVATION].log_prob(y).flatten()
    ratios = own - torch.logaddexp(own, _log_sums(contrast, outcomes)) + math.log(num_samples + 1)
    return ratios.nan_to_num(-math.inf, -math.inf, -math.inf).view(len(y), count)


def _saturation(contrast: PriorPredictive, trial: PriorPredictive) -> Tensor:
    """Mean posterior weight of the positive sample of each of ``trial``'s outcomes, among ``contrast``'s draws.

    A weight near 1 means that the contrastive bound is at its cap. The outcomes are the surrogate's own, so the choice
    of bound is independent of the held-out simulations.
    """
    rows = trial.usable.nonzero()[:_TRIAL_OUTCOMES, 0]
    if not len(rows):
        return torch.zeros(())
    others = _log_sums(contrast, take(trial.draws.of([OBSERVATION]), rows))
    return (trial.draws.log_prob([OBSERVATION])[rows] - others).sigmoid().nanmean()


def _log_sums(contrast: PriorPredictive, outcomes: Params) -> Tensor:
    """log Σⱼ p̂(y|θⱼ) over the draws of ``contrast``, for each of the N ``outcomes``: ``[N]``."""
    return torch.cat([block.logsumexp(1).double() for _, block in LogLikelihoodMatrix(contrast).blocks(outcomes)])
