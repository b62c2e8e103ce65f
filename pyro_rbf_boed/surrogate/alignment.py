"""Ways to line up oscillating outputs before interpolating them.

When peaks move with the parameters, the output at a fixed time swings wildly from node to node. An
alignment interpolates features that drift slowly instead, and rebuilds the output from them.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.signal import hilbert
from torch import Tensor

from .._utils.tensors import Numbers, Params, as_float64


class Alignment:
    """The identity, and the base class of the others."""

    simulator: Callable[[Params, Tensor], Tensor] | None = None
    """What to run at the nodes in place of the experiment's simulator, if anything."""

    def encode(self, results: Tensor) -> Tensor:
        """Features ``[N, F]`` from what the simulator returned, ``[N, T]``."""
        return results

    def decode(self, features: Tensor, design: Tensor) -> Tensor:
        """Outputs ``[N, T]`` from features ``[N, F]`` and designs ``[N, D]``. Must be differentiable."""
        return features


class AmplitudePhase(Alignment):
    """Writes an evenly sampled signal as mean + A(t)·cos φ(t), by the Hilbert transform.

    It needs nothing from the simulator, and suits outputs that ring at one dominant frequency.
    """

    def encode(self, results: Tensor) -> Tensor:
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
    """For a simulator that can report its curve on a clock s that keeps step with the oscillation.

    Both t(s) and the curve at s are smooth in the parameters, so those are interpolated, and the curve
    is then read off at the wanted times.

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
        clock, curve = features.chunk(2, 1)
        wanted = self.times(design) if callable(self.times) else self.times
        wanted = wanted.to(features).expand(len(features), -1).contiguous()
        # Interpolation can leave t(s) slightly out of order; any bracketing pair will then do.
        lower = (torch.searchsorted(clock.detach().contiguous(), wanted.detach()) - 1).clamp(0, clock.shape[1] - 2)
        start = (lower - 1).clamp(0, clock.shape[1] - 4)
        t, value = (_Cubic(*(part[:, i:].gather(1, start) for i in range(4))) for part in (clock, curve))
        left, right = clock.gather(1, lower), clock[:, 1:].gather(1, lower)
        gap, offset = (right - left).clamp_min(1e-12), (lower - start).to(features)
        s = offset + ((wanted - left) / gap).clamp(0, 1)
        for _ in range(2):
            s = (s - (t(s) - wanted) / t.slope(s).maximum(gap / 4)).clamp(offset, offset + 1)
        return self.output(value(s), design) if self.output else value(s)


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
