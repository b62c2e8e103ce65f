"""Climb the EIG by stochastic gradient ascent."""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from .._utils.counter import count_simulations
from .._utils.isolation import seeded
from .._utils.memory import check_draws, check_memory, planning
from .._utils.progress import tracked
from .._utils.tensors import check_count
from ..eig.estimate import estimate_eig
from ..eig.reuse import reuse_nmc
from ..errors import GradientWarning, NotApplicableError
from ..models.joint import JointModel, Labels, Model
from ..simulation.failures import gather_failures
from ..space.design_space import DesignSpace, LinearConstraint
from ..space.variables import Bounds
from .optimize import design_space
from .result import DesignResult, Evaluation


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
    constraints: Sequence[LinearConstraint] = (),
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
    if space.levels:
        names = [space.names[index] for index in space.levels]
        raise NotApplicableError(
            f"{names} takes discrete values, which have no gradient. Fix them, or use optimize_design."
        )
    history = []
    check_count("batch_size", batch_size, 2)
    check_memory(f"The gradient of {batch_size:,} draws", 3 * batch_size**2)
    check_draws(num_starts, name="starts")
    with seeded(seed), planning(max(batch_size, num_samples)), count_simulations() as spent:
        for start in space.sample(num_starts):
            joint = JointModel(model, space.for_model(start), observation_labels, target)
            with gather_failures():  # the estimate below reports them
                end = _climb(joint, space, start, num_steps, batch_size, learning_rate)
            eig = estimate_eig(
                model,
                space.for_model(end),
                "reuse_nmc",
                num_samples,
                target,
                seed,
                observation_labels=observation_labels,
            )
            history.append(Evaluation(space.restore(end), eig))
    return DesignResult.best_of(history, spent.total, space)


def _climb(
    joint: JointModel, space: DesignSpace, design: Tensor, num_steps: int, batch_size: int, learning_rate: float
) -> Tensor:
    densities = joint.draw(joint.design, 2).densities
    if rigid := [label for label in joint.observations if not densities[label].has_rsample]:
        raise NotApplicableError(f"The draws of {rigid} have no gradient. Use optimize_design.")
    unit = space.to_unit(design).requires_grad_()
    optimiser = torch.optim.Adam([unit], learning_rate, maximize=True)
    for step in tracked("Steps", range(num_steps if space.dimension else 0)):
        optimiser.param_groups[0]["lr"] = learning_rate * (1 + math.cos(math.pi * step / num_steps)) / 2
        slope = None
        with torch.enable_grad(), warnings.catch_warnings(), suppress(GradientWarning):
            warnings.filterwarnings("error", "The simulator's outputs", GradientWarning)
            bound = reuse_nmc(joint, space.from_unit(unit).to(joint.design), batch_size).values.mean()
            slope = torch.autograd.grad(bound, unit, allow_unused=True)[0] if bound.requires_grad else None
        if slope is None:
            raise NotApplicableError(
                "The model has no gradient in the design. Use with_surrogate(across_designs=True)."
            )
        if not slope.isfinite().all():
            raise ArithmeticError(f"The gradient is not finite at {design.tolist()}. Move the bounds off that point.")
        unit.grad = slope
        optimiser.step()
        design = space.project(space.from_unit(unit.detach().clamp(0, 1)))
        unit.data = space.to_unit(design)
    return design
