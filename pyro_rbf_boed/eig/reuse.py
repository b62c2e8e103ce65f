"""Sample-reuse nested Monte Carlo: N simulations serve as both the outer and the inner sample."""

import math

import torch
from torch import Tensor

from .._utils.isolation import isolated
from .._utils.memory import planning
from .._utils.tensors import Numbers, as_matrix, check_count, take
from ..errors import NotApplicableError
from ..models.joint import JointModel, Labels, Model
from ..models.predictive import PriorPredictive
from .applicability import require
from .contrastive import ContrastiveSums, contrastive_sums
from .derived import derived_terms
from .likelihood_matrix import LogLikelihoodMatrix
from .result import Terms

_NESTED_ROWS = 20_000


def reuse_nmc_eig(
    model: Model, design: Numbers, observation_labels: Labels, target_labels: Labels = None, N: int = 5000
) -> Tensor:
    """The EIG ``[...]`` of designs ``[..., D]``, called as the estimators of ``pyro.contrib.oed.eig`` are.

        EIG ≈ 1/N Σᵢ log[ p(yᵢ|θᵢ) / (1/N Σⱼ p(yᵢ|θⱼ)) ]

    This is a lower bound, and cannot exceed log N. It is differentiable wherever the model is.
    ``estimate_eig`` gives the same with its standard error and both bounds.
    """
    check_count("N", N, 2)
    with isolated(), planning(N):
        joint = JointModel(model, design, observation_labels, target_labels)
        values = [reuse_nmc(joint, one, N).warn().values.mean() for one in joint.designs]
    joint.warn_of_doubts(True)
    return torch.stack(values).reshape(joint.batch_shape)


def reuse_nmc(
    joint: JointModel, design: Tensor, num_samples: int, num_nuisance: int = 100, smooth: bool = False
) -> Terms:
    """The terms at one design. A continuous latent target costs ``num_nuisance`` more simulations for each draw.

    With ``smooth``, log p(yᵢ|θᵢ) gives way to its mean over the draws that could have made yᵢ. The expectation is
    the same, and differences between designs are several times as precise. It has no effect with nuisances.
    """
    check_count("num_samples", num_samples, 2)
    check_count("num_nuisance", num_nuisance)
    predictive = require("reuse_nmc", PriorPredictive(joint, design, num_samples))
    usable, failed, table, groups = (
        predictive.usable,
        predictive.num_failed,
        LogLikelihoodMatrix(predictive),
        _groups(predictive),
    )
    if not table.broadcasts:
        raise NotApplicableError(
            f"reuse_nmc would run this model N² times, because {predictive.downstream_sites} depends on another "
            "observation in a way that does not broadcast. Use nmc or posterior."
        )
    sums = contrastive_sums(table.blocks(take(predictive.draws.of(joint.observations), usable)), usable, groups, smooth)

    total, cap = sums.lower.mean().item(), math.log(len(sums.positive))
    by_neighbours = joint.derived and groups is None
    warnings = []
    if total > cap - (4 if by_neighbours else 2):
        subject = "The information about all the latents" if joint.nuisances else "The EIG estimate"
        warnings.append(
            f"{subject}, {total:.2f} nats, is near its cap of log N = {cap:.2f}, so the true EIG may be "
            f"much higher. Raise num_samples, or use method='{'posterior' if joint.derived else 'importance'}'."
        )
    if not joint.nuisances:
        control_variate = sums.positive - sums.typical
        return Terms(
            sums.lower - control_variate,
            num_samples,
            failed,
            upper=(sums.upper - control_variate).mean().item(),
            warnings=warnings,
        )
    if by_neighbours:
        terms = derived_terms(predictive)
        return Terms(terms, num_samples, failed, terms.mean().item(), sums.upper.mean().item(), warnings=warnings)

    if groups is None:
        with_own, without_own = _nested(predictive, sums, num_nuisance)
    else:
        size = groups[usable].bincount()[groups[usable]].double()
        with_own = torch.logaddexp(sums.positive, sums.same_group) - size.log()
        without_own = sums.same_group - (size - 1).clamp_min(1).log()
    # Counting the own draw biases a likelihood up and leaving it out biases it down, which brackets the ratio.
    terms = with_own - sums.positive + sums.lower
    lower, upper = (without_own - sums.positive + sums.lower).mean(), (with_own - sums.positive + sums.upper).mean()
    if groups is None and terms.mean() - lower > 0.3:
        warnings.append(f"{num_nuisance} draws of the nuisances are too few to average them out. Raise num_nuisance.")
    return Terms(terms, num_samples, failed, max(lower.item(), 0.0), upper.item(), warnings=warnings)


def _groups(predictive: PriorPredictive) -> Tensor | None:
    """A label ``[N]`` for each value of the targets, if those recur often enough to average the nuisances within."""
    if not predictive.joint.nuisances:
        return None
    values = as_matrix(predictive.draws.of(predictive.joint.targets)).detach().nan_to_num(0)
    _, groups, sizes = values.unique(dim=0, return_inverse=True, return_counts=True)
    return groups if len(sizes) <= predictive.count / 20 and (sizes == 1).sum() <= predictive.count / 200 else None


def _nested(predictive: PriorPredictive, sums: ContrastiveSums, count: int) -> tuple[Tensor, Tensor]:
    """log p(y | targets), averaged over fresh nuisances with and without the draw that made y."""
    joint, draws = predictive.joint, predictive.draws
    known = take(draws.of(joint.targets + joint.observations), predictive.usable)
    totals, weights = [], []
    for rows in torch.arange(len(sums.positive)).split(max(1, _NESTED_ROWS // count)):
        given = {site: x[rows].expand(count, len(rows), *x.shape[1:]) for site, x in known.items()}
        inner = joint.score(predictive.design, [count, len(rows)], given)
        # The nuisances are drawn without regard to the targets or to earlier data, so they are reweighted.
        weight = inner.log_prob(joint.targets) + inner.log_weight
        totals.append((weight + inner.log_prob(joint.observations).nan_to_num(-math.inf)).logsumexp(0))
        weights.append(weight.logsumexp(0))
    total, weight = torch.cat(totals), torch.cat(weights)
    own_weight = (draws.log_prob(joint.targets) + draws.log_weight)[predictive.usable]
    with_own = torch.logaddexp(total, own_weight + sums.positive) - torch.logaddexp(weight, own_weight)
    return with_own, (total - weight).nan_to_num(-math.inf)
