"""Projected stochastic gradient ascent of a criterion."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.progress import tracked
from ..errors import NotApplicableError
from ..space.design_space import DesignSpace
from .criterion import NO_GRADIENT, Criterion, History

_MOMENTUM, _MEMORY = 0.8, 20  # under constraints; the second is the steps over which the slope's size is averaged


@dataclass(frozen=True)
class GradientAscent:
    """Projected gradient ascent by Adam (Kingma and Ba, 2015), with a cosine decay of the step size.

    It climbs from each design of ``start``, and the history holds the end points. Under constraints it uses momentum on
    a normalised gradient instead, so that all the variables share one step size. With one each, the projection would
    come to rest where the slopes' signs balance, and not their sizes.
    """

    num_steps: int = 200
    learning_rate: float = 0.05
    """The initial step size, as a share of each variable's range."""
    difference_fidelity: float | None = None
    """If the criterion has no gradient, take central differences of it at this fidelity. With None, raise."""

    def __call__(self, criterion: Criterion, space: DesignSpace, start: Tensor) -> History:
        if space.levels or space.candidates is not None:
            discrete = [space.names[index] for index in space.levels] or "A list of candidates"
            raise NotApplicableError(
                f"{discrete} takes discrete values, which have no gradient. Fix them, or use optimize_design's default."
            )
        return History.of(criterion, torch.stack([self._climb(criterion, space, design) for design in start]))

    def _climb(self, criterion: Criterion, space: DesignSpace, design: Tensor) -> Tensor:
        unit, fidelity = space.to_unit(design).requires_grad_(), None
        adam: torch.optim.Optimizer = torch.optim.Adam([unit], self.learning_rate, maximize=True)
        if space.is_constrained:
            adam = torch.optim.SGD([unit], self.learning_rate, momentum=_MOMENTUM, dampening=_MOMENTUM, maximize=True)
        squares = torch.empty(0).double()
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, self.num_steps)
        for _ in tracked("Steps", range(self.num_steps if space.dimension else 0)):
            try:
                slope = _autograd(criterion, space, unit) if fidelity is None else None
            except NotApplicableError:
                if (fidelity := self.difference_fidelity) is None:
                    raise
                slope = None
            unit.grad = central_differences(criterion, space, unit.detach(), fidelity or 1) if slope is None else slope
            if space.is_constrained:
                squares = torch.cat([squares, unit.grad.square().mean()[None]])[-_MEMORY:]
                unit.grad = unit.grad / squares.mean().sqrt().clamp_min(1e-12)
            adam.step()
            schedule.step()
            design = space.project(space.from_unit(unit.detach().clamp(0, 1)))
            unit.data = space.to_unit(design)
        return design


def _autograd(criterion: Criterion, space: DesignSpace, unit: Tensor) -> Tensor:
    with torch.enable_grad():
        objective = criterion.objective(design := space.from_unit(unit))
        slope = torch.autograd.grad(objective, unit, allow_unused=True)[0] if objective.requires_grad else None
    if slope is None:
        raise NotApplicableError(NO_GRADIENT)
    if not slope.isfinite().all():
        raise ArithmeticError(f"The gradient is not finite at {design.tolist()}. Move the bounds off that point.")
    return slope


def has_gradient(criterion: Criterion, space: DesignSpace, design: Tensor) -> bool:
    """Whether all the free variables are continuous, and autograd gives the criterion a slope at ``design`` [D]."""
    if space.levels or space.candidates is not None:
        return False
    try:
        return bool(_autograd(criterion, space, space.to_unit(design).requires_grad_()).any())
    except (NotApplicableError, ArithmeticError, RuntimeError):  # torch raises the last for a tensor that left it
        return False


def central_differences(
    criterion: Criterion, space: DesignSpace, unit: Tensor, fidelity: float, step: float = 0.01
) -> Tensor:
    """The criterion's slope at ``unit`` in the unit cube, from feasible designs on common random numbers.

    The ``step`` is a share of each range. A discrete variable gets no slope, nor one whose neighbour has no score.
    """
    steps = step * torch.eye(len(unit)).double()[space.continuous]
    designs = space.snap(space.from_unit(torch.cat([unit + steps, unit - steps]).clamp(0, 1)))
    designs = torch.stack([x if ok else space.project(x) for x, ok in zip(designs, space.allows(designs))])
    (ahead, behind), (up, down) = space.to_unit(designs).chunk(2), criterion(designs, fidelity).value.chunk(2)
    return torch.linalg.pinv(ahead - behind, rtol=1e-6) @ (up - down).nan_to_num(0)
