"""Sample-reuse nested Monte Carlo: N simulations serve as both the outer and the inner sample."""

import math
from functools import cached_property

import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.tensors import Labelled, as_matrix, check_count, take
from ..errors import EstimateWarning, NotApplicableError
from ..models.joint import JointModel, Model
from ..models.predictive import PriorPredictive
from ..models.structure import Labels
from ..simulation.context import run_context
from .applicability import require
from .contrastive import RANKING_LIMIT, REPORTING_LIMIT, ContrastiveSums, contrastive_sums, is_saturated
from .derived import derived_terms
from .likelihood_matrix import LogLikelihoodMatrix
from .result import Terms

_NESTED_ROWS, _FIRST_ROWS = 20_000, 192


def reuse_nmc_eig(
    model: Model, design: Labelled, observation_labels: Labels, target_labels: Labels = None, N: int = 5000
) -> Tensor:
    """The EIG ``[...]`` in nats of designs ``[..., D]``, by sample-reuse nested Monte Carlo (Huan and Marzouk, 2013).

        EIG ≈ 1/N Σᵢ log[ p(yᵢ|θᵢ) / (1/N Σⱼ p(yᵢ|θⱼ)) ]

    It is called as the estimators of ``pyro.contrib.oed.eig`` are. The result is a lower bound, and cannot exceed log
    N. It is differentiable wherever the model is. ``estimate_eig`` gives the same with its standard error and both
    bounds.
    """
    check_count("N", N, 2)
    with run_context(None, N, differentiable=True) as log:
        joint = JointModel(model, design, observation_labels, target_labels)
        found = [reuse_nmc(joint, one, N) for one in joint.designs]
        log.warn_of_failures("The EIG is about the rest of the prior.")
        for message in (*(x for terms in found for x in terms.warnings), *joint.findings.warnings(True)):
            warn(message, EstimateWarning)
    return torch.stack([terms.values.mean() for terms in found]).reshape(joint.batch_shape)


def reuse_nmc(
    joint: JointModel, design: Tensor, num_samples: int, num_nuisance: int = 100, smooth: bool = False
) -> Terms:
    """Sample-reuse nested Monte Carlo (Huan and Marzouk, 2013) at one ``design``, on ``num_samples`` joint draws.

    Args:
        num_nuisance: further simulations for each draw, which average out the nuisances of a continuous latent target.
        smooth: replace log p(yᵢ|θᵢ) by its posterior mean given yᵢ. The expectation is the same, and differences
            between designs are several times as precise. It has no effect with nuisances.
    """
    check_count("num_samples", num_samples, 2)
    check_count("num_nuisance", num_nuisance)
    return SampleReuse(joint, design, num_samples, smooth).terms(num_nuisance)


