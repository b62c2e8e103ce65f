"""Climb the EIG by stochastic gradient ascent."""

from collections.abc import Mapping, Sequence

from .._utils.memory import check_draws, check_memory
from .._utils.tensors import check_count
from ..eig.criterion import EIGCriterion
from ..eig.estimator import Estimator
from ..experiment.space import design_space
from ..models.joint import Model
from ..models.structure import Labels
from ..optim.gradient import GradientAscent
from ..simulation.context import run_context
from ..space.constraints import Constraint
from ..space.variables import Bounds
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
    """Maximise the contrastive lower bound with Adam, from ``num_starts`` designs.

    The bound is sample-reuse NMC on ``batch_size`` fresh draws a step. The end points are then compared
    on ``num_samples`` common draws. The model must be differentiable in the design: a torch simulator,
    or any simulator behind ``with_surrogate(across_designs=True)``. The learning rate is a fraction of
    each variable's range. The other arguments are those of ``optimize_design``.
    """
    check_count("num_steps", num_steps)
    check_count("num_starts", num_starts)
    space = design_space(model, bounds, fixed, log_scale, constraints)
    check_count("batch_size", batch_size, 2)
    check_memory(f"The gradient of {batch_size:,} draws", 3 * batch_size**2)
    check_draws(num_starts, name="starts")
    estimator = Estimator("reuse_nmc", num_samples, target, observation_labels)
    with run_context(seed, max(batch_size, num_samples)) as log:
        criterion = EIGCriterion(model, space, estimator, seed, batch_size=batch_size)
        GradientAscent(num_steps, learning_rate)(criterion, space, space.sample(num_starts))
        return conclude(criterion, estimator, log)
