"""Hashing of the user's code, which pickle records only by name, and detection of dependence on outside state."""

import importlib.util
import re
import sys
from collections.abc import Iterator, Mapping
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType

import numpy as np
from torch import Tensor

from .code import PACKAGE, Import, is_library, is_library_file, read
from .identity import Keyed, in_key
from .parts import NUMBERS, DataHasher, attributes
from .released import module_in_key

_SELF_CONTAINED = {
    *("abc", "bisect", "builtins", "cmath", "collections", "contextlib", "copy", "copyreg", "dataclasses", "enum"),
    *("fractions", "functools", "itertools", "logging", "math", "numbers", "operator", "statistics", "threading"),
    *("thread", "time", "types", "typing", "warnings", "numpy", "pandas", "pyro", "scipy", "torch", PACKAGE),
}
"""Libraries whose results depend on their arguments alone, except for names that match ``_EXTERNAL_STATE``."""
_EXTERNAL_STATE = re.compile(
    r"open|load|^read|file|fromtxt|fromregex|memmap|hdf|param_store|default_dtype"
    r"|^(param|globals|eval|exec|input|__import__)$"
)
_IGNORED_MEMBERS = {"__repr__", "_abc_impl", "__annotate_func__"}


class PartHasher(DataHasher):
    """A ``DataHasher`` that also hashes the user's functions, classes and modules, by their bytecode and contents.

    ``labels`` maps the id of an object to an explicit identity, which is hashed in its place. A shallow hash, with a
    ``depth``, does not execute the import statements that it finds.
    """

    def __init__(
        self, most: int, depth: int | None = None, labels: Mapping[int, object] | None = None, remembers: bool = False
    ) -> None:
        super().__init__(most, depth, remembers)
        self.labels = labels or {}
        self.libraries: set[str] = set()
        self.names: set[str] = set()
        self.modules: set[str] = set()
        """The names of the user's modules whose code was reached."""
        self.namespaces: dict[int, ModuleType] = {}
        """The modules that were reached as objects, by id."""
        self.imported: set[str] = set()

    def run(self, name: str, value: object) -> "PartHasher":
        """Hash ``value``, and then whatever its code names in the user's modules."""
        self._part(name, value)
        done: list[tuple[ModuleType, str]] = []
        while wanted := [x for x in self._module_members() if x not in done]:
            for module, key in wanted:
                self._part(f"module {module.__name__}/{key}", vars(module)[key])
            done += wanted
        return self

    @property
    def caveats(self) -> list[str]:
        """The reasons why equal hashes may not mean equal results: unreadable state, other libraries, and I/O."""
        return [
            *sorted({f"holds a {type(x).__name__}, whose state cannot be read" for x in self.unread}),
            *(f"uses {name}" for name in sorted(self.libraries - _SELF_CONTAINED)),
            *(f"calls {name}" for name in sorted(filter(_EXTERNAL_STATE.search, self.names))),
        ]

    def _module_members(self) -> Iterator[tuple[ModuleType, str]]:
        whole = not self.names.isdisjoint(("getattr", "vars", "__dict__", "attrgetter", "methodcaller"))
        for module in self.namespaces.values():
            members, named = vars(module), self.names | self.texts
            if is_library(module.__name__):  # only a setting, or what the user has put there
                yield from ((module, x) for x in sorted(self.names & members.keys()) if _is_setting(members[x]))
            else:
                yield from (
                    (module, x)
                    for x in sorted(members)
                    if x == "__getattr__" or ((whole or x in named) and x[:2] != "__")
                )

    def _save(self, obj: object) -> None:
        kind = type(obj)
        if id(obj) in self.labels:
            texts = set(self.texts)  # a label that happens to name a file is still the whole key
            self._part("identity", self.labels[id(obj)])
            self.texts = texts
        elif issubclass(kind, Keyed) and in_key(obj) is not obj:
            self.save(in_key(obj))
        elif issubclass(kind, FunctionType):
            self._function(obj)  # type: ignore[arg-type]
        elif issubclass(kind, type):
            self._class(obj)  # type: ignore[arg-type]
        elif issubclass(kind, ModuleType):
            self._write_tag(name := vars(obj)["__name__"])
            self._record_module(name, obj)  # type: ignore[arg-type]
        else:
            super()._save(obj)

    def _content(self, obj: object) -> object:
        match obj:
            case Keyed():
                return dict(obj._key())
            case MethodType():
                return {"self": obj.__self__, "function": obj.__func__}
            case BuiltinFunctionType():
                self.names.add(obj.__name__)
                return obj.__qualname__, sys.modules.get(obj.__module__) if obj.__self__ is None else obj.__self__
            case CellType():
                return () if obj == CellType() else obj.cell_contents
            case property():
                return obj.fget, obj.fset
            case staticmethod() | classmethod():
                return obj.__func__
        if type(obj).__module__.startswith("numba.") and hasattr(obj, "py_func"):
            return obj.py_func
        return super()._content(obj)

    def save_global(self, obj: object, name: str | None = None, pack: object = None) -> None:
        """Hash an object that pickles as a bare name: a ufunc, or a cached function, which may hold old results."""
        self._write_tag(name, type(obj).__qualname__)
        self.memoize(obj)
        self._record_module(module := getattr(obj, "__module__", None) or type(obj).__module__)
        if not is_library(module):
            self.unread.append(obj)
            self.save(attributes(obj))

    def _record_module(self, name: str | None, module: ModuleType | None = None) -> None:
        self.namespaces |= {id(module): module} if module else {}
        if is_library(name):
            self.libraries.add(top := (name or "").partition(".")[0].lstrip("_"))
            if top not in _SELF_CONTAINED and top not in sys.stdlib_module_names:  # it may be the user's, installed
                self.texts.add(getattr(sys.modules.get(name or ""), "__file__", None) or "")
        elif name is not None:
            self.modules.add(name)
            if not (getattr(module or sys.modules.get(name), "__file__", None) or ".py").endswith(".py"):
                self.libraries.add(name)  # compiled

    def _function(self, function: FunctionType) -> None:
        code = function.__code__
        reading, is_installed = read(code), is_library_file(code.co_filename)
        self._write_tag(reading.digest)
        self._record_module(function.__globals__.get("__name__"))
        if is_installed and _is_importable(function):
            self.names.add(function.__name__)
            return self._write_tag(function.__module__, function.__qualname__)
        self.memoize(function)
        content: dict[str, object] = {"defaults": function.__defaults__, "keywords": function.__kwdefaults__}
        content |= {"attributes": vars(function), "closure": dict(zip(code.co_freevars, function.__closure__ or ()))}
        if not is_installed:
            self.names |= reading.names
            self.texts.update(reading.texts)
            content["globals"] = {x: function.__globals__[x] for x in reading.globals if x in function.__globals__}
            for statement in reading.imports:
                self._import(statement, function.__globals__)
        self.save(content)

    def _import(self, statement: Import, scope: dict) -> None:
        name = importlib.util.resolve_name("." * statement.level + statement.module, scope.get("__package__"))
        top = name.partition(".")[0]
        spec = None if top in sys.modules else importlib.util.find_spec(top)
        if is_library(top) if top in sys.modules else spec is None or is_library_file(spec.origin or ""):
            self.libraries.add(top)
            return
        if self.depth is None:
            __import__(name, fromlist=statement.members or ())
        for each in {top, name} & sys.modules.keys():
            self._record_module(each, sys.modules[each])
            self.imported.add(each)

    def _class(self, kind: type) -> None:
        self._write_tag(kind.__qualname__)
        self._record_module(kind.__module__)
        is_static = not kind.__flags__ & 512  # written in C
        if is_library(kind.__module__) and (is_static or _is_importable(kind)):
            return self._write_tag(module_in_key(kind))
        self.memoize(kind)
        members = {
            name: x
            for name, x in vars(kind).items()
            if name not in _IGNORED_MEMBERS
            and (not name.startswith("__") or (callable(x) and not isinstance(x, type)))
            and type(x).__name__ != "member_descriptor"
        }
        self._part("class", {"bases": kind.__bases__, **members})


def _is_setting(x: object) -> bool:
    if isinstance(x, FunctionType):
        return not is_library_file(x.__code__.co_filename)
    return type(x) in (*NUMBERS, str, np.ndarray, Tensor)


def _is_importable(obj: type | FunctionType) -> bool:
    found: object = sys.modules.get(obj.__module__)
    for name in obj.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is obj and is_library(obj.__module__)
