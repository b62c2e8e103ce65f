"""The forward model: from a law, its parameters and a design to the bubble's radius."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from ..._utils.diagnostics import warn
from ..._utils.isolation import ordinary_tensors
from ..._utils.memory import check_memory
from ..._utils.tensors import Labelled, Numbers, as_float64, broadcast_shapes, check_choice
from ...errors import SimulationWarning
from ...space.labels import encode_designs
from ..physics import equations
from ..physics.constants import Constants, Groups, groups
from ..physics.laws import StressLaw, get_law
from . import compiled, differentiable
from .grids import Accuracy, discretise
from .solution import Solution, unpack_state
from .status import Status

ENGINES = ("auto", "compiled", "torchdiffeq")
PAPER_TIMES = torch.linspace(0, 3, 61, dtype=torch.float64)
_VARIABLES = {"We": (0.0, math.inf), "Req": (0.0, math.inf)}
_BUILT_IN_NAMES = {"G", "mu", "alpha", "G1"}


def simulate(
    law: str | StressLaw,
    params: Mapping[str, Numbers],
    design: Labelled,
    times: Numbers | None = None,
    gas: str = "thermal",
    engine: str = "auto",
    accuracy: str | Accuracy = "default",
    constants: Constants | None = None,
) -> Tensor:
    """The radius R/Rmax of a bubble released from rest at Rmax, ``[..., T]``.

    The arguments are those of ``solve``. A trajectory that cannot be solved is NaN, and a
    ``SimulationWarning`` says why.

    >>> radius = simulate("nhkv", {"G": 15090.0, "mu": 0.209}, [833, 0.28])
    >>> radius.shape, round(float(radius[10]), 2)
    (torch.Size([61]), 0.83)
    """
    solution = solve(law, params, design, times, gas, engine, accuracy, constants)
    warn_of_failures(get_law(law), solution)
    return solution.radius


def warn_of_failures(law: StressLaw, solution: Solution) -> None:
    """Issue a ``SimulationWarning`` with the counts and causes of any trajectories that failed."""
    if solution.status.any():
        counts = f"{int(solution.status.count_nonzero())} of {solution.status.numel()}"
        message = f"{counts} {law.name} trajectories failed and are NaN. {solution.describe_failures()}."
        warn(message, SimulationWarning)


@ordinary_tensors()
def solve(
    law: str | StressLaw,
    params: Mapping[str, Numbers],
    design: Labelled,
    times: Numbers | None = None,
    gas: str = "thermal",
    engine: str = "auto",
    accuracy: str | Accuracy = "default",
    constants: Constants | None = None,
    *,
    full_state: bool = False,
    phase_clock: bool = False,
) -> Solution:
    """Integrate the Keller–Miksis equation, and report how each trajectory ended.

    Args:
        law: a name from ``LAWS``, or a ``StressLaw``.
        params: the law's parameters in SI, each ``[...]``.
        design: (We, Req), ``[..., 2]``. Its batch shape broadcasts with the parameters'.
        times: ``[T]`` or ``[..., T]``, in units of Rmax/Uc and in any order. Default 0, 0.05, …, 3.
        gas: ``"thermal"``, ``"thermal_medium"`` or ``"polytropic"``.
        engine: ``"compiled"``, ``"torchdiffeq"``, or ``"auto"``, which takes torchdiffeq when an input
            needs gradients or lives on an accelerator.
        accuracy: ``"default"``, ``"high"`` or an ``Accuracy``.
        constants: the physical constants.
        full_state: also return the velocity, pressure, stress and fields.
        phase_clock: read ``times`` as values of s = ∫dt/R, a clock that slows down through a collapse.
    """
    law, grids = get_law(law), discretise(gas, accuracy)
    values, times, batch = _broadcast(law, params, design, times)
    integrate = _choose_engine(engine, values, times)
    num_outputs = len(grids.atol) if full_state else equations.TIME + 1
    check_memory(f"Solving {len(values):,} trajectories", 3 * times.numel() * num_outputs)

    signed = values.new_tensor([False, False, *(name in law.signed for name in law.parameter_names)]).bool()
    valid = (values.isfinite() & (signed | (values >= 0))).all(1) & (values[:, :2] > 0).all(1)
    # Invalid rows are never solved, but their NaN must not reach the gradients of shared inputs.
    weber, equilibrium, *parameters = values.where(valid[:, None], 1.0).unbind(1)
    k = groups(
        constants or Constants(),
        weber,
        equilibrium,
        viscosity=dict(zip(law.parameter_names, parameters)).get("mu", 0.0),
        relaxation_time=law.relaxation_time(*parameters) if law.relaxation_time else 0.0,
        medium=gas == "thermal_medium",
        phase_clock=phase_clock,
    )
    columns = [torch.zeros_like(weber) + value for value in k]
    k = Groups._make(columns)
    scalars = equations.initial_state(k, _initial_stress(law, 1 / equilibrium, parameters), gas == "polytropic")
    (n, m), zero = grids.sizes, torch.zeros_like(weber)
    _, _, *mechanical, dryness = scalars
    wall = equations.wall_values(k, equations.motion(k, zero, *mechanical), dryness, m > 0)
    initial = torch.stack([*scalars, *[zero] * n, *[wall.excess] * n, *[zero] * m], 1)
    row_constants = torch.stack([*columns, *parameters], 1)
    rows = (valid & initial.isfinite().all(1) & row_constants.isfinite().all(1)).nonzero()[:, 0]

    states = times.new_full((*times.shape, num_outputs), torch.nan)
    status = torch.full_like(valid, Status.INVALID_INPUT, dtype=torch.long)
    steps = torch.zeros_like(status)
    if len(rows):
        ordered, order = times[rows].sort(1)
        solved, status[rows], steps[rows] = integrate(
            law, grids, initial[rows], row_constants[rows], ordered, num_outputs
        )
        good = status[rows] == Status.OK
        states = states.index_put((rows[good, None], order[good]), solved[good])

    states = states.reshape(*batch, *states.shape[1:])
    extras = unpack_state(states, Groups(*(g.reshape(*batch, 1, 1) for g in columns)), grids) if full_state else {}
    time = states[..., equations.TIME] if phase_clock else times.reshape(states.shape[:-1])
    radius = states[..., equations.LOG_RADIUS].exp()
    return Solution(time, radius, status.reshape(batch), steps.reshape(batch), **extras)


def _initial_stress(law: StressLaw, stretch: Tensor, parameters: list[Tensor]) -> Tensor:
    try:
        return law.stress(stretch, torch.zeros_like(stretch), *parameters) + torch.zeros_like(stretch)
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"The stress law {law.name!r} does not run on tensors ({error}). Write it without branches, in "
            "arithmetic and imr.exp, imr.log, imr.sqrt and imr.tanh."
        ) from error


def _broadcast(
    law: StressLaw, params: Mapping[str, Numbers], design: Labelled, times: Numbers | None
) -> tuple[Tensor, Tensor, torch.Size]:
    """We, Req and the parameters as columns [B, 2 + P], the times [B, T], and the batch shape."""
    names = law.parameter_names
    missing, unknown = set(names) - set(params), set(params) - set(names) - _BUILT_IN_NAMES
    if missing or unknown:
        problems = [f"{what}: {sorted(x)}" for what, x in (("Missing", missing), ("Unknown", unknown)) if x]
        raise ValueError(f"The law {law.name!r} takes the parameters {list(names)}. {'. '.join(problems)}.")
    design, times = as_float64(encode_designs(design, _VARIABLES)), as_float64(PAPER_TIMES if times is None else times)
    times = times if times.dim() else times[None]
    if design.shape[-1:] != (2,):
        raise ValueError(f"A design is (We, Req), of shape [..., 2], not {list(design.shape)}.")
    if times.shape[-1] == 0 or not (times.isfinite() & (times >= 0)).all():
        raise ValueError("times must be finite, non-negative and not empty; t = 0 is the maximum radius.")
    columns = [*design.unbind(-1), *(as_float64(params[name]) for name in names)]
    device = next((x.device for x in (*columns, times) if x.device.type != "cpu"), design.device)
    shapes = [x.shape for x in columns] + [times.shape[:-1]]
    try:
        batch = broadcast_shapes(*shapes)
    except RuntimeError:
        named = {name: list(shape) for name, shape in zip(["design", *names, "times"], shapes[1:])}
        raise ValueError(f"These batch shapes do not broadcast: {named}.") from None
    check_memory(f"Solving {batch.numel():,} trajectories", batch.numel() * (200 + 3 * times.shape[-1]))
    values = torch.stack([x.to(device).expand(batch).reshape(-1) for x in columns], 1)
    return values, times.to(device).expand(*batch, -1).reshape(len(values), times.shape[-1]), batch


def _choose_engine(engine: str, values: Tensor, times: Tensor) -> Callable[..., tuple[Tensor, Tensor, Tensor]]:
    check_choice("engine", engine, ENGINES)
    gradients = torch.is_grad_enabled() and (values.requires_grad or times.requires_grad)
    if engine == "compiled" and gradients:
        raise ValueError("The compiled engine has no gradients. Use engine='torchdiffeq', or detach the inputs.")
    if engine == "torchdiffeq" or (engine == "auto" and (gradients or values.device.type != "cpu")):
        return differentiable.integrate
    return compiled.integrate
