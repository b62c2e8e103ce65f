"""The likelihood of an observation: a user's noise, given its parameters, the design and the names of the outputs."""

import math
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from functools import partial
from typing import cast

import pyro.distributions as dist
import torch
from torch import Tensor

from .._utils.isolation import user_stream
from .._utils.labels import arrays_among, check_labels
from .._utils.tensors import Params, all_finite, finite_rows
from ..outputs.layout import KnownOutputs
from ..outputs.selection import Selection, columns_of
from .by_option import by_option
from .by_output import by_output
from .density import Density
from .exact_zeros import with_exact_zeros
from .foreign import as_distribution, is_distribution
from .noise import GaussianNoise, Noise
from .noise_calls import (
    BuiltInNoise,
    NoiseArgument,
    NoiseFunction,
    PartOfRecord,
    arguments_of,
    call_noise,
    named_layout,
)
from .utils import is_stock


class _RecordingDict(dict[str, Tensor]):
    """A dict of example parameters that records, in ``names``, the keys that are read."""

    def __init__(self, example: Params) -> None:
        super().__init__(example)
        self.names: list[str] = []

    def __getitem__(self, name: str) -> Tensor:
        self.names.append(name)
        return super().__getitem__(name)

    def get(self, name: str, default: object = None) -> object:  # type: ignore[override]
        self.names += [name] * (name in self)
        return super().get(name, default)


class NoiseModel:
    """An adapter that builds the likelihood of an observation from a user's ``noise``.

    Args:
        noise: a noise function, or a dict with one for each named output.
        outputs: the layouts of the outputs, to which noise that is given by name is matched.
        variables: the design variables by name, if they have names.
        design_shape: the shape of one design, if that is not ``[D]``.
        selection: the rows of the record that a design reads, if it has a readout. Noise that is given for every
            reading of the record is then cut down to those rows, and a noise function may take the arguments ``at``
            (the readout's values at those rows) and ``rows`` (their indices).
    """

    def __init__(
        self,
        noise: Noise,
        outputs: KnownOutputs,
        variables: Mapping[str, object] | None = None,
        design_shape: tuple[int, ...] | None = None,
        selection: Selection | None = None,
    ) -> None:
        self.selection, self.of_rows = selection, ("at", "rows") if selection else ()
        self.functions = list(noise.values()) if isinstance(noise, Mapping) else [noise]
        if not self.functions or not all(map(callable, self.functions)):
            raise TypeError(
                f"noise must be callable, such as GaussianNoise(0.1), or a dict of such by output, not {noise!r}."
            )
        self.noise, self.outputs, self.design_shape, names = noise, outputs, design_shape, tuple(variables or ())
        self.size = len(names)
        self.variables = {name: [i] for i, name in enumerate(names)}
        """The positions in a design of each variable, and of each whole vector."""
        self.variables |= {name: at.ravel().tolist() for name, at in arrays_among(names).items()}
        self.arguments = arguments_of(noise)
        choices = {name: vars(x) for name, x in (variables or {}).items() if hasattr(x, "options")}
        self.options = {name: x["options"] for name, x in choices.items() if x["options"] != x["levels"]}
        """The options of each ``Choice`` that a design holds as an index."""

    def parameters(self, example: Params) -> tuple[str, ...]:
        """The names of the prior's entries that the noise takes, given an ``example`` of each, ``[1, *event]``."""
        wanted = [
            name for name in self.arguments if name in example or name not in ("design", *self.variables, *self.of_rows)
        ]
        if "params" in wanted and "params" not in example:
            reads, one = _RecordingDict(example), torch.ones(1, 1, dtype=torch.float64)
            design = one.expand(1, max(self.size, math.prod(self.design_shape or ())))
            values = self._values(one, {name: example.get(name, one) for name in wanted}, design, one[0].long()) | {
                "params": reads
            }
            values |= {name: options[0] for name, options in self.options.items() if name not in example}
            for function in self.functions:
                with suppress(RuntimeError, ValueError, IndexError):  # the number of outputs is not known yet
                    call_noise(function, one, values)
            wanted = [name for name in wanted if name != "params"] + reads.names
        if missing := [name for name in wanted if name not in example]:
            raise ValueError(
                f"The noise takes {missing}, which the prior {list(example)} lacks. Add a prior for each, or name a "
                "design variable, or 'design'."
            )
        return tuple(dict.fromkeys(wanted))

    def fixed_gaussian(self, width: int) -> GaussianNoise | None:
        """The noise on ``width`` readings, if it is a ``GaussianNoise`` with constant Σ and no readout; else None."""
        if type(self.noise) is not GaussianNoise or self.selection:
            return None
        matched = self.noise._for_outputs(self.outputs.named(width))
        return matched if matched.scale is None or isinstance(matched.scale, Tensor) else None

    @property
    def may_be_fixed_gaussian(self) -> bool:
        """Whether ``fixed_gaussian`` can give a result, as far as is known before any simulation."""
        return type(self.noise) is GaussianNoise and not (self.arguments or callable(self.noise.scale))

    def likelihood(
        self, prediction: Tensor, params: Params, design: Tensor | None, rows: Tensor | None = None
    ) -> dist.TorchDistribution:
        """The distribution of y, with batch shape ``[...]``, for predictions ``[..., T]`` that may have failed.

        ``params`` are the noise's own, each ``[..., *event]``, and ``design`` broadcasts to ``[..., D]``. With a
        readout, the ``rows`` [..., n] that were read are by default the design's.
        """
        failed = None
        if not all_finite(prediction):
            failed = ~finite_rows(prediction.reshape(-1, prediction.shape[-1])).reshape(prediction.shape[:-1])
            placeholder = prediction.detach()[~failed][0] if not failed.all() else prediction.new_full((), 0.5)
            prediction = prediction.where(~failed[..., None], placeholder)
        if self.selection is not None and rows is None:
            if design is None:
                raise ValueError("With a readout the noise depends on the design, so give that too.")
            rows = self.selection.rows(design)
        values = self._values(prediction, params, design, rows)
        if choices := [name for name in self.arguments if name in self.options and name not in params]:
            # A function compares an option such as "laser" one at a time, so it is called for each that occurs.
            levels = torch.cat([cast(Tensor, values[name]) for name in choices], -1)
            kinds, index = levels.long().view(-1, len(choices)).unique(dim=0, return_inverse=True)
            chosen = ({name: self.options[name][i] for name, i in zip(choices, kind)} for kind in kinds.tolist())
            fn = by_option(
                [self._matched(prediction, values | x, rows) for x in chosen], index.view(prediction.shape[:-1])
            )
        else:
            fn = self._matched(prediction, values, rows)
        return fn if failed is None else Density(fn, failed=failed)

    def _matched(
        self, prediction: Tensor, values: Mapping[str, NoiseArgument], rows: Tensor | None
    ) -> dist.TorchDistribution:
        """The distribution of y, with any noise that was given by name matched to the outputs."""
        layout = self.outputs.named(prediction.shape[-1])
        if not isinstance(self.noise, Mapping):
            noise = self._of_rows(self.noise, rows, prediction.shape[-1], True)
            noise = noise._for_outputs(layout) if isinstance(noise, BuiltInNoise) else noise
            return _observed(noise, prediction, values)
        parts = {str(name): part for name, part in self.noise.items()}
        check_labels("The noise", parts, (layout := named_layout(layout, parts)).names)
        noises = (self._of_rows(parts[output.name], rows, output.size, False) for output in layout.outputs)
        return by_output(layout, [_observed(x, prediction[..., at], values) for x, at in zip(noises, layout.positions)])

    def _of_rows(self, noise: NoiseFunction, rows: Tensor | None, size: int, is_whole: bool) -> NoiseFunction:
        """Restrict a built-in ``noise`` to the ``size`` readings in the ``rows`` [..., n] that a readout selects.

        ``is_whole`` says that the noise covers all the outputs, and not just one named output.
        """
        if self.selection is None or rows is None or not isinstance(noise, BuiltInNoise):
            return noise
        each, count = size // self.selection.num_rows, self.selection.readout.size
        columns = self.selection.columns(rows, each * count) if is_whole else columns_of(rows, each)
        layout = self.selection.record.named(each * count) if is_whole else None
        return noise._for_part(PartOfRecord(columns, each * count, count, layout))

    def _values(
        self, prediction: Tensor, params: Params, design: Tensor | None, rows: Tensor | None
    ) -> dict[str, NoiseArgument]:
        """The noise's further arguments. A scalar comes as ``[..., 1]``, so that it broadcasts over the readings."""
        values: dict[str, NoiseArgument] = {}
        for name in self.arguments:
            if name in params:
                values[name] = params[name][..., None] if params[name].dim() < prediction.dim() else params[name]
            elif name == "params" and name not in self.variables:
                values[name] = params
            elif name in self.of_rows and name not in self.variables:
                assert self.selection is not None and rows is not None
                values[name] = rows if name == "rows" else self.selection.readout.at[rows]
            elif design is None:
                raise ValueError("This noise depends on the design, so give that too.")
            else:
                flat = design.to(prediction).expand(*prediction.shape[:-1], -1)
                shape = flat.shape[-1:] if self.design_shape is None else self.design_shape
                is_whole = name == "design"
                values[name] = flat.reshape(flat.shape[:-1] + shape) if is_whole else flat[..., self.variables[name]]
        return values