class SampleReuse:
    """The N × N log-likelihood matrix of ``count`` joint draws at one ``design``, reduced to its row sums."""

    def __init__(self, joint: JointModel, design: Tensor, count: int, smooth: bool = False) -> None:
        self.predictive = predictive = require("reuse_nmc", PriorPredictive(joint, design, count))
        matrix, self.groups = LogLikelihoodMatrix(predictive), _groups(predictive)
        if not matrix.broadcasts:
            raise NotApplicableError(
                f"reuse_nmc would run this model N² times, because {predictive.downstream_sites} depends on another "
                "observation in a way that does not broadcast. Use nmc or posterior."
            )
        self.matrix, self.smooth = matrix, smooth
        self.by_neighbours = bool(joint.derived) and self.groups is None

    @cached_property
    def sums(self) -> ContrastiveSums:
        """The row sums of the log-likelihood matrix, for all the outcomes."""
        return self._sums(slice(None))

    @property
    def is_saturated(self) -> bool:
        """Whether too few draws fall within each posterior for the estimate to be reported."""
        # A neighbourhood averages the likelihoods of a few draws, and needs many of those to explain each outcome.
        return bool(is_saturated(self.sums.saturation, REPORTING_LIMIT / (7 if self.by_neighbours else 1)))

    def is_plainly_saturated(self) -> bool:
        """Whether the first few rows of the matrix already show heavy saturation, at a small part of the cost."""
        return bool(is_saturated(self._sums(slice(_FIRST_ROWS)).saturation, RANKING_LIMIT))

    def _sums(self, rows: slice) -> ContrastiveSums:
        draws, usable = self.predictive.draws, self.predictive.usable
        outcomes = take(draws.of(draws.observations), usable.nonzero()[rows, 0])
        return contrastive_sums(self.matrix.blocks(outcomes), usable, self.groups, self.smooth)

    def terms(self, num_nuisance: int) -> Terms:
        """The terms of the EIG about the targets. A continuous latent one costs ``num_nuisance`` more runs a draw."""
        predictive, joint, sums = self.predictive, self.predictive.joint, self.sums
        terms = Terms(sums.lower, predictive.count, predictive.num_failed, saturation=sums.saturation)
        if self.is_saturated:
            subject = "The information about all the latents" if joint.nuisances else "The EIG estimate"
            message = (
                f"{subject}, {sums.lower.mean().item():.2f} nats, is near its cap of log N = "
                f"{math.log(sums.num_draws):.2f}, so the true EIG may be much higher. Raise num_samples, or use "
                f"method='{'posterior' if joint.derived else 'importance'}'."
            )
            terms = terms._replace(warnings=[message])
        if not joint.nuisances:
            control_variate = sums.positive - sums.typical
            return terms._replace(
                values=sums.lower - control_variate, upper=(sums.upper - control_variate).mean().item()
            )
        if self.by_neighbours:
            values = derived_terms(predictive)
            return terms._replace(values=values, lower=values.mean().item(), upper=sums.upper.mean().item())
        return self._with_nuisances(terms, num_nuisance)

    def _with_nuisances(self, terms: Terms, num_nuisance: int) -> Terms:
        sums, usable, groups = self.sums, self.predictive.usable, self.groups
        if groups is None:
            with_own, without_own = _nested(self.predictive, sums, num_nuisance)
        else:
            size = groups[usable].bincount()[groups[usable]].double()
            with_own = torch.logaddexp(sums.positive, sums.same_group) - size.log()
            without_own = sums.same_group - (size - 1).clamp_min(1).log()
        # A likelihood is biased up with the positive sample and down without it, which brackets the ratio.
        values = with_own - sums.positive + sums.lower
        lower, upper = (without_own - sums.positive + sums.lower).mean(), (with_own - sums.positive + sums.upper).mean()
        if groups is None and values.mean() - lower > 0.3:
            message = f"{num_nuisance} draws of the nuisances are too few to average them out. Raise num_nuisance."
            terms = terms._replace(warnings=[*terms.warnings, message])
        return terms._replace(values=values, lower=max(lower.item(), 0.0), upper=upper.item())


def _groups(predictive: PriorPredictive) -> Tensor | None:
    """Integer labels ``[N]`` of the targets' values; None unless each recurs often enough to average out nuisances."""
    if not predictive.joint.nuisances:
        return None
    values = as_matrix(predictive.draws.of(predictive.joint.targets)).detach().nan_to_num(0)
    _, groups, sizes = values.unique(dim=0, return_inverse=True, return_counts=True)
    return groups if len(sizes) <= predictive.count / 20 and (sizes == 1).sum() <= predictive.count / 200 else None


def _nested(predictive: PriorPredictive, sums: ContrastiveSums, count: int) -> tuple[Tensor, Tensor]:
    """Estimates ``[n]`` of log p(y | targets) from ``count`` fresh nuisances, with and without the positive sample."""
    joint, draws = predictive.joint, predictive.draws
    known = take(draws.of(joint.targets + joint.observations), predictive.usable)
    totals, weights = [], []
    for rows in torch.arange(len(sums.positive)).split(max(1, _NESTED_ROWS // count)):
        given = {site: x[rows].expand(count, len(rows), *x.shape[1:]) for site, x in known.items()}
        inner = joint.evaluate(predictive.design, [count, len(rows)], given)
        # The nuisances are drawn without regard to the targets or to earlier data, so they are reweighted.
        weight = inner.log_prob(joint.targets) + inner.log_weight
        totals.append((weight + inner.log_prob(joint.observations).nan_to_num(-math.inf)).logsumexp(0))
        weights.append(weight.logsumexp(0))
    total, weight = torch.cat(totals), torch.cat(weights)
    own_weight = (draws.log_prob(joint.targets) + draws.log_weight)[predictive.usable]
    with_own = torch.logaddexp(total, own_weight + sums.positive) - torch.logaddexp(weight, own_weight)
    return with_own, (total - weight).nan_to_num(-math.inf)
