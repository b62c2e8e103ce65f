"""Interfaces of a regression surrogate of many parameters: its residual scatter, and a model of few latents."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from torch import Tensor

from .._utils.tensors import Params
from ..simulation.log import record_simulations
from .rivals import Rival, by_rival

LATENT = "reduced parameters"
"""The name of the vector of standard normal latents that stands for a simulator's parameters."""


class ReducedRival(Protocol):
    """One rival model in terms of few latents. ``surrogate.reduction.Reduction`` implements it."""

    rival: Rival

    def __call__(self, params: Params, design: Tensor, /) -> Tensor:
        """Predict outputs ``[N, S]`` from the parameters of ``rival``."""

    def encode(self, params: Params, /) -> Tensor:
        """Draw the latents ``[N, k]`` that go with the original model's ``params`` [N, *event]."""


class Reduced(NamedTuple):
    """A surrogate whose rival models have few latents, and the same distribution of outputs at one design."""

    parts: Sequence[ReducedRival]

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        record_simulations(0)
        return by_rival([x.rival for x in self.parts], self.parts, params, design)

    def projected(self, design: Tensor) -> None:
        return None


class Regressions(Protocol):
    """The emulators that serve one design. ``FrozenSurrogate`` implements it, and documents the methods."""

    def reduced(self, design: Tensor, whole_record: bool = False, repeats: int = 1) -> Reduced | None: ...

    def scatter(self, params: Params, design: Tensor, outputs: Tensor) -> Tensor | None: ...

    def left_out(self, design: Tensor) -> float: ...


@runtime_checkable
class Fitted(Protocol):
    """A surrogate that can show the emulators behind its predictions."""

    def emulators_at(self, design: Tensor) -> Regressions | None:
        """The emulators that serve ``design`` [D], which is fitted first if it is new; None if there are none."""
