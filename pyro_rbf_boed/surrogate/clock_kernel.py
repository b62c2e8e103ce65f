"""Compiled resampling of a curve from phases to times: ``ClockAlignment.decode`` without its temporaries.

Features ``[N, 2·S]`` hold the clock t(s) and then the curve y(s) at S phases. Tensors are float64, on the CPU.
"""

from functools import cache

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..rbf.fast import can_cache

_Four = tuple[float, float, float, float]

MIN_GAP = 1e-12
"""The least duration of an interval between phases, which keeps a stalled clock from dividing by zero."""
_BISECTION_LEVELS = 4  # a row's phases are truncated at one of 2⁴ places
_LEAST_GROUP = 48  # rows; a smaller product spends most of its time on packing the coefficients

_jit = numba.njit(cache=can_cache(can_cache), nogil=True, error_model="numpy", fastmath={"contract"})


@_jit
def _bracket(clock: NDArray, num_phases: int, times: NDArray, lower: NDArray) -> None:
    """Set ``lower`` [T] to ``torch.searchsorted(clock, times) - 1``, clamped to an interval of ``clock``.

    The search runs over ``num_phases`` entries, of which those missing from ``clock`` count as infinite.
    """
    size, inversions = len(clock), 0
    for i in range(size - 1):
        inversions += not clock[i] <= clock[i + 1]
    low = 0
    for j in range(len(times)):
        if inversions or (j > 0 and not times[j - 1] <= times[j]):
            low, high = 0, num_phases
            while low < high:
                middle = (low + high) // 2
                if middle >= size or clock[middle] >= times[j]:
                    high = middle
                else:
                    low = middle + 1
        else:
            while low < size and clock[np.uint64(low)] < times[j]:
                low += 1
        lower[j] = min(max(low - 1, 0), size - 2)


@_jit
def _fit_cubic(y0: float, y1: float, y2: float, y3: float) -> _Four:
    """Coefficients, lowest power first, of the cubic through four values at 0, 1, 2 and 3."""
    c3 = (y3 - y0 + 3 * (y1 - y2)) * (1 / 6)
    c2 = 0.5 * (y0 + y2) - y1 - 3 * c3
    return y0, y1 - y0 - c2 - c3, c2, c3


@_jit
def _fit_cubic_transposed(g0: float, g1: float, g2: float, g3: float) -> _Four:
    """Gradient in the four values of ``_fit_cubic``, from the gradient in its coefficients."""
    g2 = g2 - g1
    g3 = g3 - g1 - 3 * g2
    return g0 - g1 + 0.5 * g2 - g3 * (1 / 6), g1 - g2 + 0.5 * g3, 0.5 * (g2 - g3), g3 * (1 / 6)


@_jit
def _evaluate(c: _Four, s: float) -> tuple[float, float]:
    """Value and slope at ``s`` of the cubic with coefficients ``c``."""
    return c[0] + s * (c[1] + s * (c[2] + s * c[3])), c[1] + s * (2 * c[2] + 3 * s * c[3])


@_jit
def _clamp(x: float, low: float, high: float) -> float:
    """Clamp ``x``, keeping NaN."""
    x = low if x < low else x
    return high if x > high else x


@_jit
def _invert(c: _Four, left: float, right: float, offset: float, time: float) -> _Four:
    """Solve t(s) = ``time`` for the cubic ``c``, on the interval from t(offset) = ``left`` to ``right``.

    Returns the interval's duration, the secant's estimate of s, and s after each of two clamped Newton steps.
    """
    gap = _clamp(right - left, MIN_GAP, np.inf)
    first = second = third = offset + _clamp((time - left) / gap, 0.0, 1.0)
    for _ in range(2):
        t, slope = _evaluate(c, third)
        second, third = third, _clamp(third - (t - time) / _clamp(slope, gap / 4, np.inf), offset, offset + 1)
    return gap, first, second, third


