"""The worker's side of a simulation task: load the simulator and run it."""

import multiprocessing
import os
from functools import cache, partial
from typing import NamedTuple

import torch
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from .._utils.isolation import DEPTH
from ..outputs.layout import OutputLayout
from .external import TIME_LIMIT
from .failures import Piece, attempt
from .serialization import Opened, Packed, SerializedSimulator
from .simulator import Simulator
from .timeouts import can_use_alarm, run_in_thread, run_with_alarm

_IMPORTED_IN = os.getpid()
_UNSET_GLOBAL_ERRORS = NameError, AttributeError, TypeError, LookupError
"""The errors that a simulator raises when one of its globals is None or missing."""


class Outcome(NamedTuple):
    """A task's result, as pieces ``(rows, outputs, failure reason, layout)``, in NumPy arrays for simple pickling."""

    pieces: list[tuple[NDArray | slice, NDArray | None, str, OutputLayout | None]]
    differs: tuple[str, ...] = ()
    """The fingerprint paths at which the worker's simulator differed from the caller's."""

    @classmethod
    def failed(cls, reason: str) -> "Outcome":
        """The outcome of a task in which every row failed for ``reason``."""
        return cls([(slice(None), None, reason, None)])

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
    time_limit: float | None = None
    """Replaces ``timeout`` for an ``External`` simulator, which enforces this limit itself: seconds for each run."""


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
    if isinstance(task.serialized, SerializedSimulator) and can_use_alarm() and not task.serialized.calls_foreign_code:
        outcome = run_with_alarm(task.timeout, run)
    else:
        outcome = run_in_thread(task.timeout, run, os.getpid() != task.caller)
    if outcome is None:
        task.serialized.discard()
    return outcome or Outcome.late(task.timeout)


def _run(opened: Opened, task: Task) -> Outcome:
    def simulate(which: Opened) -> list[Piece]:
        params = {name: torch.tensor(x) for name, x in task.params.items()}
        return attempt(Simulator.of(which.simulator), params, torch.tensor(task.design))

    token, limit = DEPTH.set(task.depth), TIME_LIMIT.set(task.time_limit)
    try:
        with torch.no_grad():
            pieces = simulate(opened)
            if opened.fallback and all(isinstance(piece.error, _UNSET_GLOBAL_ERRORS) for piece in pieces):
                again = simulate(opened.fallback)
                if any(piece.values is not None for piece in again):
                    pieces, opened.simulator, opened.differs = again, opened.fallback.simulator, opened.fallback.differs
    finally:
        DEPTH.reset(token)
        TIME_LIMIT.reset(limit)
    if any(piece.values is not None for piece in pieces):
        opened.fallback = None
    arrays = (None if x.values is None else x.values.detach().cpu().numpy() for x in pieces)
    return Outcome([(x.rows.numpy(), y, x.reason, x.layout) for x, y in zip(pieces, arrays)], tuple(opened.differs))
