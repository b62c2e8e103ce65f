"""A non-dimensionalised shot, and a stress law's likelihood for it as a function of the prior's normal scores."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._utils.tensors import as_float64
from ...distributions.priors import Prior
from ..physics.constants import Constants
from ..physics.laws import StressLaw
from ..reading.trace import LEAST_FRAMES, Trace
from ..solver.forward import solve
from .priors import from_scores

NUISANCES = 3
"""The number of nuisance parameters, whose normal scores follow those of the law's parameters.

They are the errors in a shot's log equilibrium radius, log Rmax and time origin.
"""
LEAST_EFFECTIVE = 3.0
"""The lower limit on a record's effective number of independent frames, however correlated its residuals are."""

_NOISE_FLOOR, _USUAL_NOISE = 1e-3, 0.02  # in Rmax: the solver's own error, and what real records leave
_SHORT = 16  # frames
SHORT_NUISANCE_SCALES = 0.04, 0.2  # for log Rmax and the time origin of the shortest records


@dataclass(frozen=True)
class Shot:
    """One bubble's trace in dimensionless form, cut to the frames that are fitted, as found in ``GelFit.shots``.

    Rmax is the trace's maximum radius, and Uc = √(p∞/ρ) the velocity scale, ``Constants.velocity``.

    Attributes:
        trace: the whole measured trace, in SI.
        design: ``[2]``, the Weber number We and the equilibrium radius Req over Rmax. If the trace has an interval for
            its equilibrium radius, Req is normally the geometric mean of the interval's ends.
        times: ``[T]``, the frames' times since the maximum, in Rmax/Uc. A short record may include negative times.
        radii: ``[T]``, the measured radii over Rmax.
        nuisance_scales: ``[3]``, the prior standard deviations of the errors in the log of the equilibrium radius, in
            log Rmax, and in the time origin (in Rmax/Uc).
    """

    trace: Trace
    design: Tensor
    times: Tensor
    radii: Tensor
    nuisance_scales: Tensor

    @classmethod
    def of(cls, trace: Trace, constants: Constants, max_time: float) -> "Shot":
        """Non-dimensionalise a trace up to ``max_time``, in Rmax/Uc, and set the prior scales of its nuisances."""
        weber, frames = constants.weber(trace.r_max), np.c_[trace.time, trace.radius]
        frames = np.r_[trace.growth, frames] if len(frames) < _SHORT else frames[trace.time > 0]
        times, radii = as_float64(frames[:, 0]) / constants.time_scale(weber), as_float64(frames[:, 1]) / trace.r_max
        # A bubble's growth mirrors its fall only near the top: it starts from a spark, not from a collapse.
        kept = (times <= max_time) & ((times >= 0) | (radii > 0.7))
        if kept.sum() < LEAST_FRAMES - 1:
            raise ValueError(f"{trace.name} has only {int(kept.sum())} frames up to max_time={max_time}.")
        # The maximum and the equilibrium were read off the same noisy frames, so they are as uncertain.
        noise = min(float(radii[-max(5, len(radii) // 5) :].std()), 0.015)
        rest, r_eq_scale = trace.r_eq / trace.r_max, 0.01 + 0.5 * noise * trace.r_max / trace.r_eq
        if trace.r_eq_limits is not None and trace.r_eq_limits[0] <= trace.r_eq <= trace.r_eq_limits[1]:
            low, high = trace.r_eq_limits
            rest, r_eq_scale = math.sqrt(low * high) / trace.r_max, math.log(high / low) / 4
        others = as_float64([0.002 + 0.7 * noise, 0.003 + 2 * noise]).lerp(
            as_float64(SHORT_NUISANCE_SCALES), _shortness(radii)
        )
        return cls(trace, as_float64([weber, rest]), times[kept], radii[kept], as_float64([r_eq_scale, *others]))

    @property
    def is_short(self) -> bool:
        """Whether under 16 frames are fitted: too few to show the maximum and its time, which are then inferred."""
        return _shortness(self.times) > 0

    def variance(self, residuals: Tensor, frames: float) -> tuple[Tensor, float]:
        """The noise variance ``[...]``, in Rmax², from ``residuals`` [..., T] with ``frames`` effective frames.

        A few frames can be fitted exactly by chance, so for a short record a typical noise of 0.02 Rmax counts as up to
        four pseudo-observations. Returns the variance, and ``frames`` plus the number of pseudo-observations.
        """
        extra = 4 * _shortness(self.times)
        square = (frames * residuals.square().mean(-1) + extra * _USUAL_NOISE**2) / (frames + extra)
        return square + _NOISE_FLOOR**2, frames + extra

    def log_likelihood(self, residuals: Tensor, frames: float) -> Tensor:
        """The log-likelihood −(n/2)·log σ̂², ``[...]``, of Gaussian noise of unknown variance.

        σ̂² and n are the results of ``variance``. A constant that all laws share is left out.
        """
        variance, num_effective = self.variance(residuals, frames)
        return -num_effective / 2 * variance.log()


def _shortness(frames: Tensor) -> float:
    """A weight for short records: 1 up to ``_SHORT``/2 frames, falling linearly to 0 at ``_SHORT``."""
    return min(max(2 - 2 * len(frames) / _SHORT, 0.0), 1.0)


def independent_share(correlation: float) -> float:
    """The effective sample size per frame, (1 − ρ)/(1 + ρ), of AR(1) noise with lag-one autocorrelation ρ."""
    return (1 - correlation) / (1 + correlation)


def effective_frames(residuals: Tensor, num_parameters: int) -> tuple[float, float]:
    """The bias-corrected lag-one autocorrelation ρ of ``residuals`` [T], and their AR(1) effective sample size."""
    n, rho = len(residuals), float(residuals[1:] @ residuals[:-1] / residuals.square().sum())
    # Fitting absorbs the slowest part of the noise, which makes the residuals look less correlated than it is.
    rho = min(max(rho + (num_parameters + 3 * max(rho, 0)) / n, 0.0), 0.98)
    return rho, max(n * independent_share(rho), LEAST_EFFECTIVE)


def perturbed(design: Tensor, times: Tensor, errors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Apply the nuisance ``errors`` [..., NUISANCES] to a design (We, Req) and its dimensionless ``times`` [T].

    Returns the design ``[..., 2]`` and the times ``[..., T]`` to solve for, and a factor ``[..., 1]`` by which to
    multiply the radii: the true Rmax over the nominal one.
    """
    log_rest, log_size, delay = errors.split(1, -1)
    bubble = design * torch.cat([log_size, log_rest - log_size], -1).exp()
    return bubble, (times - delay).abs() / log_size.exp(), log_size.exp()  # it is symmetric about its maximum


@dataclass
class LawModel:
    """A stress law's forward model as a function of normal scores ``[..., P + NUISANCES]``. It counts its solves."""

    law: StressLaw
    prior: Prior
    fixed: dict[str, float]
    gas: str
    constants: Constants
    num_simulations: int = 0
    num_failed: int = 0

    def radii(self, z: Tensor, shot: Shot, times: Tensor) -> Tensor:
        """Radii over the trace's Rmax, ``[..., T]``; NaN where the solve failed."""
        bubble, times, size = perturbed(shot.design, times, z[..., -NUISANCES:] * shot.nuisance_scales)
        params = from_scores(self.prior, z) | self.fixed
        solution = solve(self.law, params, bubble, times, self.gas, constants=self.constants)
        self.num_simulations += solution.status.numel()
        self.num_failed += int(solution.status.count_nonzero())
        return solution.radius * size

    def residuals(self, z: Tensor, shot: Shot) -> Tensor:
        """Measured minus predicted radii ``[..., T]``, in Rmax. A failed solve has residuals of 1."""
        return (shot.radii - self.radii(z, shot, shot.times)).nan_to_num(1.0)
