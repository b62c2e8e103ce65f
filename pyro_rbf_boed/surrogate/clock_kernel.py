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
def _cubic(y0: float, y1: float, y2: float, y3: float, s: float) -> tuple[float, float]:
    """Value and slope at ``s`` of the cubic through four values at 0, 1, 2 and 3."""
    c3 = (y3 - y0 + 3 * (y1 - y2)) * (1 / 6)
    c2 = 0.5 * (y0 + y2) - y1 - 3 * c3
    c1 = y1 - y0 - c2 - c3
    return y0 + s * (c1 + s * (c2 + s * c3)), c1 + s * (2 * c2 + 3 * s * c3)


@_jit
def _clamp(x: float, low: float, high: float) -> float:
    """Clamp ``x``, keeping NaN."""
    x = low if x < low else x
    return high if x > high else x


@_jit
def _resample(features: NDArray, num_phases: int, times: NDArray, rows: NDArray, out: NDArray, tape: NDArray) -> None:
    """Write the curves of ``features`` at ``times`` [N or 1, T] to those ``rows`` of ``out`` [N, T].

    A ``tape`` [N, 3, T] that is not empty receives each stencil's first phase, s within the stencil, and dy/dt.
    """
    size, count = features.shape[1] // 2, times.shape[1]
    lower, stencils = np.empty(count, np.int64), np.empty((9, count))
    phases, slopes, values = np.empty(count), np.empty(count), np.empty(count)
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
            gap = _clamp(right - left, 1e-12, np.inf)
            s, rate = offset + _clamp((wanted[j] - left) / gap, 0.0, 1.0), 0.0
            for _ in range(2):
                t, slope = _cubic(t0, t1, t2, t3, s)
                rate = 1 / _clamp(slope, gap / 4, np.inf)
                s = _clamp(s - (t - wanted[j]) * rate, offset, offset + 1)
            phases[j], slopes[j] = s, rate
        for j in range(count):
            values[j], slope = _cubic(stencils[4, j], stencils[5, j], stencils[6, j], stencils[7, j], phases[j])
            slopes[j] *= slope
        row = out[rows[i]]
        for j in range(count):
            row[j] = values[j]
        for j in range(count if len(tape) else 0):
            tape[i, 0, j], tape[i, 1, j] = lower[j] - stencils[8, j], phases[j]
            tape[i, 2, j] = slopes[j] if 0 < phases[j] < 3 else 0.0


@_jit
def _pull_back(tape: NDArray, upstream: NDArray, out: NDArray) -> None:
    """Add to ``out`` [N, 2·S] the gradient in the features, from that in the resampled curves, ``upstream`` [N, T].

    With Lagrange weights Lₖ(s), implicit differentiation of t(s) = time gives ∂y/∂yₖ = Lₖ and ∂y/∂tₖ = −Lₖ·dy/dt.
    """
    size = out.shape[1] // 2
    for i in range(len(tape)):
        for j in range(tape.shape[2]):
            start, s, slope = int(tape[i, 0, j]), tape[i, 1, j], tape[i, 2, j]
            head, tail = upstream[i, j] * s * (s - 1) * 0.5, upstream[i, j] * (s - 2) * (s - 3) * 0.5
            weights = tail * (1 - s) * (1 / 3), tail * s, head * (3 - s), head * (s - 2) * (1 / 3)
            for k in range(4):
                out[i, np.uint64(start + k)] -= weights[k] * slope
                out[i, np.uint64(size + start + k)] += weights[k]


def _array(x: Tensor) -> NDArray:
    return x.detach().contiguous().numpy()


def _shared(times: Tensor) -> NDArray:
    """``times`` [N, T] as an array, of one row if they are broadcast from one."""
    return _array(times[:1] if times.stride(0) == 0 else times)


def resample(features: Tensor, times: Tensor) -> Tensor:
    """The curves ``[N, T]`` of ``features`` [N, 2·S] at ``times`` [N, T], without gradients."""
    out, rows = features.new_empty(times.shape), np.arange(len(times))
    _resample(_array(features), features.shape[1] // 2, _shared(times), rows, out.numpy(), np.empty((0, 0, 0)))
    return out


class ImplicitResample(torch.autograd.Function):
    """``resample`` with a first derivative in the features, which is exact where Newton's method has converged."""

    @staticmethod
    def forward(ctx: torch.autograd.function.BackwardCFunction, features: Tensor, times: Tensor) -> Tensor:
        out, tape = features.new_empty(times.shape), features.new_empty(len(times), 3, times.shape[1])
        rows = np.arange(len(times))
        _resample(_array(features), features.shape[1] // 2, _shared(times), rows, out.numpy(), tape.numpy())
        ctx.save_for_backward(features, tape)
        return out

    @staticmethod
    def backward(ctx: torch.autograd.function.BackwardCFunction, upstream: Tensor) -> tuple[Tensor, None]:
        features, tape = ctx.saved_tensors  # type: ignore[attr-defined]
        gradient = features.new_zeros(features.shape)
        _pull_back(tape.numpy(), _array(upstream), gradient.numpy())
        return gradient, None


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
        self._truncated: dict[int, Tensor] = {}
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
            _resample(features, self.clock.shape[1], wanted, rows, out.numpy(), np.empty((0, 0, 0)))
        return out
