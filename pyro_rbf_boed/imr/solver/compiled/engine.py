"""Compile the solver and the stress laws, and spread a batch over threads."""

import hashlib
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from pathlib import Path
from typing import cast

import numba
import numpy as np
import torch
from numba import types
from numba.core import event
from numba.core.ccallback import CFunc
from numba.cpython.unsafe.tuple import tuple_setitem
from torch import Tensor

from ....rbf.fast import can_cache
from ....simulation.keys.hashing import PartHasher
from ...physics.laws import LAWS, StressLaw
from ...physics.ops import Real
from ..grids import Discretisation
from .fresh import fresh
from .lanes import WIDTH
from .stepper import solve_batch

_LARGEST_CHUNK = 512  # small enough for Ctrl-C to answer, large enough to keep the lanes full
_BUILT_IN = [law.stress for law in LAWS.values()]
_MOST_OBJECTS = 10**6
_COMPILING = threading.Lock()


class _CompileNotice(event.Listener):
    """Prints a notice the first time that Numba compiles, but not when Numba reads its cache."""

    announced = False

    def on_start(self, _: event.Event) -> None:
        if not self.announced:
            self.announced = True
            print("Compiling the bubble solver, once. This takes under a minute.", file=sys.stderr, flush=True)

    def on_end(self, _: event.Event) -> None:
        pass


def _version(*shared: str) -> int:
    """A hash of this package's sources and the ``shared`` modules, which invalidates Numba's disk cache.

    Numba watches only the file that defines a cached function, but it also keys on closure variables.
    """
    here = Path(__file__).parent
    paths = sorted(here.glob("*.py")) + [here.parents[1] / f"{name}.py" for name in shared]
    return int(hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8], 16)


@cache
def _solver() -> Callable[..., int]:
    version = _version("physics/constants", "physics/ops", "physics/equations", "solver/rodas", "solver/status")

    def solve(*args: types.Type) -> int:
        solve_batch(*args)
        return version

    vector, matrix = types.float64[::1], types.float64[:, ::1]
    grid = types.Tuple([vector, matrix, matrix])
    arguments = [types.Tuple([grid, grid, vector, vector]), types.intp, matrix, matrix, matrix]
    arguments += [types.float64[:, :, ::1], types.int64[:, ::1]]
    with event.install_listener("numba:compile", _CompileNotice()):
        return numba.njit([(types.Tuple(arguments),)], cache=can_cache(solve), nogil=True, error_model="numpy")(solve)


@lru_cache(maxsize=128)
def _compile_law(function: Callable[..., Real], count: int, _state: frozenset) -> CFunc:
    """Compile a stress function to a C function of one buffer, so that the solver needs no recompiling for it.

    ``count`` is its number of arguments. ``_state`` only keys the cache: it hashes what a user's function depends on.
    """
    # Only of our own laws are all the sources known, so only they are kept on disk.
    is_ours, blank = function in _BUILT_IN, (0.0,) * count
    stress = function if is_ours else cast(Callable[..., Real], fresh(function))
    version = _version("physics/laws", "physics/ops")

    def on_lanes(buffer: types.CPointer) -> None:
        _ = version
        for lane in range(WIDTH):
            arguments = blank
            for i in range(count):
                arguments = tuple_setitem(arguments, i, buffer[(i + 1) * WIDTH + lane])
            buffer[lane] = stress(*arguments)

    if is_ours:  # files and symbols of its own, since processes that write to one cache could mix two laws up
        on_lanes.__qualname__ += f"_{function.__name__}"
    is_kept = is_ours and can_cache(on_lanes)
    return numba.cfunc(types.void(types.CPointer(types.float64)), error_model="numpy", cache=is_kept)(on_lanes)


def integrate(
    law: StressLaw, grids: Discretisation, initial: Tensor, constants: Tensor, times: Tensor, num_outputs: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve from ``initial`` [B, N] with ``constants`` [B, K] to sorted ``times`` [B, T].

    Returns the state's first entries [B, T, num_outputs], and the status and step count [B].
    It uses as many threads as ``torch.get_num_threads()``.
    """
    with _COMPILING:
        solver = _solver()
        try:
            state = {} if law.stress in _BUILT_IN else PartHasher(_MOST_OBJECTS).run("law", law.stress).parts
            stress = _compile_law(law.stress, 2 + len(law.parameter_names), frozenset(state.items()))
        except numba.core.errors.NumbaError as error:
            raise ValueError(
                f"Numba cannot compile the stress law {law.name!r}. Write it in arithmetic and imr.exp, "
                "imr.log, imr.sqrt and imr.tanh, and mark any helper from a library with @imr.pointwise."
            ) from error
    inputs = [np.ascontiguousarray(x.detach().cpu().numpy()) for x in (initial, constants, times)]
    out = np.full((*times.shape, num_outputs), np.nan)
    end = np.zeros((len(initial), 2), np.int64)
    plain = (tuple(grids.gas), tuple(grids.medium), grids.atol, grids.rtol)

    def run(rows: slice) -> None:
        solver(plain, stress.address, *(array[rows] for array in (*inputs, out, end)))

    threads = min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)
    rounds = max(1, -(-len(initial) // (threads * _LARGEST_CHUNK)))
    chunk = max(WIDTH, -(-len(initial) // (threads * rounds)))
    chunks = [slice(start, start + chunk) for start in range(0, len(initial), chunk)]
    with ThreadPoolExecutor(threads) as pool:
        list((pool.map if len(chunks) > 1 else map)(run, chunks))
    states, ends = (torch.from_numpy(array).to(initial.device) for array in (out, end))
    return states, ends[:, 0], ends[:, 1]
