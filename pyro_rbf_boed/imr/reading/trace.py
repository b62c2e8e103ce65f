"""``Trace``, one shot's radii in SI, and the detection of its maximum and first collapse."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from ..._utils.diagnostics import warn
from ...errors import DataWarning
from .equilibrium import Equilibrium, find_equilibrium

LEAST_FRAMES = 5
_LEAST_AFTER, _LEAST_TO_SMOOTH = 2, 12  # frames
_GLITCH, _REGAINED = 1.3, 0.9  # of Rmax


@dataclass(frozen=True, eq=False)
class Trace:
    """One shot's measured radius against time, from its maximum on, in SI units."""

    time: NDArray
    """Seconds since the maximum, ``[T]``."""
    radius: NDArray
    """The measured radii in metres, ``[T]``."""
    r_max: float
    """The maximum radius, in metres."""
    r_eq: float
    """The equilibrium radius, in metres."""
    name: str = "shot"
    """The shot's label in tables, figures and warnings."""
    r_eq_limits: tuple[float, float] | None = None
    """A 95% prior interval for ``r_eq`` in metres, for a fit to narrow. None if the record's end shows the radius."""
    growth: NDArray = field(default_factory=lambda: np.empty((0, 2)))
    """The time and radius of each frame before the maximum, ``[G, 2]``. They are fitted only if the record is short."""


def valid_frames(time: NDArray, radius: NDArray, name: str) -> tuple[NDArray, NDArray]:
    """The frames that show a bubble, in order of time. Cameras mark the others with NaN or zero."""
    seen = np.isfinite(time) & np.isfinite(radius) & (radius > 0)
    if untimed := int((~np.isfinite(time) & (radius > 0)).sum()):
        warn(f"{name}: {untimed} radii have no time, and were left out.", DataWarning)
    time, radius = time[seen], radius[seen]
    if not ((steps := np.diff(time)) > 0).all():
        if min((steps < 0).sum(), (steps > 0).sum()) > 1:
            message = f"The times of {name} are out of order, and were sorted. If it mixes several shots, add a column"
            warn(f"{message} named 'shot'.", DataWarning)
        time, radius = (x := np.unique(time + 1j * radius)).real, x.imag
    if (repeats := time[1:][np.diff(time) == 0]).size:
        raise ValueError(
            f"{name} has two radii at time {repeats[0]:g}. Save the times with more digits, or, if the file "
            "mixes several shots, add a column named 'shot'."
        )
    return time, radius


def find_maximum(time: NDArray, radius: NDArray) -> tuple[float, float]:
    """The time and size of the maximum, from a parabola through the frames within 5% of it."""
    # One glitched frame is no maximum.
    smooth = median_filter(radius, 3 if len(radius) >= _LEAST_TO_SMOOTH else 1, mode="nearest")
    peak = int(smooth.argmax())
    low = np.flatnonzero(smooth < 0.95 * smooth[peak])
    first, last = low[low < peak].max(initial=-1) + 1, low[low > peak].min(initial=len(time)) - 1
    near = np.arange(max(min(first, peak - 1), 0), min(max(last, peak + 1), len(time) - 1) + 1)
    near = near[radius[near] < 1.15 * smooth[peak]]
    if len(near) >= 3 and radius.argmax() > 0:
        start, span = time[near[0]], time[near[-1]] - time[near[0]]
        a, b, c = np.linalg.lstsq(np.vander((time[near] - start) / span, 3), radius[near], rcond=None)[0]
        if a < 0:
            x = min(max(-b / (2 * a), 0), 1)
            return float(start + x * span), float((a * x + b) * x + c)
    return float(time[peak]), float(radius[peak])


class Collapse(NamedTuple):
    """A record's first collapse, in the record's units: the time ``start`` and size ``r_max`` of the maximum."""

    start: float
    r_max: float
    fall: float
    """The time to fall halfway to the smallest radius."""


