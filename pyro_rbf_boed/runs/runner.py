"""Send simulations to an executor, and never run one that the store already has."""

import json
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import torch
from numpy.typing import NDArray
from torch import Tensor

from ..errors import SimulationError
from ..tensors import Params, as_float64, check_count
from . import identity
from .failures import Failure, Piece, Simulator, assemble, attempt
from .store import Store


@runtime_checkable
class DaskClient(Protocol):
    """The part of ``distributed.Client`` that is used."""

    def get_executor(self, *, pure: bool) -> Executor:
        """Itself, as an executor."""


Workers: TypeAlias = Executor | DaskClient


class Job(NamedTuple):
    """Rows for one simulator, and the shape of one row's output if that is known yet."""

    simulator: Simulator
    params: Params
    design: Tensor
    shape: torch.Size | None = None
    apart: int = 0
    """How many of the last rows must not share a call with the others."""


def _work(simulator: Simulator, params: dict[str, NDArray], design: NDArray) -> list[tuple]:
    """What a worker runs. Arrays cross process boundaries more simply than tensors do."""
    with torch.no_grad():
        pieces = attempt(simulator, {name: torch.tensor(x) for name, x in params.items()}, torch.tensor(design))
    return [
        (rows.numpy(), None if values is None else values.detach().cpu().numpy(), reason)
        for rows, values, reason, _ in pieces
    ]


class _Progress:
    """One job's finished pieces, kept in step with the store."""

    def __init__(self, job: Job, store: Store | None) -> None:
        self.job, self.store = job, store
        self.pieces: list[Piece] = []
        self.missing = torch.arange(len(job.design))
        if store is not None:
            self.description = identity.describe(job.simulator)
            self.number = store.identify(self.description)
            self.keys = [
                json.dumps([{name: x[row].tolist() for name, x in sorted(job.params.items())}, design])
                for row, design in enumerate(job.design.tolist())
            ]
            saved = store.get(self.number, self.keys)
            self.pieces = [
                Piece(row, as_float64(values)[None])
                for row, values in zip(self.missing.split(1), saved)
                if values is not None
            ]
            self.missing = self.missing[[values is None for values in saved]]

    def arguments(self, rows: Tensor) -> tuple:
        simulator, params, design = self.job[:3]
        return (simulator, {name: x[rows].cpu().numpy() for name, x in params.items()}, design[rows].cpu().numpy())

    def receive(self, rows: Tensor, outcome: list[tuple]) -> None:
        for local, values, reason in outcome:
            self.pieces.append(Piece(rows[local], None if values is None else as_float64(values), reason))
            # A run that raised is not saved, since the cause may have passed by next time.
            if self.store is not None and values is not None:
                self.store.put(self.number, [self.keys[row] for row in rows[local].tolist()], values)

    def note_tallies(self) -> None:
        if self.store is not None and len(self.missing):
            grown = identity.tallies(self.description, identity.describe(self.job.simulator))
            if grown:
                self.store.ignore(self.number, grown)


class Runner:
    """Runs jobs in this process, on a ``concurrent.futures.Executor``, or on a Dask ``Client``.

    ``batch_size`` is the rows per call. It defaults to the simulator's ``batch_size`` attribute; failing
    that to 1 with an executor or a store, and to all the rows with neither.
    """

    def __init__(
        self,
        executor: Workers | None = None,
        store: str | os.PathLike | Store | None = None,
        batch_size: int | None = None,
    ) -> None:
        if isinstance(executor, DaskClient):
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}.")
        if batch_size is not None:
            check_count("batch_size", batch_size)
        self.executor = executor
        self.batch_size = batch_size
        self.store = store if store is None or isinstance(store, Store) else Store(store)

    def has(self, job: Job) -> bool:
        """Whether the store holds every row of ``job``."""
        return self.store is not None and bool(self.stored(job).all())

    def stored(self, job: Job) -> Tensor:
        """Which rows ``[N]`` of ``job`` the store holds."""
        return torch.ones(len(job.design), dtype=torch.bool).index_fill(0, _Progress(job, self.store).missing, False)

    def run(self, jobs: Sequence[Job]) -> list[tuple[Tensor, list[Failure]]]:
        """For each job, its outputs ``[N, ...]`` in the order asked, NaN where failed, and the failures."""
        progress = [_Progress(job, self.store) for job in jobs]
        tasks = [(job, rows) for job in progress for rows in self._batches(job)]
        try:
            if self.executor is None:
                for job, rows in tasks:
                    job.receive(rows, _work(*job.arguments(rows)))
            else:
                self._scatter(tasks)
        except KeyboardInterrupt as interrupt:
            if self.store is None:
                interrupt.add_note("Pass store=path to keep finished simulations across interruptions.")
            else:
                interrupt.add_note(f"Finished simulations are in {self.store.path}. Run again to go on.")
            raise
        finally:
            for job in progress:
                job.note_tallies()
        return [assemble(job.pieces, *job.job[1:4]) for job in progress]

    def _batches(self, job: _Progress) -> Iterator[Tensor]:
        size = self.batch_size or getattr(job.job.simulator, "batch_size", None)
        if len(job.missing):
            alone = self.executor is None and self.store is None
            last = job.missing >= len(job.job.design) - job.job.apart
            for rows in filter(len, (job.missing[~last], job.missing[last])):
                yield from rows.split(size or (len(rows) if alone else 1))

    def _scatter(self, tasks: list[tuple[_Progress, Tensor]]) -> None:
        assert self.executor is not None
        pending: dict[Future, tuple[_Progress, Tensor]] = {}
        try:
            for job, rows in tasks:
                pending[self.executor.submit(_work, *job.arguments(rows))] = job, rows
            for future in as_completed(list(pending)):
                (job, rows), error = pending[future], future.exception()
                if error is None:
                    job.receive(rows, future.result())
                elif type(error).__name__ == "KilledWorker":  # Dask has already tried other workers
                    job.receive(rows, [(slice(None), None, "killed every worker that ran it")])
                else:
                    raise SimulationError(
                        f"The executor could not run a simulation ({type(error).__name__}: {error}). A process "
                        "pool needs live workers and a simulator defined at the top of a module."
                    ) from error
                del pending[future]
        finally:
            for future, (job, rows) in pending.items():
                if not future.cancel() and future.done() and future.exception() is None:
                    job.receive(rows, future.result())
