"""How a noise function is called: with the prediction, and with whichever further arguments it names."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, Self, TypeAlias, TypeVar

from torch import Tensor

from .._utils.signatures import required_arguments
from .._utils.tensors import Params
from ..outputs.layout import OutputLayout
from .foreign import AnyDistribution

NoiseFunction: TypeAlias = Callable[..., AnyDistribution]
NoiseArgument: TypeAlias = Tensor | Params
"""A parameter, a design variable or the ``design``; or the dict ``params``."""
_Result = TypeVar("_Result")


class BuiltInNoise:
    """The base of noise models whose settings may name parameters or outputs, or give a value for each reading.

    ``NoiseModel`` uses its methods to find a call's arguments, and to match those settings to the readings.
    """

    @property
    def _arguments(self) -> list[str]:
        """The names of the keyword arguments that a call needs."""
        return []

    def _for_outputs(self, layout: OutputLayout | None) -> Self:
        """This noise with any settings by output name put in the order of ``layout``; None means unnamed outputs."""
        return self

    def _for_part(self, part: "PartOfRecord") -> Self:
        """This noise with any settings for every reading of a record cut down to the readings in ``part``."""
        return self


class PartOfRecord(NamedTuple):
    """The readings that a ``Readout`` selects from a simulated record.

    Attributes:
        columns: the flat indices ``[..., S]`` of the selected readings.
        width: the number of readings in the whole record.
        num_rows: the number of rows in the whole record.
        layout: the layout of the whole record, or None if its outputs have no names.
    """

    columns: Tensor
    width: int
    num_rows: int
    layout: OutputLayout | None

    def of(self, values: Tensor) -> Tensor:
        """Select ``[..., S]`` from ``values`` that are given for every reading of the record, or for one row of it.

        Values of any other size are returned unchanged.
        """
        flat, is_by_row = values.flatten(), self.layout is None or self.layout.container == "table"
        if len(flat) == self.width:
            return flat[self.columns]
        return flat[self.columns % len(flat)] if is_by_row and len(flat) * self.num_rows == self.width else values


def arguments_of(noise: Callable[..., object] | Mapping[str, NoiseFunction]) -> list[str]:
    """The names of the arguments that ``noise`` needs after the prediction."""
    if isinstance(noise, Mapping):
        names = [name for part in noise.values() for name in arguments_of(part)]
    else:
        names = required_arguments(noise)[1:] + (noise._arguments if isinstance(noise, BuiltInNoise) else [])
    return list(dict.fromkeys(names))


def call_noise(noise: Callable[..., _Result], prediction: Tensor, values: Mapping[str, NoiseArgument]) -> _Result:
    """Call ``noise`` with the ``prediction`` and those of ``values`` that it names."""
    names = arguments_of(noise) if values else []
    if names == ["params"] and not isinstance(noise, BuiltInNoise):
        return noise(prediction, values["params"])
    return noise(prediction, **{name: values[name] for name in names})


def named_layout(layout: OutputLayout | None, labels: Collection[str]) -> OutputLayout:
    """Return ``layout``, or raise ``ValueError`` if it is None although the noise is given for named ``labels``."""
    if layout is None:
        raise ValueError(
            f"The noise is given for {list(labels)}, but the outputs have no names. Have the simulator return a dict, "
            "a Series or a DataFrame."
        )
    return layout


def check_width(width: int, prediction: Tensor) -> None:
    """Raise unless a ``prediction`` [..., T] has the ``width`` that the noise was given for."""
    if width != prediction.shape[-1]:
        raise ValueError(f"The noise is for {width} outputs, but the simulator gives {prediction.shape[-1]}.")
