"""Inspection of the signatures of users' functions."""

import inspect
from collections.abc import Callable

import torch


def signature_of(function: Callable[..., object]) -> inspect.Signature:
    """The signature of ``function``, or of a module's ``forward``; ``(*args)`` if it cannot be inspected."""
    try:
        return inspect.signature(function.forward if isinstance(function, torch.nn.Module) else function)
    except ValueError:
        return inspect.Signature([inspect.Parameter("args", inspect.Parameter.VAR_POSITIONAL)])


def required_arguments(function: Callable[..., object]) -> list[str]:
    """The names of the arguments that have no default."""
    arguments = signature_of(function).parameters.values()
    return [x.name for x in arguments if x.default is x.empty and x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