def _observed(noise: NoiseFunction, prediction: Tensor, values: Mapping[str, NoiseArgument]) -> dist.TorchDistribution:
    return with_exact_zeros(partial(_distribution, noise, values), prediction)


def _distribution(
    noise: NoiseFunction, values: Mapping[str, NoiseArgument], prediction: Tensor
) -> dist.TorchDistribution:
    """Call ``noise`` on a ``prediction`` [..., T], check its shape, and make the T readings its event."""
    with nullcontext() if type(noise) is GaussianNoise and isinstance(noise.scale, Tensor) else user_stream():
        result = call_noise(noise, prediction, values)
    if not is_distribution(result):
        raise TypeError(f"The noise must return a distribution, not {type(result).__name__}.")
    fn, batch = as_distribution(result), prediction.shape[:-1]
    rows, event = batch[-1:], fn.shape()[len(batch) :]
    crossed = values and rows.numel() > 1 and event.count(rows[0]) > prediction.shape[-1:].count(rows[0])
    if fn.batch_shape[: len(batch)] != batch or crossed:
        raise ValueError(
            f"For predictions of shape {list(prediction.shape)} the noise has shape {list(fn.shape())}, which is a "
            "broadcasting slip. A parameter comes as [..., 1] in an argument of its own, and as [...] in params. The "
            "design comes as [..., D]."
        )
    # At one design every row has the same covariance, and the estimators are far quicker if they can see that.
    may_share = values and is_stock(fn, dist.MultivariateNormal) and not fn.scale_tril.requires_grad
    if may_share and (fn.scale_tril == (first := fn.scale_tril[(0,) * len(fn.batch_shape)])).all():
        fn = dist.MultivariateNormal(fn.loc, scale_tril=first, validate_args=False)
    return dist.Independent(fn, extra) if (extra := len(fn.batch_shape) - len(batch)) else fn
