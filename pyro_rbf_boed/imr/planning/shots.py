"""Simulated shots, linearised in the gel's parameters and the nuisances under the noise model of ``fit_traces``."""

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
from ..fitting.shot import LEAST_EFFECTIVE, NUISANCES, SHORT_NUISANCE_SCALES, Shot, perturbed
from ..reading.equilibrium import KNOWN, Equilibrium
from ..reading.trace import make_trace
from ..solver.forward import solve
from .gel import Gel
from .lab import Lab

_STEP = 0.3  # of the scatter, and of each nuisance's prior standard deviation
_NUISANCE_RECORDS = 12  # noisy records over which the nuisances' prior scales are averaged


class FitSettings(NamedTuple):
    """The settings under which ``next_shot`` assumes that new shots will be fitted, as in ``Advice.reading``.

    Attributes:
        max_time: the time after the maximum radius up to which frames are fitted, in units of Rmax/Uc.
        knows_stretch: whether each shot's stretch Rmax/Req will be given, rather than estimated from its last frames.
        engine: the solver's engine for the simulated shots: ``"auto"``, ``"compiled"`` or ``"torchdiffeq"``.
    """

    max_time: float
    knows_stretch: bool
    engine: str


class LinearisedShots(NamedTuple):
    """K simulated records and their Jacobians, whitened so that the noise that a fit assumes is N(0, I)."""

    curves: Tensor  # [K, T]
    jacobian: Tensor  # [K, P, T], in the gel's coordinates
    nuisances: Tensor  # [K, NUISANCES, T], for one standard deviation of each
    num_simulations: int
    num_failed: int  # records, which are left out

    @property
    def precision(self) -> Tensor:
        """The Fisher information ``[K, P, P]`` of each record about its own parameters, nuisances marginalised."""
        size = self.jacobian.shape[1]
        prior = (torch.arange(size + NUISANCES) >= size).double().diag()
        return marginal_precision(fisher_information(torch.cat([self.jacobian, self.nuisances], 1)) + prior, size)


def _nuisance_scales(
    gel: Gel, own: Tensor, lab: Lab, settings: FitSettings, r_max: float, stretch: float, times: Tensor
) -> Tensor:
    """The prior standard deviations ``[NUISANCES]`` that a fit would give the nuisances, averaged over noisy records.

    They depend on the design, since a large bubble may still ring when the camera stops. ``r_max`` is in metres.
    """
    bubble, times = [lab.constants.weber(r_max), 1 / stretch], torch.cat([times.new_zeros(1), times])
    params, seconds = (
        gel.params(own[:_NUISANCE_RECORDS]) | gel.fixed,
        times.numpy() * lab.constants.time_scale(bubble[0]),
    )
    curves = solve(gel.law, params, bubble, times, lab.gas, settings.engine, constants=lab.constants).radius
    rest, found = Equilibrium.given(r_max / stretch) if settings.knows_stretch else None, []
    with muted(DataWarning), seeded(0):
        for curve in curves[finite_rows(curves)]:
            noisy = curve + lab.noise_at(r_max * 1e6) * torch.randn_like(curve) * (times > 0)
            with suppress(ValueError):  # it has too few frames, or no collapse
                trace = make_trace(seconds, r_max * noisy.abs().numpy(), "", rest)
                found.append(Shot.of(trace, lab.constants, settings.max_time).nuisance_scales)
    return (
        torch.stack(found).mean(0)
        if found
        else as_float64([math.log(KNOWN) / 2 if rest else 0.35, *SHORT_NUISANCE_SCALES])
    )


def simulate_shots(
    gel: Gel, own: Tensor, lab: Lab, settings: FitSettings, r_max_um: float, stretch: float
) -> LinearisedShots:
    """Simulate K shots at one design, with forward-difference Jacobians. Failed shots are left out.

    ``own`` [K, P] holds each shot's parameters, in the coordinates of ``gel``.
    """
    weber, size = lab.constants.weber(r_max_um * 1e-6), own.shape[1]
    times = torch.arange(1, lab.frames + 1).double() / lab.frame_rate / lab.constants.time_scale(weber)
    nuisance_scales = _nuisance_scales(gel, own, lab, settings, r_max_um * 1e-6, stretch, times)
    times = times[: max(int((times <= settings.max_time).sum()), 1)]
    effective = min(max(len(times) * lab.independent_share, LEAST_EFFECTIVE), len(times))
    noise = lab.noise_at(r_max_um) * math.sqrt(len(times) / effective)

    steps = _STEP * torch.cat([gel.scatter.median(0).values.clamp_min(0.03 * gel.logged), nuisance_scales])
    shifts = stencil(0 * steps[None], steps.diag())[0]
    bubble, times, scale = perturbed(as_float64([weber, 1 / stretch]), times, shifts[:, size:])
    params = gel.params(own[:, None] + shifts[:, :size]) | gel.fixed
    curves = solve(gel.law, params, bubble, times, lab.gas, settings.engine, constants=lab.constants).radius * scale
    good = finite_rows(curves)
    failed, num_simulations = int((~good).sum()), len(own) * len(shifts) + len(own[:_NUISANCE_RECORDS])
    check_failed_share(failed, len(good), f"The bubble was of {r_max_um:.0f} µm under {gel.law.name}.")
    curves = curves[good] / noise
    changes = differences(curves)
    return LinearisedShots(
        curves[:, 0], changes[:, :size] / steps[:size, None], changes[:, size:] / _STEP, num_simulations, failed
    )
