"""Bytecode inspection: a digest of a function's code, what it refers to, and whether it is installed or the user's."""

import dis
import hashlib
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from types import CodeType
from typing import NamedTuple

PACKAGE = __name__.partition(".")[0]
_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
    f"{Path(__file__).parents[2]}/",
    "<frozen",
)


def is_library_file(file: str) -> bool:
    """Whether ``file`` belongs to Python, an installed library or this package, and so is not the user's to edit."""
    return file.startswith(_LIBRARY_FOLDERS)


def is_library(module: str | None) -> bool:
    """Whether the named ``module`` is a library's. Without a file, a built-in module is and a notebook is not."""
    top = (module or "").partition(".")[0]
    found = getattr(sys.modules.get(top), "__dict__", {})
    file = found.get("__file__") or next(iter(found.get("__path__", ())), None)
    return top in sys.stdlib_module_names if file is None else top != "__main__" and is_library_file(file)


class Import(NamedTuple):
    """An import statement inside a function."""

    level: int
    members: tuple[str, ...] | None
    module: str


class Reading(NamedTuple):
    """A summary of a code object and all those nested in it."""

    digest: str
    """A hash of the code without its file name and line numbers, which change when a notebook cell is run again."""
    globals: tuple[str, ...]
    names: frozenset[str]
    """The names of the globals and attributes that the code uses."""
    texts: tuple[str, ...]
    """The code's string constants."""
    imports: tuple[Import, ...]


def nested(code: CodeType) -> Iterator[CodeType]:
    """Yield ``code`` and, recursively, the code objects defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


@lru_cache(4096)
def read(code: CodeType) -> Reading:
    """Summarise ``code``: a digest of its bytecode, and the globals, names, strings and imports that it uses."""
    digest, loaded, texts, imports = hashlib.sha256(), set(), [], []
    for part in nested(code):
        constants = [x for x in part.co_consts if not isinstance(x, CodeType)]
        stable = [sorted(map(repr, x)) if isinstance(x, frozenset) else x for x in constants]
        arguments = part.co_varnames, part.co_argcount, part.co_kwonlyargcount, part.co_flags & ~inspect.CO_NESTED
        digest.update(repr((part.co_code, part.co_exceptiontable, part.co_names, arguments, stable)).encode())
        texts += [x for x in constants if isinstance(x, str)]
        steps = [step for step in dis.get_instructions(part) if step.opname != "EXTENDED_ARG"]
        loaded |= {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        imports += [
            Import(*(x.argval for x in steps[i - 2 : i + 1])) for i, x in enumerate(steps) if x.opname == "IMPORT_NAME"
        ]
    names = frozenset(name for part in nested(code) for name in part.co_names)
    return Reading(digest.hexdigest(), tuple(sorted(loaded)), names, tuple(texts), tuple(imports))
