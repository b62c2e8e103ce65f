"""Shots that a gel might give, and how their records would depend on it, as a fit would see them."""

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.diagnostics import muted
from ..._utils.isolation import seeded
from ..._utils.tensors import as_float64, finite_rows
from ...errors import DataWarning
from ...inference.linearization import differences, fisher_information, marginal_precision, stencil
from ...simulation.failures import check_failed_share
from ..fitting.shot import LEAST_EFFECTIVE, NUISANCES, SHORT_DOUBTS, Shot, perturbed
from ..reading.equilibrium import KNOWN, Equilibrium
from ..reading.trace import make_trace
from ..solver.forward import solve
from .gel import Gel
from .lab import Lab

_STEP = 0.3  # of the scatter, and of each nuisance's doubt
_READ = 12  # records


class Reading(NamedTuple):
    """How a fit reads a record."""

    max_time: float  # in Rmax/Uc
    knows_stretch: bool  # or it must be read off the record's end
    engine: str


class Shots(NamedTuple):
    """K records, in units in which the noise that a fit assumes is white and of size one."""

    curves: Tensor  # [K, T]
    slopes: Tensor  # [K, P, T], in the gel's coordinates
    nuisances: Tensor  # [K, NUISANCES, T], for one standard deviation of each
    num_simulations: int
    num_failed: int  # records, which are left out

    @property
    def blur(self) -> Tensor:
        """The precision ``[K, P, P]`` with which each shows its own parameters, once the nuisances are fitted."""
        size = self.slopes.shape[1]
        prior = (torch.arange(size + NUISANCES) >= size).double().diag()
        return marginal_precision(fisher_information(torch.cat([self.slopes, self.nuisances], 1)) + prior, size)


def _doubts(gel: Gel, own: Tensor, lab: Lab, reading: Reading, r_max: float, stretch: float, times: Tensor) -> Tensor:
    """Those that a fit would have of such records. A large bubble may still ring when the camera stops."""
    bubble, times = [lab.constants.weber(r_max), 1 / stretch], torch.cat([times.new_zeros(1), times])
    params, seconds = gel.params(own[:_READ]) | gel.fixed, times.numpy() * lab.constants.time_scale(bubble[0])
    curves = solve(gel.law, params, bubble, times, lab.gas, reading.engine, constants=lab.constants).radius
    rest, found = Equilibrium.given(r_max / stretch) if reading.knows_stretch else None, []
    with muted(DataWarning), seeded(0):
        for curve in curves[finite_rows(curves)]:
            noisy = curve + lab.noise_at(r_max * 1e6) * torch.randn_like(curve) * (times > 0)
            with suppress(ValueError):  # it has too few frames, or no collapse
                trace = make_trace(seconds, r_max * noisy.abs().numpy(), "", rest)
                found.append(Shot.of(trace, lab.constants, reading.max_time).doubts)
    return torch.stack(found).mean(0) if found else as_float64([math.log(KNOWN) / 2 if rest else 0.35, *SHORT_DOUBTS])


def simulate_shots(gel: Gel, own: Tensor, lab: Lab, reading: Reading, r_max_um: float, stretch: float) -> Shots:
    """Of bubbles of one size whose ``own`` parameters are ``[K, P]``."""
    weber, size = lab.constants.weber(r_max_um * 1e-6), own.shape[1]
    times = torch.arange(1, lab.frames + 1).double() / lab.frame_rate / lab.constants.time_scale(weber)
    doubts = _doubts(gel, own, lab, reading, r_max_um * 1e-6, stretch, times)
    times = times[: max(int((times <= reading.max_time).sum()), 1)]
    effective = min(max(len(times) * lab.independent_share, LEAST_EFFECTIVE), len(times))
    noise = lab.noise_at(r_max_um) * math.sqrt(len(times) / effective)

    steps = _STEP * torch.cat([gel.scatter.median(0).values.clamp_min(0.03 * gel.logged), doubts])
    shifts = stencil(0 * steps[None], steps.diag())[0]
    bubble, times, scale = perturbed(as_float64([weber, 1 / stretch]), times, shifts[:, size:])
    params = gel.params(own[:, None] + shifts[:, :size]) | gel.fixed
    curves = solve(gel.law, params, bubble, times, lab.gas, reading.engine, constants=lab.constants).radius * scale
    good = finite_rows(curves)
    failed, spent = int((~good).sum()), len(own) * len(shifts) + len(own[:_READ])
    check_failed_share(failed, len(good), f"The bubble was of {r_max_um:.0f} µm under {gel.law.name}.")
    curves = curves[good] / noise
    changes = differences(curves)
    return Shots(curves[:, 0], changes[:, :size] / steps[:size, None], changes[:, size:] / _STEP, spent, failed)
