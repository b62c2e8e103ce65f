"""Noise models: functions from a prediction ``[..., T]`` to the distribution of what is observed."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Self, TypeAlias, cast

import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._utils.labels import by_label, check_labels
from .._utils.tensors import Numbers, as_float64
from ..outputs.layout import OutputLayout
from .noise_calls import (
    BuiltInNoise,
    NoiseArgument,
    NoiseFunction,
    PartOfRecord,
    arguments_of,
    call_noise,
    check_width,
    named_layout,
)

Noise: TypeAlias = NoiseFunction | Mapping[str, NoiseFunction]
"""A noise model, or one for each named output. It takes a prediction ``[..., T]`` to the observation's distribution.

Its further arguments may name parameters in the prior and design variables. An argument ``params`` receives a dict of
the parameters, and ``design`` the whole design.
"""
Scale: TypeAlias = Numbers | str | Callable[..., Numbers]
"""A number, one for each reading, the name of a parameter or a design variable, or a function of the prediction."""

WIDE = 256
"""The number of outputs past which a surrogate tries to project them onto a low-dimensional subspace."""


class _ScaledNoise(BuiltInNoise):
    """Noise that has a ``scale`` for each reading, which may be given by the names of the outputs."""

    def __init__(self, scale: Scale | Mapping[str, Scale] | None) -> None:
        self.scale: Tensor | str | Callable[..., Numbers] | Mapping[str, Scale] | pd.Series | None
        if (parts := by_label(scale)) is not None:
            checked = {name: _checked(cast(Scale, part)) for name, part in parts.items()}
            self.scale = checked if isinstance(scale, Mapping) else pd.Series(checked, dtype=object)
        else:
            self.scale = None if scale is None else _checked(cast(Scale, scale))

    @property
    def _arguments(self) -> list[str]:
        scales = (by_label(self.scale) or {"": self.scale}).values()
        return [
            name for x in scales for name in ([x] if isinstance(x, str) else arguments_of(x) if callable(x) else [])
        ]

    def _for_outputs(self, layout: OutputLayout | None) -> Self:
        if (parts := by_label(self.scale)) is None:
            return self
        matched = copy.copy(self)
        if layout is None and isinstance(self.scale, pd.Series):  # there is nothing to match, so its order counts
            matched.scale = as_float64(list(self.scale))
        elif all(isinstance(part, Tensor) for part in parts.values()):
            matched.scale = named_layout(layout, parts).per_reading("The noise", parts)
        else:
            matched.scale = _ScaleByOutput(named_layout(layout, parts), cast(Mapping[str, Scale], parts))
        return matched

    def _for_part(self, part: PartOfRecord) -> Self:
        scales = by_label(self.scale) or {}
        matched = copy.copy(self._for_outputs(part.layout) if all(map(torch.is_tensor, scales.values())) else self)
        if isinstance(matched.scale, Tensor):
            matched.scale = part.of(matched.scale)
        return matched

    def _scale_of_readings(self, prediction: Tensor, values: Mapping[str, NoiseArgument]) -> Tensor:
        scale = _evaluate(cast(Scale, self._for_outputs(None).scale), prediction, values)
        if not isinstance(self.scale, Tensor):
            check_scale(scale, prediction)
        return scale.to(prediction)


class _ScaleByOutput(BuiltInNoise):
    """The scales ``[..., T]`` of all the readings, from a ``Scale`` for each named output."""

    def __init__(self, layout: OutputLayout, scales: Mapping[str, Scale]) -> None:
        check_labels("The noise", scales, layout.names)
        self.layout, self.scales = layout, scales

    @property
    def _arguments(self) -> list[str]:
        return _ScaledNoise(self.scales)._arguments

    def __call__(self, prediction: Tensor, **values: NoiseArgument) -> Tensor:
        parts = ((self.scales[name], prediction[..., at]) for name, at in zip(self.layout.names, self.layout.positions))
        return self.layout.join([_evaluate(scale, own, values).expand_as(own) for scale, own in parts])


def _checked(scale: Scale) -> Tensor | str | Callable[..., Numbers]:
    return scale if isinstance(scale, str) or callable(scale) else check_scale(as_float64(scale))


def _evaluate(scale: Scale, prediction: Tensor, values: Mapping[str, NoiseArgument]) -> Tensor:
    found = (
        values[scale] if isinstance(scale, str) else call_noise(scale, prediction, values) if callable(scale) else scale
    )
    if (found := as_float64(cast(Numbers, found))).dim() and found.shape[-1] > 1:
        check_width(found.shape[-1], prediction)
    return found


def check_scale(scale: Tensor, prediction: Tensor | None = None) -> Tensor:
    """Return ``scale``, or raise ``ValueError`` unless it is positive and finite.

    It may be 0 where the ``prediction`` is 0, as the scale of relative noise is.
    """
    if 0 < scale.min() <= scale.max() < math.inf:
        return scale
    valid = (scale > 0) & (scale < math.inf)
    if prediction is not None and (valid := valid | ((scale == 0) & (prediction == 0))).all():
        return scale
    index = (~valid).nonzero()[0]
    where = f" for y[{int(index[-1])}]" if prediction is not None else ""
    raise ValueError(
        f"The noise scale must be positive and finite, but it reaches {scale.expand_as(valid)[tuple(index)]:g}{where}."
    )


class GaussianNoise(_ScaledNoise):
    """Additive Gaussian noise: y ~ N(prediction, Σ).

    Args:
        scale: the standard deviation, in the outputs' units: a number, one per reading ``[T]``, the name of a parameter
            in the prior, if it is unknown, or a function of the prediction ``[..., T]``, which may take the further
            arguments of a noise function. A dict or a Series gives one of these for each named output.
        covariance: a full Σ, ``[T, T]``, instead of ``scale``. A DataFrame's labels are matched to named outputs,
            with ``c[0]``, ``c[1]``, … for the readings of an array ``c``.

    >>> GaussianNoise(lambda mean: 0.1 * mean)(torch.tensor([1.0, 2.0])).stddev
    tensor([0.1000, 0.2000])
    """

    _labels: tuple[str, ...] = ()
    """The column labels of a covariance that was given as a DataFrame."""

    def __init__(self, scale: Scale | Mapping[str, Scale] | None = None, *, covariance: Numbers | None = None) -> None:
        if (scale is None) == (covariance is None):
            raise ValueError("GaussianNoise takes either a scale or a covariance.")
        super().__init__(scale)
        self.scale_tril = None
        if isinstance(covariance, pd.DataFrame) and by_label(covariance):
            self._labels = tuple(covariance)
            covariance = covariance.loc[list(covariance)] if set(covariance.index) == set(covariance) else covariance
        if covariance is not None:
            covariance = as_float64(covariance)
            square = covariance.dim() == 2 and covariance.shape[0] == covariance.shape[1]
            if not (square and constraints.positive_definite.check(covariance)):
                raise ValueError("The noise covariance must be a symmetric positive definite [T, T] matrix.")
            self.scale_tril = torch.linalg.cholesky(covariance)

    def __call__(self, prediction: Tensor, **values: NoiseArgument) -> Distribution:
        if self.scale_tril is not None:
            check_width(self.scale_tril.shape[-1], prediction)
            return dist.MultivariateNormal(prediction, scale_tril=self.scale_tril.to(prediction), validate_args=False)
        return dist.Normal(prediction, self._scale_of_readings(prediction, values), validate_args=False).to_event(1)

    def _for_outputs(self, layout: OutputLayout | None) -> Self:
        if self.scale_tril is None or not self._labels or layout is None:
            return super()._for_outputs(layout)
        check_labels("The noise covariance", self._labels, readings := list(map(layout.reading, range(layout.size))))
        matched, root = copy.copy(self), self.scale_tril[list(map(self._labels.index, readings))]
        matched.scale_tril, matched._labels = torch.linalg.cholesky(root @ root.T), ()
        return matched

    def _for_part(self, part: PartOfRecord) -> Self:
        matched = super()._for_part(part)
        if matched.scale_tril is not None and len(matched.scale_tril) == part.width:
            columns, index = part.columns.reshape(-1, part.columns.shape[-1]).unique(dim=0, return_inverse=True)
            if (columns.sort(1).values.diff(dim=1) == 0).any():
                raise ValueError(
                    "Under a covariance of the whole record, a row that is read twice gives the same value."
                )
            roots = [torch.linalg.cholesky((x := matched.scale_tril[at]) @ x.T) for at in columns]
            matched.scale_tril = torch.stack(roots)[index.view(part.columns.shape[:-1])]
        return matched

    def _whiten(self, outputs: Tensor) -> Tensor:
        """Outputs ``[N, T]`` in coordinates where this noise, if it is fixed, is standard normal."""
        if self.scale_tril is None:
            return outputs / cast(Tensor, self.scale)
        return torch.linalg.solve_triangular(self.scale_tril, outputs.T, upper=False).T


class LogNormalNoise(_ScaledNoise):
    """Multiplicative noise on positive outputs: log y ~ N(log prediction, scale²), so the prediction is the median.

    A prediction of exactly 0 is observed as exactly 0.

    Args:
        scale: the standard deviation of log y, about the relative error. It takes every form of ``GaussianNoise``'s.

    >>> LogNormalNoise(0.1)(torch.tensor([1.0, 20.0])).stddev
    tensor([0.1008, 2.0151])
    """

    def __init__(self, scale: Scale | Mapping[str, Scale]) -> None:
        super().__init__(scale)

    def __call__(self, prediction: Tensor, **values: NoiseArgument) -> Distribution:
        if (negative := prediction < 0).any():
            raise ValueError(
                f"Log-normal noise needs predictions that are not negative, but y[{int(negative.nonzero()[0, -1])}] "
                f"reaches {prediction.min():g}. If that is a solver's rounding, clip the outputs at 0."
            )
        return dist.LogNormal(
            prediction.log(), self._scale_of_readings(prediction, values), validate_args=False
        ).to_event(1)
