"""The adapter through which every user's simulator is called."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._compat import is_integer_expected
from .._utils.diagnostics import warn
from .._utils.isolation import user_stream
from .._utils.labels import arrays_among
from .._utils.memory import check_outputs
from .._utils.signatures import signature_of
from .._utils.tensors import Labelled, Params
from ..errors import GradientWarning, SimulationError
from ..outputs.layout import KnownOutputs
from ..outputs.reading import Outputs, read_batch, read_run, stack
from ..space.labels import name_design
from ..space.variables import Ranges, is_whole, natural
from .binding import Binding, may_be_misbound
from .context import gradients_required
from .external import DESIGN, External
from .failures import Piece, SimulatorFunction, assemble, attempt, check_broadcasting
from .keys.identity import Keyed
from .keys.released import OneAtATime, Shaped
from .log import record_simulations

UserFunction: TypeAlias = Callable[..., Labelled]
"""A simulator in any of the forms that ``Experiment`` and ``RBFSurrogate`` take."""

_FORWARDED = ("alignment", "coordinates", "deterministic", "is_surrogate", "jacobian")


class NotDifferentiableError(SimulationError):
    """A gradient was required, and the simulator's outputs have none."""


@dataclass(eq=False)
class Simulator(Keyed):
    """An adapter that gives a user's ``function`` the batched signature ``(params, design) -> outputs``.

    It takes parameters ``[N, *event]`` and flat designs ``[N, D]``, and returns float64 outputs ``[N, ...]``. The
    function's attributes ``alignment``, ``coordinates``, ``deterministic``, ``is_surrogate`` and ``jacobian`` are
    forwarded.
    """

    function: UserFunction
    binding: Binding = field(default_factory=Binding)
    vectorized: bool = True
    """False for a function of one run, which takes floats and NumPy arrays and is called for each row."""
    variables: Ranges = field(default_factory=dict)
    """The design variables by name, from which integer and categorical values are decoded."""
    design_shape: tuple[int, ...] | None = None
    settings: Mapping[str, object] = field(default_factory=dict)
    """Further keyword arguments, the same in every call."""
    dtype: torch.dtype = torch.float64
    """The precision in which the function gets its floats."""
    design_dtype: torch.dtype | None = None
    """The dtype of the design, if it is to be of integers or booleans."""
    key_record: Keyed | None = None
    """The record that is hashed in place of this adapter for a store's key, or None to hash ``function`` alone."""
    at_least_1d: bool = False
    """Whether a single output of one run has shape ``[1]``, as an experiment's does, or stays a scalar."""
    _binding_confirmed: bool = False

    @classmethod
    def of(cls, function: SimulatorFunction) -> "Simulator":
        """Wrap a batched ``function(params, design)``, unless it is a ``Simulator`` already."""
        return function if isinstance(function, cls) else cls(function)

    @classmethod
    def adapt(
        cls,
        function: UserFunction,
        parameters: Collection[str],
        variables: Ranges,
        design_shape: tuple[int, ...] | None,
        vectorized: bool,
        has_no_design: bool = False,
    ) -> SimulatorFunction:
        """Adapt an experiment's ``function`` to the batched ``(params, design)`` signature.

        A vectorised function is returned unwrapped unless the design has a shape or whole-number variables.
        ``parameters`` are the names of those that the simulator takes. If the experiment ``has_no_design`` to give it,
        the function need not take one.
        """
        if isinstance(function, External):
            names = () if has_no_design else tuple(arrays_among(tuple(variables))) or (DESIGN,)
            binding, key = (
                Binding(True, None, names, False, bool(variables)),
                OneAtATime(function, variables, design_shape),
            )
            return cls(
                function,
                binding,
                False,
                variables,
                design_shape,
                key_record=key,
                at_least_1d=True,
                _binding_confirmed=True,
            )
        if has_no_design and (bare := Binding.without_design(function, parameters, vectorized)):
            return cls(function, bare, vectorized, at_least_1d=True)
        if not vectorized:
            groups = list(arrays_among(tuple(variables)))  # a vector of variables is one argument, if it is named
            is_grouped = set(groups) <= signature_of(function).parameters.keys()
            binding = Binding.of_one_run(function, parameters, groups if is_grouped else list(variables))
            record: Shaped = OneAtATime(function, variables, design_shape)
            return cls(function, binding, False, variables, design_shape, key_record=record, at_least_1d=True)
        if isinstance(function, cls) or (design_shape is None and not any(map(is_whole, variables.values()))):
            return function
        return cls(
            function, Binding(), True, variables, design_shape, key_record=Shaped(function, variables, design_shape)
        )

    def __getattr__(self, name: str) -> object:
        if name not in _FORWARDED:
            raise AttributeError(name)
        return getattr(self.function, name)

    @property
    def batch_size(self) -> int | None:
        """The number of rows per call: 1 if not ``vectorized``, else the function's ``batch_size``, or None."""
        return getattr(self.function, "batch_size", None) if self.vectorized else 1

    @property
    def concurrency(self) -> int:
        """How many runs to make at once, from threads."""
        return self.function.concurrency if isinstance(self.function, External) else 1

    def _in_key(self) -> object:
        return self.key_record or self.function

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        """Evaluate the function without counting the runs or checking the outputs. Its exceptions propagate."""
        return self.outputs(params, design).values

    def outputs(self, params: Params, design: Tensor) -> Outputs:
        """Evaluate the function on a batch, without counting or checking. Returns ``[N, ...]`` and the layout."""
        try:
            return self._evaluate(params, design)
        except (IndexError, TypeError, RuntimeError) as error:
            # Designs travel as float64, so a function that indexes or counts with one gets it again as integers.
            if not is_integer_expected(error) or not (design == design.round()).all():
                raise
        return self._evaluate(params, design.long())

    def run(self, params: Params, design: Tensor, known: KnownOutputs) -> Tensor:
        """Simulate in this process, differentiably, and log the runs. Returns ``[N, ...]``, NaN in failed rows.

        Named outputs are put in the order of those ``known``.
        """
        with user_stream():
            if getattr(self, "is_surrogate", False):  # it counts and checks the true simulations itself
                values, layout = self.outputs(params, design)
                piece = Piece(torch.arange(len(design)), values, layout=layout)
                return values if layout is None else assemble([piece], params, design, None, known)[0]
            record_simulations(len(design))
            pieces = attempt(self, params, design, check=partial(check_outputs, len(design)))
            if _may_be_crossed(pieces[0]):  # one row alone tells chance from a broadcasting error
                record_simulations(1)
                check_broadcasting([pieces[0], *attempt(self, params, design, torch.arange(1))])
        outputs = assemble(pieces, params, design, None, known)[0]
        wanted = [name for name, x in (*params.items(), ("the design", design)) if x.requires_grad]
        if wanted and torch.is_grad_enabled() and not outputs.requires_grad:
            lost = f"The simulator's outputs have no gradient in {', '.join(wanted)}"
            if gradients_required:
                raise NotDifferentiableError(f"{lost}.")
            remedy = "Use with_surrogate, with across_designs=True for the design."
            warn(f"{lost}, so a gradient through them is incomplete. {remedy}", GradientWarning)
        return outputs

    def _evaluate(self, params: Params, design: Tensor) -> Outputs:
        params = {name: x.to(self.dtype) if x.is_floating_point() else x for name, x in params.items()}
        if self.design_dtype is not None:
            design = design.to(self.design_dtype)
        elif self.variables and all(map(is_whole, self.variables.values())) and (design == design.round()).all():
            design = design.long()
        elif design.is_floating_point():
            design = design.to(self.dtype)
        if self.design_shape is not None:
            design = design.reshape(len(design), *self.design_shape)
        if self.vectorized:
            return read_batch(self._apply(self.binding, params, [design]), len(design))
        rows = [self._one_run({name: _plain(x[i]) for name, x in params.items()}, row) for i, row in enumerate(design)]
        return stack(rows)

    def _one_run(self, params: Mapping[str, object], design: Tensor) -> Outputs:
        try:
            outputs = self._apply(self.binding, params, self._design_values(self.binding, design))
        except (TypeError, IndexError) as error:
            # A lone design variable may be wanted as a number or as an array of one. Only a call can tell.
            is_lone = design.shape == (1,) and len(self.binding.design_arguments) == 1
            if self._binding_confirmed or not is_lone or not may_be_misbound(error):
                raise
            other = self.binding._replace(unpacks_design=not self.binding.unpacks_design)
            try:
                outputs = self._apply(other, params, self._design_values(other, design))
            except (TypeError, IndexError):
                raise error from None
            self.binding = other
        self._binding_confirmed = True
        values, layout = read_run(outputs)
        return Outputs(torch.atleast_1d(values) if self.at_least_1d else values, layout)

    def _design_values(self, binding: Binding, design: Tensor) -> list[object]:
        if not binding.unpacks_design:
            return [_plain(design)]
        if binding.design_arguments == tuple(arrays_among(tuple(self.variables))) != tuple(self.variables):
            return [np.array(x) if isinstance(x, list) else x for x in name_design(design, self.variables).values()]
        values = design.flatten().tolist()
        return list(map(natural, self.variables.values(), values)) if self.variables else values

    def _apply(self, binding: Binding, params: Mapping[str, object], design: list[object]) -> object:
        args, kwargs = binding.bind(params, design)
        return self.function(*args, **kwargs, **self.settings)


def _may_be_crossed(piece: Piece) -> bool:
    """Whether an output dimension of ``piece`` equals its number of rows N > 1, as after a broadcasting error."""
    return piece.values is not None and len(piece.values) > 1 and len(piece.values) in piece.values.shape[1:]


def _plain(value: Tensor) -> float | NDArray:
    """Convert a tensor to a Python number, or to a NumPy copy that the user's function may overwrite."""
    return value.item() if value.dim() == 0 else value.detach().cpu().numpy().copy()
