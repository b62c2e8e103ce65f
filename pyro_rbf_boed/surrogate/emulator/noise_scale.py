"""The noise scale in which a surrogate's errors are measured, and the range of outputs that the noise accepts."""

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.isolation import seeded
from ..._utils.tensors import Params, Rows, as_rows, take
from ...distributions.density import Density
from ...distributions.noise_model import NoiseModel

_LIMITS = ((0.0, -1), (-1.0, -1), (1.0, 1), (100.0, 1))  # and the side on which each one lies
_LEAST_COUNT_SCALE = 0.03
_OUTCOMES, _BISECTIONS, _DECADES = 16, 6, 8.0  # of the search for a change that the noise can resolve


class Conditions(NamedTuple):
    """The inputs of the noise besides the outputs: its own ``params`` [N, *event], and the ``design`` [N, D]."""

    params: Params
    design: Tensor
    rows: Tensor | None = None
    """With a readout, the indices ``[N, n]`` of the rows that the outputs come from; by default the design's."""

    def take(self, rows: Rows) -> "Conditions":
        """The conditions of the simulations at the given ``rows``."""
        return Conditions(take(self.params, rows), self.design[rows], None if self.rows is None else self.rows[rows])


class NoiseScale:
    """The scale and the valid range that ``noise`` implies for outputs ``[N, T]``: with a readout, whole records."""

    def __init__(self, noise: NoiseModel | None) -> None:
        self.noise = noise

    def density(self, outputs: Tensor, given: Conditions) -> Density:
        """The distribution of the observations given ``outputs`` [N, T], with batch shape ``[N]``."""
        assert self.noise is not None
        return Density(self.noise.likelihood(outputs, *given))

    def scale(self, outputs: Tensor, given: Conditions) -> Tensor:
        """The smallest detectable change in each output, ``[N, T]`` or a scalar.

        That is the noise's standard deviation, if it is centred on the outputs, and otherwise about 1/√(Fisher
        information). Without a noise model, it is the outputs' own standard deviation.
        """
        if self.noise is None:
            return outputs.var(0).mean().sqrt().clamp_min(1e-300)
        if self.noise.selection is not None and given.rows is None:
            grouped, columns = self.noise.selection.grouped(outputs)
            found = self.scale(grouped, self._grouped(given)).expand_as(grouped).unflatten(0, (len(columns), -1))
            return torch.empty_like(outputs).index_copy(1, columns.flatten(), found.transpose(0, 1).flatten(1))
        fn, centre, scale = self.density(outputs, given), None, None
        with suppress(NotImplementedError):
            centre, scale = fn.mean, fn.stddev
        if scale is None or not scale.isfinite().all():
            with seeded(0):
                centre, scale = getattr(fn.core, "loc", None), fn.sample((32,)).double().std(0)
        # A count that is almost surely zero is not moved by a change far below one.
        scale = as_rows(scale).clamp_min(_LEAST_COUNT_SCALE if fn.support.is_discrete else 0.0)
        is_elementwise = fn.core.batch_shape == outputs.shape and not fn.core.event_shape
        if is_elementwise and (centre is None or not ((centre - outputs).abs() <= 3 * scale).all()):
            return self._resolution(fn, outputs, given)
        if not (scale > 0).all():  # an exact reading
            scale = scale.where(scale > 0, scale.mean().clamp_min(1e-300))
        return scale if scale.shape == outputs.shape else scale.mean()

    def _grouped(self, given: Conditions) -> Conditions:
        """The conditions of each row of ``Selection.grouped``, from those of the records."""
        assert self.noise is not None and self.noise.selection is not None
        index, design, rows = self.noise.selection.grouped_designs(given.design)
        return Conditions(take(given.params, index), design, rows)

    def _resolution(self, fn: Density, outputs: Tensor, given: Conditions) -> Tensor:
        """The change ``[N, T]`` in each output that moves the log likelihood by about 1, found by bisection.

        For smooth noise that is 1/√(Fisher information). It also serves noise on a logarithm or a logit, and readings
        beyond a detection limit. Each output moves toward the far end of its range, so the noise accepts it.
        """
        low, high = outputs.aminmax(dim=0)
        reach = high.where(high - outputs > outputs - low, low) - outputs
        with seeded(0):
            y = fn.sample((_OUTCOMES,))
        scores, decades = Density(fn.core).log_prob(y), torch.full_like(outputs, -_DECADES / 2)
        for step in range(_BISECTIONS + 1):
            shift = reach * 10**decades
            moved = Density(self.density(outputs + shift, given).core).log_prob(y)
            change = (moved - scores).nan_to_num(0).clamp(-5, 5).square().mean(0).sqrt()
            decades = decades + torch.where(change > 0.5, -1, 1) * _DECADES / 2 ** (step + 2)
        return (shift.abs() / change.clamp_min(0.01)).where(reach != 0, outputs.abs().where(outputs != 0, 1.0))

    def limits(self, outputs: Tensor, given: Conditions, errors: Tensor) -> tuple[Tensor, Tensor] | None:
        """Lower and upper limits ``[T]`` for predictions, or None, from the nodes' outputs and largest errors ``[T]``.

        A limit such as 0 or 1 applies to the outputs that keep to it, if the noise rejects values beyond it. Without a
        noise model, it applies wherever the interpolant's error could reach it. An output that is always 0 stays so,
        since under relative noise its rounding errors would pass for readings.
        """
        found = {side: torch.full_like(outputs[0], side * math.inf) for side in (-1, 1)}
        for limit, side in _LIMITS if self.noise is not None else _LIMITS[::2]:
            gaps = side * (limit - outputs)
            columns = (gaps.amin(0) >= 0) & found[side].isinf()
            if self.noise is None:
                columns &= (gaps.amin(0) <= 20 * errors) & (outputs.amin(0) >= 0)
            elif columns.any():
                beyond = outputs[:1].where(~columns, limit + side * (1 + gaps.amax(0)))
                columns &= not self._accepts(beyond, given.take(slice(1)))
            # Predictions stay strictly inside the limit, unless a training output equals it.
            found[side] = (limit - side * 1e-6 * gaps.amin(0)).where(columns, found[side])
        low, high = (x.masked_fill((outputs == 0).all(0), 0) for x in found.values())
        return (low, high) if low.isfinite().any() or high.isfinite().any() else None

    def _accepts(self, outputs: Tensor, given: Conditions) -> bool:
        if self.noise is not None and self.noise.selection is not None:
            outputs, given = self.noise.selection.grouped(outputs)[0], self._grouped(given)
        try:
            fn = self.density(outputs, given)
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
