"""The noise scale in which a surrogate's errors are measured, and the range of outputs that the noise accepts."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from ..._utils.isolation import seeded
from ..._utils.tensors import Params, as_rows, take
from ...distributions.density import Density
from ...distributions.noise import Noise, likelihood

_LIMITS = ((0.0, -1), (-1.0, -1), (1.0, 1), (100.0, 1))  # and the side on which each one lies
_LEAST_COUNT_SCALE = 0.03


class NoiseScale:
    """The scale and the valid range that ``noise`` implies for outputs ``[N, T]``.

    The methods take the noise's own parameters as ``params`` [N, *event].
    """

    def __init__(self, noise: Noise | None) -> None:
        self.noise = noise

    def scale(self, outputs: Tensor, params: Params) -> Tensor:
        """The noise's standard deviation, ``[N, T]`` or a scalar; without a noise model, that of the outputs."""
        if self.noise is None:
            return outputs.var(0).mean().sqrt().clamp_min(1e-300)
        fn, scale = Density(likelihood(self.noise, outputs, params)), None
        with suppress(NotImplementedError):
            scale = fn.stddev
        if scale is None or not scale.isfinite().all():
            with seeded(0):
                scale = fn.sample((32,)).double().std(0)
        # A count that is almost surely zero is not moved by a change far below one.
        floor = _LEAST_COUNT_SCALE if fn.support.is_discrete else 1e-300
        scale = as_rows(scale).clamp_min(floor)
        return scale if scale.shape == outputs.shape else scale.mean()

    def limits(self, outputs: Tensor, params: Params, errors: Tensor) -> tuple[Tensor, Tensor] | None:
        """Lower and upper limits ``[T]`` for predictions, or None, from the nodes' outputs and largest errors ``[T]``.

        A limit such as 0 or 1 applies to the outputs that keep to it, if the noise rejects values beyond it. Without a
        noise model, it applies wherever the interpolant's error could reach it.
        """
        found = {side: torch.full_like(outputs[0], side * math.inf) for side in (-1, 1)}
        for limit, side in _LIMITS if self.noise is not None else _LIMITS[::2]:
            gaps = side * (limit - outputs)
            columns = (gaps.amin(0) >= 0) & found[side].isinf()
            if self.noise is None:
                columns &= (gaps.amin(0) <= 20 * errors) & (outputs.amin(0) >= 0)
            elif columns.any():
                beyond = outputs[:1].where(~columns, limit + side * (1 + gaps.amax(0)))
                columns &= not self._accepts(beyond, take(params, slice(1)))
            # It stays strictly inside unless a node does not.
            found[side] = (limit - side * 1e-6 * gaps.amin(0)).where(columns, found[side])
        return (found[-1], found[1]) if any(x.isfinite().any() for x in found.values()) else None

    def _accepts(self, outputs: Tensor, params: Params) -> bool:
        assert self.noise is not None
        try:
            fn = Density(likelihood(self.noise, outputs, params))
            known = {name: rule for name, rule in _constraints(fn).items() if name in vars(fn.core)}
            with seeded(0):
                sound = all(rule.check(vars(fn.core)[name]).all() for name, rule in known.items())
                return sound and bool(fn.log_prob(fn.sample()).isfinite().all())
        except (ValueError, RuntimeError, AssertionError):
            return False


def _constraints(fn: Density) -> dict[str, torch.distributions.constraints.Constraint]:
    with suppress(NotImplementedError):
        return {n: x for n, x in fn.core.arg_constraints.items() if not torch.distributions.constraints.is_dependent(x)}
    return {}
