"""Time limits on a run in a process that cannot be killed."""

import ctypes
import faulthandler
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeVar

_GRACE = 10.0  # seconds
_AGAIN = 0.1  # seconds between alarms, in case the simulator catches one
_Result = TypeVar("_Result")


class _Late(BaseException):
    """Raised inside a run that has timed out. A ``BaseException``, so no ``except Exception`` can swallow it."""


def can_use_alarm() -> bool:
    """Whether this thread can be interrupted by a timer's signal: the main one can, except on Windows."""
    return hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()


def run_with_alarm(seconds: float, run: Callable[[], _Result]) -> _Result | None:
    """Call ``run`` in this thread, to which its connections may be tied; return None if it takes over ``seconds``.

    Compiled code is interrupted only once it returns to Python, or waits for the system.
    """
    running, start = True, time.monotonic()

    def interrupt(*_: object) -> None:
        if running:
            raise _Late

    handler = signal.signal(signal.SIGALRM, interrupt)
    left, interval = signal.setitimer(signal.ITIMER_REAL, seconds, _AGAIN)
    try:
        try:
            result = run()
        finally:
            running = False
    except _Late:
        return None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
        if left:  # the user's own timer goes on
            signal.setitimer(signal.ITIMER_REAL, max(left - (time.monotonic() - start), 1e-6), interval)
    return result if time.monotonic() - start <= seconds else None  # it may have caught the alarm and gone on


def run_in_thread(seconds: float, run: Callable[[], _Result], may_exit: bool) -> _Result | None:
    """Call ``run`` in a thread, and return None if it takes over ``seconds``.

    A late thread is abandoned, and sent ``SystemExit``. With ``may_exit``, a watchdog ends the whole process if the
    interpreter is still blocked after a grace period.
    """
    future: Future[_Result] = Future()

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
