"""Calling conventions: which arguments of a user's function receive the parameters, and which the design."""

import dis
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from .._utils.signatures import required_arguments, signature_of
from .keys.code import is_library_file


def may_be_misbound(error: Exception) -> bool:
    """Whether ``error`` may come from passing an argument in the wrong form, such as a number for an array.

    It is False only if the error comes from a ``raise`` statement in the user's own code.
    """
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    if trace is None or is_library_file((code := trace.tb_frame.f_code).co_filename):
        return True
    return dis.opname[code.co_code[trace.tb_lasti]] != "RAISE_VARARGS"


class Binding(NamedTuple):
    """A calling convention. The default is ``function(params, design)``."""

    by_name: bool = False
    """Whether each parameter is a keyword argument of its own. Otherwise they come as one dict."""
    params_keyword: str | None = None
    """The keyword for the dict of parameters, or None if it is the first positional argument."""
    design_arguments: tuple[str, ...] = ("design",)
    """The names of the arguments that receive the design."""
    design_by_position: bool = True
    """Whether the parameter dict and the design are all passed positionally, and not by keyword."""
    unpacks_design: bool = False
    """Whether each design variable is an argument of its own. Otherwise they come as one array."""

    @classmethod
    def of_one_run(
        cls, function: Callable[..., object], parameters: Collection[str], variables: Sequence[str]
    ) -> "Binding":
        """Infer the convention of an unvectorised ``function`` from its signature.

        ``parameters`` and ``variables`` are the names of the simulator's parameters and of the design variables.
        """
        arguments = signature_of(function).parameters
        by_name = all(name in arguments for name in parameters)
        others = [name for name in arguments if name not in parameters] if by_name else list(arguments)[1:]
        required = [name for name in required_arguments(function) if name in others]
        slots = list(variables) if variables and set(required) <= set(variables) <= set(others) else required
        slots = slots or [name for name in others[:1] if arguments[name].kind.name == "POSITIONAL_OR_KEYWORD"]
        by_position = not by_name and slots == others[: len(slots)]
        if by_position and not slots and any(x.kind is x.VAR_POSITIONAL for x in arguments.values()):
            return cls()
        return cls(
            by_name, None, tuple(slots), by_position, len(slots) > 1 or (bool(slots) and slots == list(variables))
        )

    @classmethod
    def without_design(
        cls, function: Callable[..., object], parameters: Collection[str], vectorized: bool
    ) -> "Binding | None":
        """The convention of a ``function`` of the parameters alone; None if it requires some other argument."""
        by_name = not vectorized and all(name in signature_of(function).parameters for name in parameters)
        required = required_arguments(function)
        others = [name for name in required if name not in parameters] if by_name else required[1:]
        return None if others else cls(by_name, None, (), not by_name)

    def bind(self, params: Mapping[str, object], design: Sequence[object]) -> tuple[list[object], dict[str, object]]:
        """Build ``(args, kwargs)`` for one call. ``design`` has a value for each of ``design_arguments``."""
        if self.unpacks_design and len(design) != len(self.design_arguments):
            raise ValueError(
                f"it takes the design as {list(self.design_arguments)}, but a design has {len(design)} values"
            )
        named = dict(zip(self.design_arguments, design))
        if self.design_by_position:
            return [params, *named.values()], {}
        if self.by_name:
            return [], {**params, **named}
        return ([params], named) if self.params_keyword is None else ([], {self.params_keyword: params, **named})
