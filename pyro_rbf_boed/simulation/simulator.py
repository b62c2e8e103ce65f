"""Simulators as their authors wrote them, presented as ``(params, design) -> [N, T]``."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import TypeAlias

import torch
from numpy.typing import NDArray
from torch import Tensor

from .._utils import counter
from .._utils.memory import check_outputs
from .._utils.signatures import required_arguments, signature_of
from .._utils.tensors import Numbers, Params, as_float64
from ..errors import GradientWarning
from ..space.variables import Ranges, is_whole, natural
from .failures import Predictor, Simulator, assemble, attempt, check_broadcasting
from .keys.identity import Keyed

UserFunction: TypeAlias = Callable[..., Numbers]
"""A simulator in any of the forms that ``Experiment`` and ``RBFSurrogate`` take."""

_HINTS = ("alignment", "batch_size", "coordinates", "deterministic", "is_surrogate")


def plain(value: Tensor) -> float | NDArray:
    """A Python number, or an array of the caller's own."""
    return value.item() if value.dim() == 0 else value.detach().cpu().numpy().copy()


class Shaped(Keyed):
    """Hands a batched ``function`` its designs in their own shape, and as integers if every variable is one."""

    def __init__(self, function: UserFunction, bounds: Ranges, design_shape: tuple[int, ...] | None) -> None:
        self.function, self.bounds, self.design_shape = function, bounds, design_shape
        self.whole = bool(bounds) and all(map(is_whole, bounds.values()))

    def __getattr__(self, name: str) -> object:
        if name not in _HINTS:
            raise AttributeError(name)
        return getattr(self.function, name)

    def _key(self) -> dict[str, object]:
        variables = [(name, getattr(x, "options", is_whole(x))) for name, x in self.bounds.items()]
        return {"function": self.function, "variables": variables, "shape": self.design_shape}

    def shaped(self, design: Tensor) -> Tensor:
        """Designs ``[N, D]`` as the function wants them."""
        design = design.long() if self.whole and (design == design.round()).all() else design
        return design if self.design_shape is None else design.reshape(len(design), *self.design_shape)

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        return as_float64(self.function(params, self.shaped(design)))


class OneAtATime(Shaped):
    """Calls a ``function`` of one run, in floats and NumPy arrays, for each row.

    The parameters come as one dict, or as arguments of their own names. The design comes as one array, or as
    an argument for each variable.
    """

    batch_size = 1

    def __init__(
        self, function: UserFunction, bounds: Ranges, design_shape: tuple[int, ...] | None, names: Collection[str]
    ) -> None:
        super().__init__(function, bounds, design_shape)
        arguments = signature_of(function).parameters
        self.by_name = all(name in arguments for name in names)
        others = [name for name in arguments if name not in names] if self.by_name else list(arguments)[1:]
        required = [name for name in required_arguments(function) if name in others]
        self.slots = list(bounds) if bounds and set(required) <= set(bounds) <= set(others) else required
        self.slots = self.slots or [name for name in others[:1] if arguments[name].kind.name == "POSITIONAL_OR_KEYWORD"]
        self.positional = not self.by_name and self.slots == others[: len(self.slots)]
        self.open_ended = not self.slots and any(x.kind is x.VAR_POSITIONAL for x in arguments.values())
        self.spread = len(self.slots) > 1 or (bool(bounds) and self.slots == list(bounds))
        self.settled = False

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        rows = (
            self._run({name: plain(x[i]) for name, x in params.items()}, row)
            for i, row in enumerate(self.shaped(design))
        )
        return torch.stack([torch.atleast_1d(as_float64(row)) for row in rows])

    def _run(self, params: Mapping[str, object], design: Tensor) -> Numbers:
        spread = self.spread
        try:
            result = self._apply(params, design, spread)
        except (TypeError, IndexError) as error:
            # A lone design variable may be wanted as a number or as an array of one. Only a call can tell.
            if self.settled or design.shape != (1,) or len(self.slots) != 1:
                raise
            try:
                result = self._apply(params, design, spread := not spread)
            except (TypeError, IndexError):
                raise error from None
        self.spread, self.settled = spread, True
        return result

    def _apply(self, params: Mapping[str, object], design: Tensor, spread: bool) -> Numbers:
        values = list(self._values(design)) if spread else [plain(design)]
        if spread and len(values) != len(self.slots):
            raise ValueError(f"it takes the design as {self.slots}, but a design has {len(values)} values")
        if self.positional:
            return self.function(params, *values[: 1 if self.open_ended else len(self.slots)])
        named = dict(zip(self.slots, values))
        return self.function(**params, **named) if self.by_name else self.function(params, **named)

    def _values(self, design: Tensor) -> Iterator[object]:
        values = design.flatten().tolist()
        return map(natural, self.bounds.values(), values) if self.bounds else iter(values)


def checked(simulator: Simulator) -> Predictor:
    """The simulator, counted in the ledger, with bad rows turned to NaN and warned of."""
    if getattr(simulator, "is_surrogate", False):
        return lambda params, design: as_float64(simulator(params, design))

    def run(params: Params, design: Tensor) -> Tensor:
        counter.record(len(design))
        pieces = attempt(simulator, params, design, check=partial(check_outputs, len(design)))
        first = pieces[0].values
        if first is not None and len(first) > 1 and len(first) in first.shape[1:]:
            # As many outputs as rows may be chance or a slip, and one row alone tells which.
            counter.record(1)
            check_broadcasting([pieces[0], *attempt(simulator, params, design, torch.arange(1))])
        outputs = assemble(pieces, params, design)[0]
        wanted = [name for name, x in (*params.items(), ("the design", design)) if x.requires_grad]
        if wanted and torch.is_grad_enabled() and not outputs.requires_grad:
            warnings.warn(
                f"The simulator's outputs have no gradient in {', '.join(wanted)}, so a gradient through them is "
                "incomplete. Use with_surrogate, with across_designs=True for the design.",
                GradientWarning,
                stacklevel=2,
            )
        return outputs

    return run
