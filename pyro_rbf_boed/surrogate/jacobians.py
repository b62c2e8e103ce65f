"""Spend part of a budget on the simulator's Jacobians, which show the slopes of many parameters in few runs."""

import torch
from torch import Tensor

from .._utils.tensors import as_matrix, finite_rows
from ..errors import SimulationError
from ..simulation.jacobians import Jacobian
from ..simulation.runner import Job, Runner
from ..simulation.simulator import NotDifferentiableError
from .emulator.coordinates import Points
from .emulator.domain import Domain

_MOST, _FLOATS = 48, 2**23


def plan_jacobians(domain: Domain, count: int) -> int:
    """The number of Jacobians, often 0, to compute among a first round of ``count`` simulations.

    With ``jacobian="auto"``, autograd is tried only if the budget is too small to determine every slope, since each
    output costs a backward pass.
    """
    choice, simulator, size = domain.jacobian, domain.rival.simulator, domain.space.of_parameters
    if choice is None or not domain.has_many_parameters or domain.space.function is not None:
        return 0
    is_wanted = getattr(simulator, "vectorized", True) and domain.options.budget < size + 10
    return 0 if choice == "auto" and not is_wanted else max(min(count // 3, count - domain.least_size, _MOST), 0)


def run_jacobians(domain: Domain, points: Points, width: int, runner: Runner) -> tuple[Tensor | None, int]:
    """The derivatives ``[n, P, T]`` of the ``width`` outputs in the domain's coordinates, at the first n ``points``.

    Also returns how many runs that took. The first run shows whether autograd works, and if it does not and was not
    asked for, there are no derivatives. Those of a failed run are NaN.
    """
    rival, choice, space = domain.rival, domain.jacobian, domain.space
    assert rival.simulator is not None
    params = rival.simulated(points.params)
    names = tuple(name for name, x in params.items() if x.is_floating_point())
    simulator, sizes = (
        Jacobian(rival.simulator, choice if callable(choice) else None, names),
        as_matrix(params).shape[1],
    )

    def run(rows: slice) -> Tensor:
        own = points.take(rows)
        return runner.run([Job(simulator, rival.arguments(own.params), rival.given(own.design))])[0][0]

    try:
        parts = [run(slice(1))]
    except NotDifferentiableError:
        if choice == "auto":
            return None, 1
        raise
    if parts[0].shape[-1] != sizes or parts[0].numel() != width * sizes:
        raise SimulationError(
            f"A Jacobian has a row for each of the {width} outputs, and a column for each of the {sizes} elements of "
            f"{list(params)}, which must all be continuous. This one has the shape {list(parts[0].shape[1:])}."
        )
    if (count := min(points.size, max(_FLOATS // (width * sizes), 4))) > 1:
        parts.append(run(slice(1, count)))
    found = torch.cat(parts).view(count, width, sizes).mT
    found = found.where(finite_rows(found)[:, None, None], torch.nan)
    return (found * space.stretch(points.take(slice(count)))[..., None])[:, space.varies[:sizes]], count