@_jit
def _resample(features: NDArray, num_phases: int, times: NDArray, rows: NDArray, out: NDArray) -> None:
    """Write the curves of ``features`` at ``times`` [N or 1, T] to those ``rows`` of ``out`` [N, T]."""
    size, count = features.shape[1] // 2, times.shape[1]
    lower, stencils = np.empty(count, np.int64), np.empty((9, count))
    for i in range(len(rows)):
        clock, curve, wanted = features[i, :size], features[i, size:], times[rows[i] if len(times) > 1 else 0]
        _bracket(clock, num_phases, wanted, lower)
        for j in range(count):
            start = min(max(lower[j] - 1, 0), size - 4)
            for k in range(4):
                stencils[k, j], stencils[4 + k, j] = clock[np.uint64(start + k)], curve[np.uint64(start + k)]
            stencils[8, j] = lower[j] - start
        for j in range(count):  # apart from the gathering, so that it is vectorised
            t0, t1, t2, t3, offset = stencils[0, j], stencils[1, j], stencils[2, j], stencils[3, j], stencils[8, j]
            left = t0 if offset == 0 else t1 if offset == 1 else t2
            right = t1 if offset == 0 else t2 if offset == 1 else t3
            stencils[8, j] = _invert(_fit_cubic(t0, t1, t2, t3), left, right, offset, wanted[j])[3]
        row = out[rows[i]]
        for j in range(count):
            y = _fit_cubic(stencils[4, j], stencils[5, j], stencils[6, j], stencils[7, j])
            row[j] = _evaluate(y, stencils[8, j])[0]


@_jit
def _pull_back(features: NDArray, times: NDArray, upstream: NDArray, out: NDArray) -> None:
    """Add to ``out`` [N, 2·S] the gradient in ``features``, from that in the resampled curves, ``upstream`` [N, T].

    It reverses each Newton step. Implicit differentiation would be wrong on the poorly predicted clocks where the
    steps have not converged, and those rows can dominate a leave-one-out error.
    """
    size, lower = features.shape[1] // 2, np.empty(times.shape[1], np.int64)
    for i in range(len(features)):
        t, y, wanted = features[i, :size], features[i, size:], times[i if len(times) > 1 else 0]
        _bracket(t, size, wanted, lower)
        for j in range(len(wanted)):
            at, time, g = lower[j], wanted[j], upstream[i, j]
            start = min(max(at - 1, 0), size - 4)
            c, offset = _fit_cubic(t[start], t[start + 1], t[start + 2], t[start + 3]), float(at - start)
            gap, first, second, s = _invert(c, t[at], t[at + 1], offset, time)
            of_curve = _fit_cubic_transposed(g, g * s, g * s * s, g * s * s * s)
            of_s = g * _evaluate(_fit_cubic(y[start], y[start + 1], y[start + 2], y[start + 3]), s)[1]
            g0 = g1 = g2 = g3 = of_gap = 0.0
            for s in (second, first):
                value, slope = _evaluate(c, s)
                rate = 1 / _clamp(slope, gap / 4, np.inf)
                step = (value - time) * rate
                of_s = of_s if offset <= s - step <= offset + 1 else 0.0
                of_value, of_slope = -of_s * rate, of_s * step * rate
                if slope < gap / 4:
                    of_gap, of_slope = of_gap + of_slope / 4, 0.0
                g0, g1 = g0 + of_value, g1 + of_value * s + of_slope
                g2, g3 = g2 + s * (of_value * s + 2 * of_slope), g3 + s * s * (of_value * s + 3 * of_slope)
                of_s += of_value * slope + of_slope * (2 * c[2] + 6 * c[3] * s)
            of_left = -of_s / gap if 0 <= time - t[at] <= gap else 0.0
            of_gap = of_gap + of_left * (first - offset) if gap > MIN_GAP else 0.0
            of_clock = _fit_cubic_transposed(g0, g1, g2, g3)
            for k in range(4):
                out[i, np.uint64(start + k)] += of_clock[k]
                out[i, np.uint64(size + start + k)] += of_curve[k]
            out[i, at] += of_left - of_gap
            out[i, at + 1] += of_gap