def find_collapse(time: NDArray, radius: NDArray) -> Collapse | None:
    """Locate the first collapse, or return None if the radius never falls to 90% of its maximum."""
    start, r_max = find_maximum(time, radius)
    time, radius = np.append(start, time[time > start]), np.append(r_max, radius[time > start])
    if (least := radius.min()) > 0.9 * r_max:
        return None
    below = int(np.argmax(radius < (half := (r_max + least) / 2)))
    return Collapse(start, r_max, float(np.interp(half, radius[[below, below - 1]], time[[below, below - 1]])) - start)


def make_trace(
    time: NDArray, radius: NDArray, name: str, rest: Equilibrium | None = None, collapse: Collapse | None = None
) -> Trace:
    """Build a ``Trace`` from valid frames, with ``time`` in seconds and ``radius`` in metres.

    Frames before the maximum go to ``Trace.growth``, and glitches far above it are dropped. The equilibrium radius
    ``rest`` and the first ``collapse`` are estimated unless they are given.
    """

    def remark(message: str) -> None:
        warn(f"{name} {message}.", DataWarning)

    if (collapse := collapse or find_collapse(time, radius)) is None:
        raise ValueError(f"{name} shows no collapse.")
    start, r_max, fall = collapse
    if start == time[0] and np.interp(start + 0.3 * fall, time, radius) < 0.9 * r_max:
        remark(f"seems to start after the maximum, so its Rmax of {r_max * 1e6:.0f} µm may be too small")
    if (glitched := radius > _GLITCH * r_max).any():
        remark(f"has {glitched.sum()} lone frames far above its maximum, which were left out")
    frames = np.column_stack([time - start, radius])[~glitched]
    (time, radius), growth = frames[frames[:, 0] >= 0].T, frames[frames[:, 0] < 0]
    if len(time) < _LEAST_AFTER:
        raise ValueError(f"{name} ends at its maximum.")
    if (frames[abs(frames[:, 0]) > 2 * fall, 1] > _REGAINED * r_max).sum() > 1:
        remark("reaches its maximum twice. If it is two shots, part them with a column named 'shot'")
    rest = rest or find_equilibrium(time, radius, r_max, fall)
    if rest.limits is not None and rest.warning:
        limits = " to ".join(f"{x * 1e6:.0f}" for x in rest.limits)
        remark(
            f"{rest.warning}, so its equilibrium radius is put at {limits} µm. If you know it, give stretch= or r_eq="
        )
    if not 0 < rest.radius < r_max:
        raise ValueError(f"{name}: the equilibrium radius, {rest.radius:.3g} m, must be under Rmax, {r_max:.3g} m.")
    return Trace(time, radius, r_max, rest.radius, name, rest.limits, growth)


def distinctly_named(traces: Sequence[Trace]) -> list[Trace]:
    """Return the traces with " #1", " #2", … appended to any names that they share."""
    counts, taken, found = Counter(x.name for x in traces), {x.name for x in traces}, []
    for trace in traces:
        if counts[trace.name] > 1:
            numbered = (f"{trace.name} #{i}" for i in range(1, 2 * len(traces) + 1))
            taken.add(name := next(x for x in numbered if x not in taken))
            trace = replace(trace, name=name)
        found.append(trace)
    return found


def warn_of_copies(traces: Sequence[Trace]) -> None:
    """Warn of traces that duplicate an earlier one, judging by Rmax and the first 32 values of R/Rmax.

    Two distinct shots never share their noise, whatever units they were saved in.
    """
    shapes = np.array([[*np.resize(x.radius[:32] / x.r_max, 32), np.log(x.r_max) / 200] for x in traces])
    distinct, first, which = np.unique(shapes, axis=0, return_index=True, return_inverse=True)
    near = KDTree(distinct).query_ball_point(distinct, 1e-4, p=np.inf)
    for i, trace in enumerate(traces):
        if (original := int(first[near[which.flat[i]]].min())) < i:
            message = (
                f"{trace.name} looks like {traces[original].name} saved twice. A fit counts both, so leave one out."
            )
            warn(message, DataWarning)
