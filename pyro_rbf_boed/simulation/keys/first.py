"""The key of the first release, so that its stores still answer. It must never change.

That key passed over whatever it did not understand. This one raises there, and those results are not used.
"""

import hashlib
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from .code import PACKAGE, is_library, is_library_file, nested
from .identity import Keyed, explicit_identity, innermost

Description: TypeAlias = Mapping[str, str | int]

_PLAIN = (str, bytes, bool, float, complex, type(None), PurePath, np.generic, range, slice)
_MOST_ENTRIES = 50_000


def first_description(simulator: object) -> Description | None:
    """None if that release could not see all of ``simulator``."""
    found: dict[str, str | int] = {}
    own = innermost(simulator)
    try:
        for path, value in _walk("simulator", simulator, own if explicit_identity(own) is not None else None, ()):
            found[path] = value
            if len(found) > _MOST_ENTRIES:
                return None
    except Exception:
        return None
    return found


def matches(known: Description, description: Description, tallies: list[str]) -> bool:
    """Whether two agree, but for the counters and logs that grew as the simulator ran."""
    prefixes = tuple(f"{path}/" for path in tallies)
    first, second = ({k: x for k, x in d.items() if not f"{k}/".startswith(prefixes)} for d in (known, description))
    return first == second


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _walk(path: str, value: object, labelled: object, seen: tuple[int, ...]) -> Iterator[tuple[str, str | int]]:
    if isinstance(value, _PLAIN):
        yield path, repr(value)
    elif isinstance(value, int):
        yield path, int(value)
    elif isinstance(value, Tensor) or (type(value) is np.ndarray and value.dtype != object):
        array = value.detach().cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
        yield path, f"{array.dtype}{array.shape}{_digest(array.tobytes())}"
    elif isinstance(value, ModuleType):
        yield path, value.__name__
    elif value is labelled or (isinstance(value, Keyed) and hasattr(value, "identity")):
        yield path, "simulator"
        yield from _walk(f"{path}/identity", value.identity, None, seen)  # type: ignore[attr-defined]
    elif id(value) in seen:
        yield path, "(a cycle)"
    else:
        name = getattr(value, "__qualname__", None) or type(value).__qualname__
        yield path, len(value) if isinstance(value, list | tuple) else name
        for key, part in _parts(value, path.count("/") < 2):
            yield from _walk(f"{path}/{key}", part, labelled, (*seen, id(value)))


def _parts(value: object, top: bool) -> Iterator[tuple[object, object]]:
    kind = type(value)
    is_ours = kind.__module__.partition(".")[0] == PACKAGE
    if isinstance(value, dict) and kind is dict:
        yield from ((repr(key), item) for key, item in value.items())
    elif isinstance(value, list | tuple) and (kind in (list, tuple) or is_ours):
        yield from enumerate(value)
    elif isinstance(value, FunctionType):
        yield from _function_parts(value, top)
    elif isinstance(value, MethodType):
        yield from (("self", value.__self__), ("function", value.__func__))
    elif isinstance(value, partial):
        yield from (("function", value.func), ("args", value.args), ("keywords", value.keywords))
    elif isinstance(value, property):
        yield "function", value.fget
    elif isinstance(value, torch.dtype):
        yield "name", value.__reduce__()
    elif isinstance(value, type):
        yield from _class_parts(value)
    elif is_ours or not any(is_library(x.__module__) or "__slots__" in vars(x) for x in kind.__mro__[:-1] or [kind]):
        yield from _class_parts(kind)
        yield from vars(value).items()
    else:
        raise TypeError(f"The first release could not see into a {kind.__name__}.")


def _class_parts(kind: type) -> Iterator[tuple[str, object]]:
    for base in (base for base in kind.__mro__ if not is_library(base.__module__)):
        for name, item in vars(base).items():
            if name in ("__call__", "__init__") or not name.startswith(("__", "_abc")):
                yield f"{base.__name__}.{name}", item


def _function_parts(function: FunctionType, top: bool) -> Iterator[tuple[str, object]]:
    yield from (("defaults", function.__defaults__), ("keywords", function.__kwdefaults__))
    yield "attributes", vars(function)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        yield f"closure.{name}", cell.cell_contents
    if is_library_file(function.__code__.co_filename) and not top:
        return
    codes = list(nested(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    yield "code", _digest(b"".join(code.co_code + repr(code.co_names).encode() for code in codes))
    yield "constants", [[x for x in code.co_consts if not isinstance(x, CodeType)] for code in codes]
    for name in (name for name in names if name in function.__globals__):
        yield f"global.{name}", (item := function.__globals__[name])
        if isinstance(item, ModuleType) and not is_library(item.__name__) and item.__name__ in sys.modules:
            yield from ((f"global.{name}.{key}", vars(item)[key]) for key in names if key in vars(item))
