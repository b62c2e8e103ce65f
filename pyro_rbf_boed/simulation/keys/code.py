"""What a function's code says, and whose it is."""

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
    """Whether it is installed, as opposed to the user's to edit."""
    return file.startswith(_LIBRARY_FOLDERS)


def is_library(module: str | None) -> bool:
    """The same, for a module by name. A notebook has no file, and neither has a module that is built in."""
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
    """Of a code object and all those nested in it."""

    digest: str
    """Leaves out the file and the line numbers, which change when a cell is run again."""
    globals: tuple[str, ...]
    names: frozenset[str]
    """Of globals and attributes."""
    texts: tuple[str, ...]
    imports: tuple[Import, ...]


def nested(code: CodeType) -> Iterator[CodeType]:
    """``code``, and that of the functions defined in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


@lru_cache(4096)
def read(code: CodeType) -> Reading:
    """What it does, and what it refers to."""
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