def _array(x: Tensor) -> NDArray:
    return x.detach().contiguous().numpy()


def _shared(times: Tensor) -> NDArray:
    """``times`` [N, T] as an array, of one row if they are broadcast from one."""
    return _array(times[:1] if times.stride(0) == 0 else times)


def resample(features: Tensor, times: Tensor) -> Tensor:
    """The curves ``[N, T]`` of ``features`` [N, 2·S] at ``times`` [N, T], without gradients."""
    out, rows = features.new_empty(times.shape), np.arange(len(times))
    _resample(_array(features), features.shape[1] // 2, _shared(times), rows, out.numpy())
    return out


class DifferentiableResample(torch.autograd.Function):
    """``resample`` with a compiled first derivative in the features. It has none in the times, and no second."""

    @staticmethod
    def forward(ctx: torch.autograd.function.BackwardCFunction, features: Tensor, times: Tensor) -> Tensor:
        vars(ctx)["arrays"] = _array(features), _shared(times)
        return resample(features, times)

    @staticmethod
    def backward(ctx: torch.autograd.function.BackwardCFunction, upstream: Tensor) -> tuple[Tensor, None]:
        features, times = vars(ctx)["arrays"]
        gradient = np.zeros_like(features)
        _pull_back(features, times, _array(upstream), gradient)
        return torch.from_numpy(gradient), None


@cache
def _midpoints(low: int, high: int, levels: int) -> tuple[int, ...]:
    """The indices, in order, that the first ``levels`` steps of a bisection of ``range(low, high)`` can probe."""
    if levels == 0 or low >= high:
        return ()
    middle = (low + high) // 2
    return (*_midpoints(low, middle, levels - 1), middle, *_midpoints(middle + 1, high, levels - 1))


class TruncatedProduct:
    """``resample(basis @ coefficients, times)`` without the phases that lie beyond each row's last time.

    The clock is first evaluated at the phases that bisection probes first. If it has passed a row's last time at one
    of them and at all later ones, no search can end beyond that phase, even on a clock that is out of order. The
    truncation therefore changes the result by rounding only.

    Args:
        coefficients: ``[K, 2·S]``, of the features in a basis of K functions.
    """

    def __init__(self, coefficients: Tensor) -> None:
        self.coefficients = coefficients
        self.clock, self.curve = coefficients.chunk(2, 1)
        num_phases = self.clock.shape[1]
        probes = _midpoints(0, num_phases, _BISECTION_LEVELS)
        self.probes = self.clock[:, list(reversed(probes))]
        # Indexed by the number of trailing probes that are past the last time. A stencil reaches one phase further.
        self.sizes = [min(max(phase + 2, 4), num_phases) for phase in (num_phases, *reversed(probes))]
        self._truncated: dict[int, Tensor] = {}

    def __call__(self, basis: Tensor, times: Tensor) -> Tensor:
        """The curves ``[N, T]`` at ``times`` [N, T], from the ``basis`` functions' values ``[N, K]``."""
        out, wanted = basis.new_empty(times.shape), _shared(times)
        is_past = (basis @ self.probes).numpy() >= wanted.max(1, keepdims=True)
        groups = np.logical_and.accumulate(is_past, 1).sum(1)
        pending = np.empty(0, np.int64)
        for group in np.unique(groups)[::-1]:  # shortest first, so that a few rows can join the next group
            pending = np.concatenate([pending, np.flatnonzero(groups == group)])
            if len(pending) < _LEAST_GROUP and group > groups.min():
                continue
            rows, pending, size = np.sort(pending), pending[:0], self.sizes[group]
            part = basis if len(rows) == len(basis) else basis.index_select(0, torch.from_numpy(rows))
            if size not in self._truncated:
                self._truncated[size] = torch.cat([self.clock[:, :size], self.curve[:, :size]], 1)
            features = (part @ self._truncated[size]).numpy()
            _resample(features, self.clock.shape[1], wanted, rows, out.numpy())
        return out
