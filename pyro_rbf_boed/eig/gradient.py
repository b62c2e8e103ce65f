"""Stochastic gradients of the EIG in the design, for any noise and past the cap of log N."""

import torch
from torch import Tensor

from .._utils.tensors import as_matrix, distinct_rows, take
from ..models.joint import JointModel
from ..simulation.context import extrapolation_allowed
from .applicability import fisher_applies
from .contrastive import FLAT_LIMIT, is_saturated
from .fisher_criterion import FisherCriterion, design_gradient_required
from .reuse import SampleReuse

_FISHER_DRAWS, _NUISANCE_DRAWS = 64, 100
_RECHECK = 10  # steps on the Fisher EIG between two looks at the saturation


class EIGObjective:
    """A function of a flat design whose gradient estimates the EIG's, on ``batch_size`` fresh draws at each call.

    It is the prior contrastive bound (Foster et al., 2020), with pathwise gradients through continuous outcomes and
    score-function gradients through discrete ones. That bound flattens as it nears its cap of log N. So where it is
    saturated and the Fisher EIG applies, the gradient is that of the Fisher EIG, to which the EIG tends as posteriors
    narrow.
    """

    def __init__(self, joint: JointModel, batch_size: int) -> None:
        self.joint, self.batch_size, self._fisher_steps = joint, batch_size, 0
        self._fisher: FisherCriterion | None = None
        with torch.no_grad(), extrapolation_allowed():
            self.has_fisher = fisher_applies(joint)

    def __call__(self, design: Tensor) -> Tensor:
        if not self._fisher_steps:
            with design_gradient_required():
                reuse = SampleReuse(self.joint, self.joint.shaped(design[None])[0], self.batch_size)
                objective, saturation = _contrastive(reuse)
            if not (self.has_fisher and is_saturated(saturation, FLAT_LIMIT)):
                return objective
            self._fisher_steps = _RECHECK
        self._fisher = self._fisher or FisherCriterion(self.joint, _FISHER_DRAWS)
        self._fisher_steps -= 1
        return self._fisher.objective(design)


def _contrastive(reuse: SampleReuse) -> tuple[Tensor, float]:
    """A scalar whose gradient is unbiased for that of the contrastive bound, and the bound's saturation."""
    draws, usable = reuse.predictive.draws, reuse.predictive.usable
    discrete = [site for site in draws.observations if not draws.densities[site].has_rsample]
    if len(discrete) < len(draws.observations) or reuse.predictive.joint.nuisances:
        terms = reuse.terms(_NUISANCE_DRAWS).values
        scores = draws.log_prob(discrete)[usable] if discrete else 0.0
        return (terms + (terms - terms.mean()).detach() * scores).mean(), reuse.sums.saturation
    # Any draw may be the one that generated an outcome, so the score is averaged over them by their posterior weights.
    outcomes = take(draws.of(draws.observations), usable)
    distinct, index = distinct_rows(as_matrix(outcomes))
    matrix = torch.cat([block for _, block in reuse.matrix.blocks(take(outcomes, distinct))])
    weights, shares = matrix.detach().softmax(1), index.bincount().double() / len(index)
    divergences = torch.xlogy(weights, len(index) * weights)
    advantages = divergences - weights * (shares @ divergences.sum(1))
    return shares @ (advantages * matrix.where(weights > 0, 0.0)).sum(1), float(shares @ weights.square().sum(1))
