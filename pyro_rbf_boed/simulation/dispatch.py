"""Dispatch of simulation tasks: in this process, on the package's process pool, or on the user's executor."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import contextmanager
from queue import Empty, SimpleQueue
from typing import Protocol, TypeAlias, runtime_checkable

from .._compat import is_cancellation, is_killed_dask_worker
from ..errors import SimulationError
from .serialization import SerializedSimulator
from .work import Outcome, Task, work

_POLL = 0.5  # seconds


@runtime_checkable
class DaskClient(Protocol):
    """A Dask ``distributed.Client``, which can be passed as an ``executor`` to run simulations on a cluster.

    This is a protocol, with no attributes: any object with a ``get_executor`` method fits it, so Dask need not be
    installed. The caller starts and closes the client.
    """

    def get_executor(self, *, pure: bool) -> Executor:
        """Return a ``concurrent.futures.Executor`` that submits to the client's workers.

        It is called with ``pure=False``, so that Dask does not merge calls that have equal arguments.
        """


Workers: TypeAlias = Executor | DaskClient
Receiver: TypeAlias = Callable[[Outcome], None]


def dispatch(tasks: Sequence[tuple[Task, Receiver]], executor: Workers | None, workers: int | None) -> None:
    """Run each task, and pass its outcome to the callback paired with it as soon as it finishes.

    Tasks run on ``executor``, or else on a pool of ``workers`` processes. With neither, they run in this process,
    unless all have a timeout and can be pickled: then one worker process runs them, so that it can be killed.
    """
    if executor is None and workers is None and not all(task.timeout and _is_serializable(task) for task, _ in tasks):
        for task, receive in tasks:
            receive(work(task))
    elif tasks:  # only a process of our own can be stopped for sure
        with _submitter(executor, workers or 1) as submit:
            _gather(tasks, submit, executor)


def _is_serializable(task: Task) -> bool:
    """Whether the task's simulator can be serialised for another process."""
    return not isinstance(task.serialized, SerializedSimulator) or task.serialized.is_portable


@contextmanager
def _submitter(executor: Workers | None, workers: int) -> Iterator[Callable[[Task], Future[Outcome]]]:
    if executor is not None:
        plain = executor.get_executor(pure=False) if isinstance(executor, DaskClient) else executor
        yield lambda task: plain.submit(work, task)
        return
    from .pool import Pool  # loky takes a while to import

    pool = Pool(workers)
    try:
        yield lambda task: pool.submit(task._replace(serialized=getattr(task.serialized, "packed", task.serialized)))
    finally:
        pool.close()


def _gather(
    tasks: Sequence[tuple[Task, Receiver]], submit: Callable[[Task], Future[Outcome]], executor: Workers | None
) -> None:
    pending: dict[Future[Outcome], Receiver] = {}
    done: SimpleQueue[Future[Outcome]] = SimpleQueue()  # as_completed never wakes for a future that is cancelled
    try:
        for task, receive in tasks:
            try:
                pending[future := submit(task)] = receive
            except Exception as error:
                raise _explained(error) from error
            future.add_done_callback(done.put)
        while pending:
            try:
                future = done.get(timeout=_POLL)
            except Empty:
                if getattr(executor, "status", None) in ("closing", "closed"):
                    raise SimulationError("The Dask client was closed while simulations were running.") from None
                continue
            pending.pop(future)(_outcome(future))
    finally:
        for future, receive in pending.items():
            if not future.cancel() and future.done() and future.exception() is None:
                receive(future.result())


def _outcome(future: Future[Outcome]) -> Outcome:
    error = CancelledError() if future.cancelled() else future.exception()
    if error is None:
        return future.result()
    if is_killed_dask_worker(error):  # Dask has already tried other workers
        return Outcome.failed("killed every worker that ran it")
    raise _explained(error) from error


def _explained(error: BaseException) -> BaseException:
    """Translate an executor's ``error`` into the exception to raise for the user."""
    if isinstance(error, MemoryError | SimulationError | KeyboardInterrupt):
        return type(error)(*error.args)
    if is_cancellation(error):
        return SimulationError("A simulation was cancelled. The executor may have been shut down or restarted.")
    advice = " A worker died. With workers=N, that fails only its own run." if isinstance(error, BrokenExecutor) else ""
    return SimulationError(f"The executor could not run a simulation ({type(error).__name__}: {error}).{advice}")
