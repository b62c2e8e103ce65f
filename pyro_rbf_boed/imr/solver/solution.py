"""``Solution``: the trajectories that ``solve`` returns."""

from collections import Counter
from dataclasses import dataclass

import torch
from torch import Tensor

from ..physics import equations
from ..physics.constants import Groups
from .grids import Discretisation
from .status import Status


@dataclass(frozen=True)
class Solution:
    """A batch of trajectories, dimensionless: lengths in Rmax, times in Rmax/Uc, pressures in p∞.

    Rows that failed are NaN throughout. Everything after ``steps`` is None unless ``full_state=True``,
    and a field is None if the gas model lacks it. Fields run from the wall away.
    """

    time: Tensor
    """Time since the maximum radius, ``[..., T]``."""
    radius: Tensor
    """The bubble's radius R/Rmax, ``[..., T]``."""
    status: Tensor
    """A ``Status`` for each trajectory, ``[...]``."""
    steps: Tensor
    """Steps attempted, ``[...]``."""
    velocity: Tensor | None = None
    """The wall's velocity in units of Uc, ``[..., T]``."""
    pressure: Tensor | None = None
    """The pressure inside the bubble, ``[..., T]``."""
    stress: Tensor | None = None
    """The stress integral, ``[..., T]``."""
    gas_nodes: Tensor | None = None
    """The collocation nodes y = r/R inside the bubble, ``[n]``."""
    temperature: Tensor | None = None
    """The temperature at ``gas_nodes``, in units of the far-field temperature T∞, ``[..., T, n]``."""
    vapour: Tensor | None = None
    """The vapour's mass fraction at ``gas_nodes``, ``[..., T, n]``."""
    medium_radius: Tensor | None = None
    """The radial positions of the medium's nodes, which move with the material, ``[..., T, m]``."""
    medium_temperature: Tensor | None = None
    """The temperature at ``medium_radius``, in units of T∞, ``[..., T, m]``."""

    @property
    def causes(self) -> str:
        """What happened to the trajectories that failed, and what to change; empty if none did."""
        return "; ".join(Status(code).remedy for code in self.status.unique().tolist() if code)

    def describe_failures(self) -> str:
        """Each kind of failure with its count and remedy; empty if there was none."""
        counts = Counter(Status(code) for code in self.status.flatten().tolist() if code)
        return "; ".join(f"{count} × {kind.name}: {kind.remedy}" for kind, count in counts.items())


def unpack_state(states: Tensor, k: Groups, grids: Discretisation) -> dict[str, Tensor]:
    """The optional fields of a ``Solution``, from states [..., T, N] and groups [..., 1, 1]."""
    n, m = grids.sizes
    log_radius, _, impulse, log_pressure, stress, dryness, heat, vapour, warmth = states.split(
        [1] * equations.SCALARS + [n, n, m], -1
    )
    motion = equations.motion(k, log_radius, impulse, log_pressure, stress)
    wall = equations.wall_values(k, motion, dryness, m > 0)
    out = {"velocity": motion.velocity[..., 0], "pressure": motion.pressure[..., 0], "stress": stress[..., 0]}
    if n:
        out["gas_nodes"] = states.new_tensor(grids.gas.nodes)
        out["temperature"] = equations.gas_temperature(k, torch.cat([wall.heat, heat], -1))[0]
        out["vapour"] = wall.baseline + torch.cat([wall.excess, vapour], -1)
    if m:
        out["medium_radius"] = equations.medium_radius(k, motion, states.new_tensor(grids.medium.nodes))
        out["medium_temperature"] = 1 + torch.cat([wall.warmth, warmth], -1)
    return out
