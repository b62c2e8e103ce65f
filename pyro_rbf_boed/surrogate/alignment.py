"""Curve registration: aligning oscillating outputs before interpolating them.

When peaks move with the parameters, the output at a fixed time swings wildly from node to node. An
alignment interpolates features that drift slowly instead, and rebuilds the output from them.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._utils.tensors import Numbers, Params, as_float64
from ..rbf.basis import is_untracked
from .clock_kernel import MIN_GAP, DifferentiableResample, TruncatedProduct, resample

_LEAST_TO_TRUNCATE = 16  # rows; on fewer, finding where to truncate costs more than it saves


class Alignment:
    """Base class of the maps between a simulator's results and the features to interpolate; itself the identity."""

    simulator: Callable[[Params, Tensor], Tensor] | None = None
    """Simulator to run at the nodes in place of the experiment's, or None."""

    def encode(self, results: Tensor) -> Tensor:
        """Encode the simulator's ``results`` [N, T] as features ``[N, F]``."""
        return results

    def decode(self, features: Tensor, design: Tensor) -> Tensor:
        """Decode ``features`` [N, F] at designs ``[N, D]`` to outputs ``[N, T]``. Must be differentiable."""
        return features


class AmplitudePhase(Alignment):
    """Amplitude–phase decomposition of an evenly sampled signal, mean + A(t)·cos φ(t), by the Hilbert transform.

    It needs nothing from the simulator, and suits outputs that ring at one dominant frequency. T outputs become
    1 + 2·T features: the mean, A and the unwrapped φ.
    """

    def encode(self, results: Tensor) -> Tensor:
        from scipy.signal import hilbert  # half a second to import, and only long outputs need it

        signal = results.detach().cpu().numpy()
        count = signal.shape[1]
        # A tapered mean is blind to the part-cycles at the two ends.
        mean = np.average(signal, 1, np.hanning(count + 2)[1:-1])[:, None]
        analytic = hilbert(signal - mean, 4 * count)[:, :count]
        phase = np.unwrap(np.angle(analytic))
        # Start every row on the same branch.
        typical = np.angle(np.exp(1j * phase[:, 0]).sum())
        phase -= 2 * np.pi * np.round((phase[:, :1] - typical) / (2 * np.pi))
        return results.new_tensor(np.hstack([mean, np.abs(analytic), phase]))

    def decode(self, features: Tensor, design: Tensor) -> Tensor:
        amplitude, phase = features[:, 1:].chunk(2, 1)
        return features[:, :1] + amplitude * phase.cos()


