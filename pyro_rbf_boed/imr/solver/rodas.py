"""RODAS, the stiffly accurate Rosenbrock method of order 4(3) that both engines step with.

Stage i solves ``(I/(γh) − J)·kᵢ = f(y + Σ A[i, j]·kⱼ) + Σ C[i, j]·kⱼ/h``. The last stage is the error
estimate, and the new state is the last stage's argument plus that stage. The coefficients are those of
Hairer and Wanner, *Solving Ordinary Differential Equations II*.
"""

import numpy as np

from ..physics.ops import Coefficient, Real, pointwise, sqrt

STAGES = 6
GAMMA = 0.25


def _padded(*rows: list[float]) -> np.ndarray:
    return np.array([row + [0.0] * (STAGES - len(row)) for row in rows])


_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895]
A = _padded(
    [],
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _FIFTH,
    [*_FIFTH, 1.0],
)
C = _padded(
    [],
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616],
    [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
)
DENSE = _padded(
    [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662],
    [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872],
)

FIRST_STEP, SMALLEST_STEP = 1e-3, 1e-14
SHRINK, GROW = 0.2, 4.0
MAX_STEPS = 20_000
NUDGE = 1e-7
"""Relative size of the differences that give the Jacobian's pointwise partials."""


@pointwise
def interpolate(fraction: Real, start: Real, end: Real, first: Coefficient, second: Coefficient) -> Real:
    """The state a ``fraction`` of the way through a step; ``first`` and ``second`` are ``DENSE @ k``."""
    return start + fraction * (end - start + (1 - fraction) * (first + fraction * second))


@pointwise
def step_factor(error: Real) -> Real:
    """The step-size controller's factor 0.9·error^(−1/4), where ``error`` is the local error over the tolerance."""
    return 0.9 / sqrt(sqrt(error + 1e-10))


@pointwise
def trend_factor(step: Real, error: Real, last_step: Real, last_error: Real) -> Real:
    """Gustafsson's correction, which shrinks steps ahead of a collapse rather than after a rejection."""
    return step / last_step * sqrt(sqrt((last_error + 1e-2) / (error + 1e-2)))
