"""The worker's side of a simulation task: load the simulator, run it, and enforce the timeout."""

import ctypes
import faulthandler
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import torch
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from .._utils.isolation import DEPTH
from .failures import Piece, attempt
from .serialization import Opened, Packed, SerializedSimulator
from .simulator import Simulator

_IMPORTED_IN = os.getpid()
_UNSET_GLOBAL_ERRORS = (
    NameError,
    AttributeError,
    TypeError,
    LookupError,
)  # what a global that is None or missing leads to
_GRACE = 10.0  # seconds


class Outcome(NamedTuple):
    """A task's result, as pieces ``(rows, outputs, failure reason)``. Arrays pickle more simply than tensors do."""

    pieces: list[tuple[NDArray | slice, NDArray | None, str]]
    differs: tuple[str, ...] = ()
    """The fingerprint paths at which the worker's simulator differed from the caller's."""

    @classmethod
    def failed(cls, reason: str) -> "Outcome":
        """The outcome of a task in which every row failed for ``reason``."""
        return cls([(slice(None), None, reason)])

    @classmethod
    def late(cls, seconds: float) -> "Outcome":
        """The outcome of a task that timed out after ``seconds``."""
        return cls.failed(f"timed out after {seconds:g} s")


class Task(NamedTuple):
    """One call of a simulator, on ``params`` [N, *event] and ``design`` [N, D], with a ``timeout`` in seconds."""

    serialized: SerializedSimulator | Packed
    params: dict[str, NDArray]
    design: NDArray
    timeout: float | None
    caller: int
    """The id of the process that submitted the task."""
    depth: int
    """The value of ``DEPTH`` under which the simulator runs."""


@cache
def _limit_threads_after_fork(_process: int) -> None:
    """Use one thread in a forked child, which lacks its parent's OpenMP threads and would wait for them for ever."""
    if os.getpid() != _IMPORTED_IN or multiprocessing.get_start_method(allow_none=True) == "fork":
        torch.set_num_threads(1)
        threadpool_limits(1, "openmp")


def prepare(task: Task) -> Opened:
    """Load the task's simulator. This is separate from ``work`` so that loading does not count towards the timeout."""
    if os.getpid() != task.caller:
        _limit_threads_after_fork(os.getpid())
    return task.serialized.open()


def work(task: Task) -> Outcome:
    """Run ``task`` in the current process, within its timeout if it has one."""
    run = partial(_run, prepare(task), task)
    if task.timeout is None:
        return run()
    if (outcome := _run_with_timeout(task.timeout, run, os.getpid() != task.caller)) is None:
        task.serialized.discard()
    return outcome or Outcome.late(task.timeout)


def _run(opened: Opened, task: Task) -> Outcome:
    def simulate(which: Opened) -> list[Piece]:
        params = {name: torch.tensor(x) for name, x in task.params.items()}
        return attempt(Simulator.of(which.simulator), params, torch.tensor(task.design))

    token = DEPTH.set(task.depth)
    try:
        with torch.no_grad():
            pieces = simulate(opened)
            if opened.fallback and all(isinstance(piece.error, _UNSET_GLOBAL_ERRORS) for piece in pieces):
                again = simulate(opened.fallback)
                if any(piece.values is not None for piece in again):
                    pieces, opened.simulator, opened.differs = again, opened.fallback.simulator, opened.fallback.differs
    finally:
        DEPTH.reset(token)
    if any(piece.values is not None for piece in pieces):
        opened.fallback = None
    plain = [(x.rows.numpy(), None if x.values is None else x.values.detach().cpu().numpy(), x.reason) for x in pieces]
    return Outcome(plain, tuple(opened.differs))  # type: ignore[arg-type]


def _run_with_timeout(seconds: float, run: Callable[[], Outcome], may_exit: bool) -> Outcome | None:
    """Call ``run`` in a thread, and return None if it takes over ``seconds``. For workers that cannot be killed.

    A late thread is abandoned, and sent ``SystemExit``. With ``may_exit``, a watchdog ends the whole process if the
    interpreter is still blocked after a grace period.
    """
    future: Future[Outcome] = Future()

    def target() -> None:
        try:
            future.set_result(run())
        except BaseException as error:
            future.set_exception(error)

    # Compiled code that keeps the interpreter's lock lets no Python thread wake. This watchdog is no Python thread.
    if guarded := may_exit and threading.current_thread() is threading.main_thread():
        with suppress(AttributeError, OSError, ValueError):  # it needs a standard error to write to
            faulthandler.dump_traceback_later(seconds + _GRACE, exit=True, file=sys.__stderr__ or 2)
    try:
        (thread := threading.Thread(target=target, daemon=True)).start()
        thread.join(seconds)
    finally:
        if guarded:
            faulthandler.cancel_dump_traceback_later()
    if future.done():
        return future.result()
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
    return None
