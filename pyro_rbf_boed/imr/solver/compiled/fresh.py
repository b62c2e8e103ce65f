"""Copies of a user's stress function and its helpers, for Numba to compile anew.

Numba freezes a function's globals when it first compiles it, so the original would miss later changes to them.
"""

from types import CellType, FunctionType, ModuleType

import numba

from ....simulation.keys.code import is_library, is_library_file, read


def fresh(value: object, names: frozenset[str] = frozenset(), depth: int = 0) -> object:
    """Copy a user's function as a new jitted one, or a user's module with copies of its attributes ``names``.

    Any other value is returned as it is.
    """
    value = getattr(value, "py_func", value)
    if depth > 32:  # recursion, which Numba will refuse
        return value
    if isinstance(value, ModuleType) and not is_library(value.__name__):
        module = ModuleType(value.__name__)
        vars(module).update({x: fresh(vars(value)[x], names - {x}, depth + 1) for x in names & vars(value).keys()})
        return module
    if not isinstance(value, FunctionType) or (depth and is_library_file(value.__code__.co_filename)):
        return value
    reading, scope = read(value.__code__), dict(value.__globals__)
    scope |= {x: fresh(scope[x], reading.names, depth + 1) for x in reading.globals if x in scope}
    cells = tuple(CellType(fresh(x.cell_contents, reading.names, depth + 1)) for x in value.__closure__ or ())
    copy = FunctionType(value.__code__, scope, value.__name__, value.__defaults__, cells)
    return numba.njit(error_model="numpy", forceinline=True)(copy)
