"""The bubble solver as an ``Experiment``'s simulator, with the alignment and coordinates that help a surrogate."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._utils.tensors import Params, as_rows
from ..simulation.failures import Predictor, explain_nan
from ..simulation.keys.identity import Keyed
from ..surrogate.alignment import ClockAlignment
from .physics.constants import Constants
from .physics.laws import StressLaw
from .solver.forward import PAPER_TIMES, solve, warn_of_failures
from .solver.grids import Accuracy, discretise

SOLVER_VERSION = 1
"""Part of every stored simulation's key. Raise it when a change to the physics changes results."""

# Phases are spaced as s = knee·(exp(k·step) − 1): finely through the first collapses, coarsely later.
_PHASE_KNEE, _PHASE_STEP = 6.0, 0.006


@dataclass(frozen=True, eq=False)
class BubbleSimulator(Keyed):
    """Simulator of the radius R/Rmax ``[N, T]``, for parameters ``[N]`` in SI and designs (We, Req) ``[N, 2]``.

    Subclasses change the design variables or the camera by overriding ``bubble`` and ``frames``.
    """

    law: StressLaw
    times: Tensor = field(default_factory=lambda: PAPER_TIMES[1:])
    gas: str = "thermal"
    engine: str = "auto"
    accuracy: str | Accuracy = "default"
    constants: Constants = field(default_factory=Constants)
    fixed: dict[str, float] = field(default_factory=dict)
    """The values, in SI, of the law's parameters that are held fixed."""
    reach: float = 3 / 0.14
    """The end of the grid of phases s = ∫dt/R.

    Designs whose last time over Req is within it share one grid, so one surrogate can span them; for others the grid is
    stretched.
    """
    phase_clock: bool = False
    """Return t and log R on the grid of phases, ``[N, 2·S]``, in place of the frames."""

    batch_size = 64
    deterministic = True

    def bubble(self, design: Tensor) -> Tensor:
        """(We, Req) ``[N, 2]`` for designs ``[N, D]``."""
        return design

    def frames(self, design: Tensor) -> Tensor:
        """The dimensionless times ``[N, T]`` at which designs ``[N, D]`` are observed."""
        return self.times.to(design).expand(len(design), -1)

    def observe(self, log_radius: Tensor, design: Tensor) -> Tensor:
        """Convert log(R/Rmax) to the simulator's output, both ``[N, T]``."""
        return log_radius.exp()

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        bubble, times = self.bubble(design), self.frames(design)
        if self.phase_clock:
            count = max(64, math.ceil(math.log1p(self.reach / _PHASE_KNEE) / _PHASE_STEP))
            grid = (_PHASE_STEP * torch.arange(count + 1).to(design)).expm1()
            # R averages more than Req, so s = ∫dt/R is less than t/Req.
            times = (times.amax(1) / bubble[:, 1]).clamp_min(self.reach)[:, None] * grid / grid[-1]
        settings = self.gas, self.engine, self.accuracy, self.constants
        solution = solve(self.law, {**params, **self.fixed}, bubble, times, *settings, phase_clock=self.phase_clock)
        if solution.status.any() and not explain_nan(f"{self.law.name}: {solution.causes}"):
            warn_of_failures(self.law, solution)
        if self.phase_clock:
            return torch.cat([solution.time, solution.radius.log()], 1)
        return self.observe(solution.radius.log(), design)

    @property
    def alignment(self) -> ClockAlignment:
        """Curve registration by the phase s = ∫dt/R, in which collapses nearly coincide whatever the gel."""
        return ClockAlignment(replace(self, phase_clock=True), self.frames, self.observe)

    @property
    def coordinates(self) -> Predictor | None:
        """A map to the surrogate's inputs, in which the radius varies more evenly; None for a user's law.

        μ becomes √μ, α becomes α·G, and G1 becomes De/(De + 0.3), where De is the Deborah number.
        """
        return self._coordinates if self.law.is_built_in else None

    def _coordinates(self, params: Params, design: Tensor) -> Tensor:
        p = {name: design.new_tensor(x) for name, x in self.fixed.items()} | params
        columns = dict(params)
        if "mu" in params:
            columns["mu"] = p["mu"].sqrt()
        if "alpha" in params:
            columns["alpha"] = p["alpha"] * p["G"]
        if "G1" in params:  # it matters only while the relaxation time is near the collapse time
            deborah = p["mu"] / p["G1"] / self.constants.time_scale(self.bubble(design)[:, 0])
            columns["G1"] = deborah / (deborah + 0.3)
        return torch.cat([as_rows(column) for column in columns.values()], 1)

    @property
    def identity(self) -> dict[str, object]:
        """Everything that the results depend on, which a store hashes into their key."""
        law = self.law.name if self.law.is_built_in else (self.law.stress, self.law.relaxation_time)
        tolerances = discretise(self.gas, self.accuracy).atol
        return {**vars(self), "class": type(self), "law": law, "tolerances": tolerances, "version": SOLVER_VERSION}

    def _key(self) -> dict[str, object]:
        return {"identity": self.identity, "signed": self.law.signed}
