"""Sample-reuse nested Monte Carlo: N simulations serve as both the outer and the inner sample."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import EstimateWarning, NotApplicableError
from ..runs.failures import check_failed_share
from ..tensors import as_matrix, check_count, take
from .problem import Labels, Problem, log_prob, values
from .result import Terms
from .table import Sums, reuse_sums

_NESTED_ROWS = 20_000


def reuse_nmc_eig(
    model: Callable, design: Any, observation_labels: Labels, target_labels: Labels = None, N: int = 5000
) -> Tensor:
    """The EIG ``[...]`` of designs ``[..., D]``, called as the estimators of ``pyro.contrib.oed.eig`` are.

        EIG ≈ 1/N Σᵢ log[ p(yᵢ|θᵢ) / (1/N Σⱼ p(yᵢ|θⱼ)) ]

    This is a lower bound, and cannot exceed log N. It is differentiable wherever the model is.
    ``estimate_eig`` gives the same with its standard error and both bounds.
    """
    problem = Problem(model, design, observation_labels, target_labels)
    return torch.stack([reuse_nmc(problem, one, N).values.mean() for one in problem.designs]).reshape(
        problem.batch_shape
    )


def check_reusable(problem: Problem, design: Tensor) -> None:
    """The table needs each observation's distribution to be free of the other observations."""
    if len(problem.observations) > 1 and problem.depends(design, problem.observations, problem.observations):
        raise NotApplicableError("reuse_nmc needs observations that are independent given the latents; use 'nmc'.")


def reuse_nmc(problem: Problem, design: Tensor, num_samples: int, num_nuisance: int = 100, warn: bool = True) -> Terms:
    """The terms at one design. A continuous target costs ``num_nuisance`` more simulations for each draw."""
    check_count("num_samples", num_samples, 2)
    check_count("num_nuisance", num_nuisance)
    check_reusable(problem, design)
    trace = problem.trace(design, num_samples)
    usable = problem.succeeded(trace)
    failed = int((~usable).sum())
    check_failed_share(failed, num_samples)

    groups = None
    if problem.nuisances and all(problem.supports[site].is_discrete for site in problem.targets):
        groups = as_matrix(values(trace, problem.targets)).unique(dim=0, return_inverse=True)[1]
        groups = groups if groups.max() < num_samples / 20 else None
    sites = [trace.nodes[label] for label in problem.observations]
    sums = reuse_sums([site["fn"] for site in sites], [site["value"] for site in sites], usable, groups)

    joint, cap = sums.lower.mean().item(), math.log(len(sums.own))
    if warn and joint > cap - 2:
        warnings.warn(
            f"The EIG estimate, {joint:.2f} nats, is near its cap of log N = {cap:.2f}, so the true EIG may be "
            "much higher. Raise num_samples, or use method='posterior'.",
            EstimateWarning,
            stacklevel=2,
        )
    if not problem.nuisances:
        return Terms(sums.lower, num_samples, failed, upper=sums.upper.mean().item())

    if groups is None:
        with_own, without_own = _nested(problem, design, trace, usable, sums, num_nuisance)
    else:
        size = groups[usable].bincount()[groups[usable]].double()
        with_own = torch.logaddexp(sums.own, sums.same_group) - size.log()
        without_own = sums.same_group - (size - 1).clamp_min(1).log()
    # Counting the own draw biases a likelihood up and leaving it out biases it down, which brackets the ratio.
    terms = with_own - sums.own + sums.lower
    lower, upper = (without_own - sums.own + sums.lower).mean(), (with_own - sums.own + sums.upper).mean()
    if warn and groups is None and terms.mean() - lower > 0.3:
        message = f"{num_nuisance} draws of the nuisances are too few to average them out. Raise num_nuisance."
        warnings.warn(message, EstimateWarning, stacklevel=2)
    return Terms(terms, num_samples, failed, max(lower.item(), 0.0), upper.item())


def _nested(
    problem: Problem, design: Tensor, trace: Any, usable: Tensor, sums: Sums, count: int
) -> tuple[Tensor, Tensor]:
    """log p(y | targets), averaged over fresh nuisances with and without the draw that made y."""
    known = take(values(trace, problem.targets + problem.observations), usable)
    totals, weights = [], []
    for rows in torch.arange(len(sums.own)).split(max(1, _NESTED_ROWS // count)):
        given = {site: x[rows].expand(count, len(rows), *x.shape[1:]) for site, x in known.items()}
        inner = problem.trace(design, count, len(rows), given=given)
        # A nuisance upstream of a target is drawn without regard to it, so it is reweighted.
        weight = log_prob(inner, problem.targets)
        totals.append((weight + log_prob(inner, problem.observations).nan_to_num(-math.inf)).logsumexp(0))
        weights.append(weight.logsumexp(0))
    total, weight, own_weight = (torch.cat(totals), torch.cat(weights), log_prob(trace, problem.targets)[usable])
    return torch.logaddexp(total, own_weight + sums.own) - torch.logaddexp(weight, own_weight), total - weight
