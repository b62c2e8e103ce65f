"""Tell simulators apart, so that a store never answers for one with another's results."""

import dis
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import PurePath
from typing import TypeVar

import numpy as np
from torch import Tensor

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PACKAGE = __name__.partition(".")[0]
_PLAIN = (str, bytes, bool, float, complex, type(None), PurePath, np.generic, range, slice)
_MOST_ENTRIES = 500_000
_Entry = TypeVar("_Entry")


def describe(simulator: object) -> dict[str, str | int]:
    """Everything that can be seen to shape a simulator's results, as a flat dict.

    That is its code, defaults and closure, its attributes, and the globals that it names, followed
    through the user's own functions and classes. An ``identity`` attribute replaces all of that.
    """
    entries = list(islice(walk("simulator", simulator), _MOST_ENTRIES))
    if len(entries) == _MOST_ENTRIES:
        raise ValueError(
            "The simulator reaches too many objects for a store to tell whether it has changed. Give it an "
            "attribute such as simulator.identity = 'my model, version 1', and change that whenever you change it."
        )
    return {path: summary(leaf) for path, leaf in entries}


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _is_library(module: str | None, file: str | None) -> bool:
    return file is None or file.startswith(_LIBRARY_FOLDERS) or (module or "").partition(".")[0] == _PACKAGE


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def summary(leaf: object) -> str | int:
    """What a description holds for a value that ``walk`` gave."""
    if isinstance(leaf, str | int):
        return leaf
    array = leaf.detach().cpu().numpy() if isinstance(leaf, Tensor) else np.asarray(leaf)
    data = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
    return f"{array.dtype}{array.shape}{_digest(data)}"


def walk(
    path: str, value: object, depth: int | None = None, seen: tuple[int, ...] = ()
) -> Iterator[tuple[str, object]]:
    """Each part of ``value`` by its path, as text, a count or an array.

    With a ``depth`` it stops there, and follows only those globals that the code is sure to read.
    """
    if isinstance(value, _PLAIN):
        yield path, repr(value)
    elif isinstance(value, int):
        yield path, int(value)
    elif isinstance(value, Tensor | np.ndarray):
        yield path, value
    elif isinstance(value, set | frozenset):
        yield path, repr(sorted(map(repr, value)))
    elif isinstance(value, types.ModuleType):
        yield path, value.__name__
    elif hasattr(value, "identity") and not callable(value.identity) and not isinstance(value, type):
        yield path, "simulator"
        yield from walk(f"{path}/identity", value.identity, depth, seen)
    elif id(value) in seen:
        yield path, "(a cycle)"
    else:
        yield path, len(value) if isinstance(value, list | tuple) else _label(value)
        if depth is None or len(seen) < depth:
            for name, part in _parts(value, top=path.count("/") < 2, strict=depth is not None):
                yield from walk(f"{path}/{name}", part, depth, (*seen, id(value)))


@functools.lru_cache(1024)
def _loaded_globals(code: types.CodeType) -> set[str]:
    return {x.argval for part in _codes(code) for x in dis.get_instructions(part) if x.opname == "LOAD_GLOBAL"}


def _label(value: object) -> str:
    # The module is left out: a script is __main__ in one process and has its own name in another.
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    return name if isinstance(name, str) else type(value).__qualname__


def _parts(value: object, top: bool, strict: bool) -> Iterator[tuple[object, object]]:
    if isinstance(value, Mapping):
        yield from ((repr(key), item) for key, item in value.items())
    elif isinstance(value, list | tuple):
        yield from enumerate(value)
    elif isinstance(value, types.FunctionType):
        yield from _function_parts(value, top, strict)
    elif isinstance(value, types.MethodType):
        yield from (("self", value.__self__), ("function", value.__func__))
    elif isinstance(value, functools.partial):
        yield from (("function", value.func), ("args", value.args), ("keywords", value.keywords))
    elif isinstance(value, property):
        yield "function", value.fget
    elif isinstance(value, type):
        yield from _class_parts(value)
    elif hasattr(value, "__wrapped__"):  # cached, jitted and static functions
        yield "function", value.__wrapped__
    elif type(value).__module__ != "logging":
        yield from _class_parts(type(value))
        yield from _state(value).items()


def _state(value: object) -> dict[str, object]:
    if hasattr(value, "__dict__"):
        return dict(vars(value))
    try:
        reduced = value.__reduce_ex__(4)
    except TypeError:  # a lock or an open file, which is no setting
        return {}
    if isinstance(reduced, str):
        return {"name": reduced}
    return {"state": reduced[1:3], "items": [list(items) for items in reduced[3:5] if items]}


def _class_parts(kind: type) -> Iterator[tuple[str, object]]:
    for base in kind.__mro__:
        # A notebook has no file, and neither has a module that is built in.
        built_in = base.__module__.partition(".")[0] in sys.stdlib_module_names
        file = None if built_in else getattr(sys.modules.get(base.__module__), "__file__", "")
        if not _is_library(base.__module__, file):
            for name, item in vars(base).items():
                if name in ("__call__", "__init__") or not name.startswith(("__", "_abc")):
                    yield f"{base.__name__}.{name}", item


def _function_parts(function: types.FunctionType, top: bool, strict: bool) -> Iterator[tuple[str, object]]:
    yield from (("defaults", function.__defaults__), ("keywords", function.__kwdefaults__))
    yield "attributes", vars(function)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        try:
            yield f"closure.{name}", cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    if _is_library(function.__module__, function.__code__.co_filename) and not top:
        return
    codes = list(_codes(function.__code__))
    constants = [[c for c in code.co_consts if not isinstance(c, types.CodeType)] for code in codes]
    names = sorted({name for code in codes for name in code.co_names})
    yield "code", _digest(b"".join(code.co_code + repr(code.co_names).encode() for code in codes))
    yield "constants", constants
    read = _loaded_globals(function.__code__) if strict else names
    for name in (name for name in names if name in read and name in function.__globals__):
        item = function.__globals__[name]
        yield f"global.{name}", item
        if isinstance(item, types.ModuleType) and not _is_library(item.__name__, getattr(item, "__file__", None)):
            yield from ((f"global.{name}.{key}", vars(item)[key]) for key in names if key in vars(item))


def without(description: Mapping[str, _Entry], paths: list[str]) -> dict[str, _Entry]:
    """The description less the entries at, and under, ``paths``."""
    prefixes = tuple(f"{path}/" for path in paths)
    return {key: value for key, value in description.items() if not f"{key}/".startswith(prefixes)}


def tallies(before: Mapping[str, str | int], after: Mapping[str, str | int]) -> list[str]:
    """The counters and logs that grew while the simulator ran. They are its bookkeeping, not its settings."""
    return [
        path
        for path, value in before.items()
        if isinstance(value, int) and isinstance(later := after.get(path), int) and later > value
    ]
