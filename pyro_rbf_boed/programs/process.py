"""Run a program with no shell, and end it together with all its children."""

import os
import select
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

STDOUT, STDERR = "command.stdout", "command.stderr"
"""The files in a run's folder that take the program's two streams. A pipe could fill, or be held open by a child."""
_SLICE = 0.1  # seconds for which a wait may keep a thread from noticing that it should stop
_RUNNING: dict[subprocess.Popen, object] = {}


def run_program(
    args: Sequence[str], folder: Path, env: Mapping[str, str], stdin: str | None, timeout: float | None, owner: object
) -> int | None:
    """Run ``args`` in ``folder``, with ``env`` added to the environment. Returns its status, or None if it timed out.

    However this call ends, by a timeout or an interrupt too, no process that the program started is left. The
    exception is a daemon, in a session of its own, whose parent has already exited.
    """
    with ExitStack() as stack:
        source = subprocess.DEVNULL if stdin is None else stack.enter_context(open(folder / stdin, "rb"))
        out, error = (stack.enter_context(open(folder / name, "wb")) for name in (STDOUT, STDERR))
        variables = {**os.environ, "PWD": str(folder), **env}
        process = subprocess.Popen(
            args, cwd=folder, env=variables, stdin=source, stdout=out, stderr=error, start_new_session=True
        )
    try:
        _RUNNING[process] = owner
        return process.wait() if _ends_within(process, timeout) else None
    finally:
        _kill(process)
        process.wait()
        _RUNNING.pop(process, None)


def stop_all(owner: object) -> None:
    """Kill the programs that any thread is running for ``owner``."""
    for process in [x for x, own in list(_RUNNING.items()) if own is owner]:
        _kill(process)


def _ends_within(process: subprocess.Popen, timeout: float | None) -> bool:
    deadline = time.monotonic() + (timeout or float("inf"))
    with ExitStack() as stack:
        handle = None
        with suppress(AttributeError, OSError):  # Linux can wake us at once, where Popen.wait polls ever more slowly
            stack.callback(os.close, handle := os.pidfd_open(process.pid))
            (watch := select.poll()).register(handle)
        while (left := deadline - time.monotonic()) > 0:
            if handle is not None:
                watch.poll(1000 * min(left, _SLICE))
            with suppress(subprocess.TimeoutExpired):
                process.wait(min(left, _SLICE) if handle is None else 0)
                return True
    return False


def _kill(process: subprocess.Popen) -> None:
    """Kill the program's process group; and while it still runs, any descendants that have left the group."""
    descendants: list[psutil.Process] = []
    if process.returncode is None:
        with suppress(psutil.Error):
            own = psutil.Process(process.pid)
            descendants = [own, *own.children(recursive=True)]
    with suppress(AttributeError, OSError):
        os.killpg(process.pid, signal.SIGKILL)
    for child in descendants:
        with suppress(psutil.Error):
            child.kill()
