"""Split a record that holds several shots, saved one under another."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from .records import Record

_OVERLAP = 0.3  # the overlap in time of two stacked shots, over the shorter one's duration
_REGAINED = 0.75  # the share of the maximum radius that a new bubble reaches, and a rebound does not


def unstack(record: Record) -> list[Record]:
    """Split a record into the shots that are stacked in it.

    A shot begins where the time restarts, after a row such as −1000, −1000, or after a gap and a new bubble.
    """
    time, radius = record.time, record.radius
    is_marker = (radius < 0) & (time == radius)
    rows = np.flatnonzero(np.isfinite(time) & ~is_marker)
    if len(rows) < 2:
        return [record]
    marked, steps = np.diff(is_marker.cumsum()[rows]) > 0, np.diff(time[rows])
    gaps = np.diff(rows if record.lines is None else record.lines[rows])
    if not marked.any() and steps.min() >= 0 and gaps.max() == 1:
        return [record]
    is_ordered = (steps < 0).mean() < 0.3  # or it was saved backwards, or shuffled
    candidates = np.flatnonzero(marked | (is_ordered & ((steps < 0) | (gaps > np.median(gaps))))) + 1
    starts = [0]
    for start, end in pairwise([*candidates.tolist(), len(rows)]):
        before, after = rows[starts[-1] : start], rows[start:end]
        if marked[start - 1] or _is_new(time[before], time[after], radius[before], radius[after], steps[start - 1] < 0):
            starts.append(start)
    if len(starts) == 1:
        return [record]
    found = []
    for i, part in enumerate(np.split(rows, starts[1:]), 1):
        own = replace(record, name=f"{record.name}:{i}", time=time[part], radius=radius[part], lines=None, sizes=None)
        if record.sizes is not None:
            maximum, rest, stretch = record.sizes(part)
            own = replace(own, maximum=maximum, equilibrium=rest, stretch=stretch)
        found.append(own)
    return found


def _is_new(earlier: NDArray, later: NDArray, first: NDArray, second: NDArray, goes_back: bool) -> bool:
    """Whether the rows after a break in a record begin a new shot.

    ``earlier`` and ``later`` are the times before and after the break, and ``first`` and ``second`` the radii. If the
    time ``goes_back``, the two parts must overlap in time. Otherwise the radius must collapse, and then nearly regain
    its maximum.
    """
    if goes_back:  # and is no single row out of its place
        overlap = min(earlier.max(), later.max()) - max(earlier.min(), later.min())
        return bool(min(len(earlier), len(later)) > 1 and overlap > _OVERLAP * min(np.ptp(earlier), np.ptp(later)))
    first, second = first[first > 0], second[second > 0]
    if not len(first) or len(second) < 2:
        return False
    has_collapsed = first[first.argmax() :].min() < first.max() / 2
    return bool(has_collapsed and second.max() > _REGAINED * first.max())
