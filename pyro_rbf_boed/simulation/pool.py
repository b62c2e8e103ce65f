"""The process pool behind ``workers=N``. Each worker is its own loky pool, so a hang or crash fails no other run."""

import os
import signal
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import loky

from .work import Outcome, Task, prepare, work

_IDLE_SECONDS = 300
_THREAD_LIMITS = "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"
_IDLE_WORKERS: dict[str, list[loky.ProcessPoolExecutor]] = {}
"""Idle workers kept for reuse, keyed by their parent's process id, directory, ``sys.path`` and environment."""
_IDLE_LOCK = threading.Lock()


def _leave_interrupts_to_the_caller() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _differs(task: Task) -> bool:
    return bool(prepare(task).differs)


class Pool:
    """A pool that runs one round of tasks on up to ``count`` processes, and leaves them idle for the next pool."""

    def __init__(self, count: int) -> None:
        self.env = {name: os.environ.get(name, str(max(loky.cpu_count() // count, 1))) for name in _THREAD_LIMITS}
        self.environment_key = repr((os.getpid(), os.getcwd(), sys.path, sorted((self.env | os.environ).items())))
        self.threads, self.closed = ThreadPoolExecutor(count), False
        self.busy: set[loky.ProcessPoolExecutor] = set()
        self.fresh: set[loky.ProcessPoolExecutor] = set()
        with _IDLE_LOCK:
            for outdated in _IDLE_WORKERS.keys() - {self.environment_key}:
                for worker in _IDLE_WORKERS.pop(outdated) if outdated.startswith(f"({os.getpid()},") else ():
                    worker.shutdown(kill_workers=True)

    def submit(self, task: Task) -> Future[Outcome]:
        """Schedule ``task`` on a worker, and return the future of its outcome."""
        return self.threads.submit(self._run, task)

    def close(self) -> None:
        """Kill the busy workers and cancel the pending tasks. Idle workers are kept for reuse."""
        with _IDLE_LOCK:
            self.closed, busy = True, list(self.busy)
        for worker in busy:
            worker.shutdown(kill_workers=True)
        self.threads.shutdown(cancel_futures=True)

    def _take(self, fresh: bool = False) -> loky.ProcessPoolExecutor:
        with _IDLE_LOCK:
            if self.closed:
                raise RuntimeError("The pool was closed.")
            if (idle := _IDLE_WORKERS.setdefault(self.environment_key, [])) and not fresh:
                worker = idle.pop()
            else:
                settings = {"timeout": _IDLE_SECONDS, "initializer": _leave_interrupts_to_the_caller, "env": self.env}
                self.fresh.add(worker := loky.ProcessPoolExecutor(1, **settings))
            self.busy.add(worker)
        return worker

    def _end(self, worker: loky.ProcessPoolExecutor) -> None:
        self.busy.discard(worker)
        worker.shutdown(kill_workers=True)

    def _ready(self, task: Task) -> loky.ProcessPoolExecutor:
        """Return a worker that has loaded the task's simulator.

        A reused worker is replaced by a new one if it has died, or if its copy differs, as when it has an older module.
        """
        worker = self._take()
        try:
            if not worker.submit(_differs, task).result() or worker in self.fresh:
                return worker
        except BrokenProcessPool:
            pass
        self._end(worker)
        (worker := self._take(fresh=True)).submit(_differs, task).result()
        return worker

    def _run(self, task: Task) -> Outcome:
        worker = self._ready(task)
        try:
            outcome = worker.submit(work, task._replace(timeout=None)).result(task.timeout)
        except TimeoutError:
            self._end(worker)
            return Outcome.late(task.timeout or 0)
        except BrokenProcessPool:
            self._end(worker)
            return Outcome.failed("killed its worker, by a crash or for want of memory")
        with _IDLE_LOCK:
            self.busy.discard(worker)
            _IDLE_WORKERS.setdefault(self.environment_key, []).append(worker)
        return outcome
