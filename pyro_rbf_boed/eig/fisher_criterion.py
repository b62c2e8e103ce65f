"""The Fisher EIG as a criterion for an optimiser."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._utils.tensors import as_matrix, take
from ..errors import NotApplicableError
from ..inference.linearization import fisher_information
from ..models.joint import JointModel
from ..optim.criterion import NO_GRADIENT, CompositeCriterion, Criterion, Scores
from ..simulation.context import extrapolation_allowed, gradients_required
from ..simulation.failures import MAX_FAILED_SHARE
from ..simulation.simulator import NotDifferentiableError
from .fisher import linearize_rivals
from .importance.outer import draw_pool
from .linearized import LinearizedEIG

_STEP = 0.02  # of the prior's width. So few draws cannot average out the error of a loose ODE solver


@contextmanager
def design_gradient_required() -> Iterator[None]:
    """In this block, a simulator that passes no gradient back to the design raises ``NotApplicableError``."""
    try:
        with gradients_required():
            yield
    except NotDifferentiableError:
        raise NotApplicableError(NO_GRADIENT) from None


class FisherCriterion(Criterion):
    """The linearised EIG, averaged over the same ``num_draws`` quasi-random prior draws at every design.

    A design costs C + 1 runs for each draw, for C continuous parameters, and a batch of designs is one call of the
    model. It is no bound, and leaves out what is learned of a discrete parameter or of which rival model holds.
    """

    def __init__(self, joint: JointModel, num_draws: int) -> None:
        rivals = list(linearize_rivals(joint, draw_pool(joint, joint.designs[0], num_draws), num_draws))
        self.joint, self.linearized = joint, [linearized for _, linearized in rivals]
        self.weights = [len(draws) / num_draws for draws, _ in rivals]

    def __call__(self, designs: Tensor, fidelity: float = 1.0) -> Scores:
        with torch.no_grad():
            values = self._mean_gain(designs)
        return Scores(values, torch.zeros_like(values))

    def objective(self, design: Tensor) -> Tensor:
        """The score of ``design`` [D], with its gradient. The draws are the same at every call."""
        with design_gradient_required():
            return self._mean_gain(design[None])[0]

    def _mean_gain(self, designs: Tensor) -> Tensor:
        with extrapolation_allowed():
            gains = [linearized(self.joint.shaped(designs)) for linearized in self.linearized]
        failed = sum(weight * x.isnan().double().mean(1) for weight, x in zip(self.weights, gains))
        total = torch.stack([weight * x.nanmean(1).nan_to_num(0) for weight, x in zip(self.weights, gains)]).sum(0)
        return total.where(torch.as_tensor(failed) <= MAX_FAILED_SHARE, math.nan)


class FewDrawFisher(CompositeCriterion):
    """The linearised EIG of a single model at a few representative draws, for an expensive simulator.

    The draws are those of a large prior sample whose ranks lie nearest to the centres of a Latin hypercube. So a single
    draw lies at about the prior's median, which gives the locally optimal design of Chernoff (1953).
    """

    def __init__(self, joint: JointModel, num_draws: int) -> None:
        prior = draw_pool(joint, joint.designs[0], num_draws).of(joint.latents)
        values = as_matrix(prior)
        ranks = (values.argsort(0).argsort(0) + 0.5) / len(values)
        centres = (torch.rand(num_draws, values.shape[1]).argsort(0) + 0.5) / num_draws
        draws = take(prior, torch.cdist(centres, ranks).argmin(1))
        self.joint, self.linearized = joint, LinearizedEIG(joint, 0, draws, prior, _STEP, normal_scores=True)

    def jacobians(self, designs: Tensor) -> Tensor:
        with torch.no_grad(), extrapolation_allowed():
            return self.linearized.jacobian(self.joint.shaped(designs))

    def gains(self, jacobians: Tensor) -> Tensor:
        return self.linearized.gain(fisher_information(jacobians))
