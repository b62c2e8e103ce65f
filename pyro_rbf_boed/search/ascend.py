"""Climb the EIG by stochastic gradient ascent."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from .._utils.memory import check_draws, check_memory
from .._utils.tensors import check_count
from ..eig.criterion import EIGCriterion
from ..eig.estimator import Estimator
from ..experiment.space import design_space
from ..models.joint import Model
from ..models.structure import Labels
from ..optim.gradient import GradientAscent
from ..simulation.context import run_context, simulations_are_cheap
from ..space.constraints import Constraint
from ..space.variables import Bounds
from .multistart import AGREEMENT, Effort, LowFidelityEIG, exchange_from_peak, fisher_of
from .optimize import conclude
from .result import DesignResult


def ascend_design(
    model: Model,
    num_steps: int = 200,
    seed: int = 0,
    *,
    num_starts: int = 3,
    batch_size: int = 512,
    learning_rate: float = 0.05,
    num_samples: int = 5000,
    bounds: Bounds | None = None,
    fixed: Mapping[str, float | str] | None = None,
    log_scale: Sequence[str] = (),
    constraints: Sequence[Constraint] = (),
    observation_labels: Labels = "y",
    target: Labels = None,
) -> DesignResult:
    """Maximise a lower bound on the EIG by stochastic gradient ascent (Adam), from ``num_starts`` designs.

    The bound is prior contrastive estimation (Foster et al., 2020), with sample reuse among ``batch_size`` fresh draws
    a step. Where it nears its cap of log ``batch_size`` nats, the steps follow the Fisher EIG instead. If coordinate
    exchange on the Fisher EIG finds a higher peak than an end point's, that is climbed too. The end points are then
    compared on ``num_samples`` common draws, or past the cap by importance sampling.

    The model must be differentiable in the design: a torch simulator, or any simulator behind
    ``with_surrogate(across_designs=True)``. The learning rate is a fraction of each variable's range. The other
    arguments are those of ``optimize_design``.
    """
    check_count("num_steps", num_steps)
    check_count("num_starts", num_starts)
    space = design_space(model, bounds, fixed, log_scale, constraints)
    check_count("batch_size", batch_size, 2)
    check_memory(f"The gradient of {batch_size:,} draws", 3 * batch_size**2)
    check_draws(num_starts, name="starts")
    estimator = Estimator("auto", num_samples, target, observation_labels)
    with run_context(seed, max(batch_size, num_samples)) as log, simulations_are_cheap():
        criterion = EIGCriterion(model, space, estimator, seed, batch_size=batch_size)
        adam, draft = GradientAscent(num_steps, learning_rate), LowFidelityEIG(criterion)
        ends, fisher = adam(draft, space, space.sample(num_starts)), fisher_of(criterion, Effort.few_draws)
        for design in ends.designs.split(1):
            if (
                fisher is not None
                and (moved := exchange_from_peak(fisher, space, design)).value > fisher(design).value + AGREEMENT
            ):
                design = adam(draft, space, moved.designs).extended(draft, design).ranked().designs[:1]
            criterion(design)
        return replace(conclude(criterion, estimator, log), strategy="gradient")
