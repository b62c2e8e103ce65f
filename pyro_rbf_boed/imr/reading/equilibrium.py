"""Estimate a bubble's equilibrium radius, and its uncertainty, from the end of its record."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

KNOWN = 1.04
"""A given equilibrium radius is taken to lie within this factor of the truth."""

_RINGING = 0.01  # RMS swing in the record's last fifth, over Rmax
_DRIFTING = 0.2  # change in the log of the radius, since the ringing died down
_USUAL_STRETCH = 3.0, 12.0
_LEAST_TAIL = 5


class Equilibrium(NamedTuple):
    """An estimate of the equilibrium radius, in the record's units.

    ``warning`` says why the record does not determine it well, and is empty otherwise.
    """

    radius: float
    limits: tuple[float, float] | None = None
    """A 95% interval for the radius. None if the bubble has settled, so that only the frames' noise is left."""
    warning: str = ""

    @classmethod
    def given(cls, radius: float) -> "Equilibrium":
        """An equilibrium radius that the user or the file supplied, uncertain by the factor ``KNOWN``."""
        return cls(radius, (radius / KNOWN, radius * KNOWN))


def find_equilibrium(time: NDArray, radius: NDArray, r_max: float, fall: float) -> Equilibrium:
    """Estimate the equilibrium radius from the frames after the maximum, normally as the mean of the last fifth.

    The estimate has limits and a warning if the record ends at its first collapse, or while the bubble still grows or
    rings. ``fall`` is the time that the bubble takes to fall halfway.
    """
    if time[-1] < 2 * fall or (time > 1.3 * fall).sum() < _LEAST_TAIL:
        high, low = (r_max / stretch for stretch in _USUAL_STRETCH)
        return Equilibrium(math.sqrt(low * high), (low, max(high, radius.min())), "ends at its first collapse")
    count = max(_LEAST_TAIL, len(radius) // 5)
    tail = radius[-count:]
    mean = float(tail[np.abs(tail - np.median(tail)) <= 3 * tail.std()].mean())
    late = radius[time > 1.3 * fall]
    sums, size = np.r_[0, late.cumsum()], min(count, len(late))
    lowest = float((sums[size:] - sums[:-size]).min()) / size
    if math.log(mean / lowest) > _DRIFTING:
        return Equilibrium(lowest, (lowest / 2, math.sqrt(lowest * mean)), "ends with the bubble still growing")
    jitter = np.mean(np.diff(tail, 2) ** 2) / 6
    swing = math.sqrt(max(tail.var() - jitter, 0))
    if swing > _RINGING * r_max or time[-1] < 3 * fall:
        # A ringing bubble lingers at its largest, so its mean lies above its equilibrium.
        reach = min(0.15 + 5 * swing / mean, 0.8)
        return Equilibrium(mean, (mean * math.exp(-reach), mean * 1.05), "ends still ringing or drifting")
    return Equilibrium(mean)