class ClockAlignment(Alignment):
    """Time warping by a clock s that keeps step with the oscillation, for a simulator that can report on one.

    Both t(s) and the curve y(s) are smooth in the parameters, so those are interpolated. Decoding solves t(s) = time
    on a local cubic by two Newton steps, and evaluates y's local cubic there.

    Args:
        simulator: ``(params, design) -> [N, 2·S]``: t and then the curve, at S ≥ 4 evenly spaced values
            of s that carry every row past the last wanted time.
        times: the wanted times ``[T]``, or a function from designs ``[N, D]`` to ``[N, T]``.
        output: maps the curve ``[N, T]`` and the designs to the output; exp, say, for a logarithm.
    """

    def __init__(
        self,
        simulator: Callable[[Params, Tensor], Tensor],
        times: Numbers | Callable[[Tensor], Tensor],
        output: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        self.simulator, self.output = simulator, output
        self.times = times if callable(times) else as_float64(times)

    def decode(self, features: Tensor, design: Tensor) -> Tensor:
        times = self._times_at(design, features)
        is_compiled = _has_stencils(features) and is_untracked(features, times)
        return self._observe((resample if is_compiled else _resample_in_torch)(features, times), design)

    def _times_at(self, design: Tensor, like: Tensor) -> Tensor:
        """The output times ``[N, T]``, with the length, dtype and device of ``like`` [N, ...]."""
        times = self.times(design) if callable(self.times) else self.times
        return times.to(like).expand(len(like), -1)

    def _observe(self, curve: Tensor, design: Tensor) -> Tensor:
        return self.output(curve, design) if self.output else curve


class ClockDecoder:
    """Shortcuts to ``ClockAlignment.decode`` for prediction and for learning a warp. Build it with ``of``."""

    def __init__(self, alignment: ClockAlignment) -> None:
        self.alignment = alignment

    @classmethod
    def of(cls, alignment: Alignment, features: Tensor) -> "ClockDecoder | None":
        """The decoder of ``features`` [N, 2·S], or None unless ``alignment`` decodes as ``ClockAlignment`` does."""
        is_standard = getattr(alignment.decode, "__func__", None) is ClockAlignment.decode
        if isinstance(alignment, ClockAlignment) and is_standard and _has_stencils(features) and is_untracked(features):
            return cls(alignment)
        return None

    def decode_product(self, basis: Tensor, product: TruncatedProduct, design: Tensor) -> Tensor:
        """Outputs ``[N, T]`` from the features ``basis @ product.coefficients``, for a ``basis`` [N, K]."""
        times = self.alignment._times_at(design, basis)
        if len(basis) >= _LEAST_TO_TRUNCATE and times.numel() and is_untracked(basis, times):
            return self.alignment._observe(product(basis, times), design)
        return self.alignment.decode(basis @ product.coefficients, design)

    def decode(self, features: Tensor, design: Tensor) -> Tensor:
        """Outputs ``[N, T]`` that can be differentiated once, in the features only."""
        curve = DifferentiableResample.apply(features, self.alignment._times_at(design, features))
        return self.alignment._observe(curve, design)


def _has_stencils(features: Tensor) -> bool:
    """Whether ``features`` are ``[N, 2·S]`` with S ≥ 4. The compiled kernel checks no bounds."""
    return features.dim() == 2 and features.shape[1] >= 8 and features.shape[1] % 2 == 0


def _resample_in_torch(features: Tensor, times: Tensor) -> Tensor:
    """The curves ``[N, T]`` of ``features`` [N, 2·S] at ``times`` [N, T], differentiable in both to any order."""
    (clock, curve), times = features.chunk(2, 1), times.contiguous()
    # Interpolation can leave t(s) slightly out of order; any bracketing pair will then do.
    lower = (torch.searchsorted(clock.detach().contiguous(), times.detach()) - 1).clamp(0, clock.shape[1] - 2)
    start = (lower - 1).clamp(0, clock.shape[1] - 4)
    t, value = (_Cubic(*(part[:, i:].gather(1, start) for i in range(4))) for part in (clock, curve))
    left, right = clock.gather(1, lower), clock[:, 1:].gather(1, lower)
    gap, offset = (right - left).clamp_min(MIN_GAP), (lower - start).to(features)
    s = offset + ((times - left) / gap).clamp(0, 1)
    for _ in range(2):
        s = (s - (t(s) - times) / t.slope(s).maximum(gap / 4)).clamp(offset, offset + 1)
    return value(s)


class _Cubic:
    """The cubic through four values at 0, 1, 2 and 3."""

    def __init__(self, y0: Tensor, y1: Tensor, y2: Tensor, y3: Tensor) -> None:
        self.c0, self.c3 = y0, (y3 - y0).add(y1 - y2, alpha=3) / 6
        self.c2 = (y0.lerp(y2, 0.5) - y1).sub(self.c3, alpha=3)
        self.c1 = y1 - y0 - self.c2 - self.c3

    def __call__(self, s: Tensor) -> Tensor:
        return self.c0.addcmul(s, self.c1.addcmul(s, self.c2.addcmul(s, self.c3)))

    def slope(self, s: Tensor) -> Tensor:
        return self.c1.addcmul(s, self.c2.addcmul(s, self.c3, value=1.5), value=2)
