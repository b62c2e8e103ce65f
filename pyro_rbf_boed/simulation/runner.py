"""Batches of simulations, run locally or on workers, reusing any valid results in the store."""

import json
import math
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.isolation import DEPTH, isolated, user_stream
from .._utils.progress import bar
from .._utils.tensors import Params, as_float64
from ..errors import SimulationWarning
from ..outputs.layout import KnownOutputs
from .cache import CacheLookup, key_of
from .dispatch import Workers, dispatch
from .external import external
from .failures import Check, Piece, SimulatorFunction, assemble, counted, threads
from .log import Failure
from .serialization import SerializedSimulator
from .store import Store, StoredRun
from .work import Outcome, Task


class Job(NamedTuple):
    """A batch for one simulator: ``params`` [N, *event], ``design`` [N, D], and one row's output ``shape`` if known."""

    simulator: SimulatorFunction
    params: Params
    design: Tensor
    shape: torch.Size | None = None
    apart: int = 0
    """How many of the last rows are simulated in separate calls from the rest, as repeats that test determinism are."""
    check: Check = None
    known: KnownOutputs | None = None

    @property
    def inputs(self) -> list[str]:
        """The store's key for each row: its parameters and design as JSON."""
        return [
            json.dumps([{name: x[row].tolist() for name, x in sorted(self.params.items())}, design])
            for row, design in enumerate(self.design.tolist())
        ]


class _JobState:
    """The progress of one job: which rows are done, their results, and the cache lookup that saves them."""

    def __init__(self, job: Job, cache: CacheLookup | None, serialized: SerializedSimulator) -> None:
        self.job, self.cache, self.serialized = job, cache, serialized
        self.inputs = job.inputs if cache else []
        self.pieces: list[Piece] = []
        self.done = torch.zeros(len(job.design), dtype=torch.bool)
        self.differs: tuple[str, ...] = ()
        self.has_run = False

    @property
    def missing(self) -> Tensor:
        return (~self.done).nonzero()[:, 0]

    def stored(self, entries: Sequence[int]) -> dict[int, StoredRun]:
        """The outputs that the store's ``entries`` hold for the missing rows, by row index."""
        assert self.cache is not None
        found = self.cache.get(entries, [self.inputs[row] for row in self.missing])
        return {row: x for row, x in zip(self.missing.tolist(), found) if x is not None}

    def adopt(self, stored: dict[int, StoredRun]) -> None:
        for row, (values, layout) in stored.items():
            self.pieces.append(Piece(torch.tensor([row]), as_float64(values)[None], layout=layout))
        self.done[list(stored)] = True

    def keep(self, piece: Piece) -> None:
        # A run that raised is not saved, since the cause may have passed by next time.
        if self.cache is not None and piece.values is not None:
            inputs = [self.inputs[row] for row in piece.rows]
            self.cache.put(inputs, piece.values.numpy(), piece.layout, bool(self.differs))

    def receive(self, rows: Tensor, outcome: Outcome, keep: bool = True) -> None:
        is_first, self.has_run, self.done[rows] = not self.has_run, True, True
        self.differs = self.differs or outcome.differs
        for local, values, reason, layout in outcome.pieces:
            self.pieces.append(Piece(rows[local], None if values is None else as_float64(values), reason, None, layout))
            if keep:
                self.keep(self.pieces[-1])
        if self.cache is not None and is_first:  # in case the process is killed
            self.cache.note_changes(self.job.simulator)
        counted(self.pieces[-1], self.job.check)


class Runner:
    """A runner of simulation jobs: in this process, on a pool of ``workers`` processes, or on an ``executor``.

    ``batch_size`` is the rows per call. With a ``timeout``, which is seconds for each row, it defaults to 1.
    Otherwise it defaults to the simulator's ``batch_size`` attribute; failing that to all the rows if they run here
    and are not stored, and else to 1.
    """

    def __init__(
        self,
        executor: Workers | None = None,
        store: str | os.PathLike | Store | None = None,
        batch_size: int | None = None,
        workers: int | None = None,
        timeout: float | None = None,
    ) -> None:
        self.executor, self.batch_size, self.workers, self.timeout = executor, batch_size, workers, timeout
        self.store = store if store is None or isinstance(store, Store) else Store(store)
        self._caches: dict[frozenset, CacheLookup] = {}

    def __deepcopy__(self, _: dict) -> "Runner":
        """Copy the settings, sharing the executor and the store."""
        return Runner(self.executor, self.store, self.batch_size, self.workers, self.timeout)

    def __getstate__(self) -> dict[str, object]:
        """Pickle without the executor, which belongs to this process."""
        return vars(self) | {"executor": None, "_caches": {}}

    def _start(self, job: Job, round: str = "") -> _JobState:
        cache = None
        if self.store is not None:
            if own := external(job.simulator):
                own._check_storable()
            name = frozenset((key := key_of(job.simulator)).parts.items())
            if name not in self._caches:
                self._caches[name] = CacheLookup(self.store, job.simulator, key)
            cache = self._caches[name]
        return _JobState(job, cache, SerializedSimulator(job.simulator, round))

    def has(self, job: Job) -> bool:
        """Whether the store holds every row of ``job``."""
        return self.store is not None and bool(self.stored(job).all())

    def stored(self, job: Job) -> Tensor:
        """A mask ``[N]`` of the rows of ``job`` that are in the store, including those in unverified entries."""
        if (progress := self._start(job)).cache is not None:
            progress.adopt(progress.stored([*progress.cache.trusted, *progress.cache.unverified]))
        return progress.done

    def run(self, jobs: Sequence[Job]) -> list[tuple[Tensor, list[Failure]]]:
        """Run ``jobs``. Returns each one's outputs ``[N, ...]``, in row order and NaN if failed, and its failures."""
        with isolated(), user_stream():
            progress = list(map(partial(self._start, round=uuid.uuid4().hex), jobs))
            try:
                for job in progress:
                    self._look_up(job)
                self._simulate([(job, rows) for job in progress for rows in self._batches(job)])
            except KeyboardInterrupt as interrupt:
                for own in filter(None, (external(x.simulator) for x in jobs)):
                    own._stop()
                if self.store is None:
                    interrupt.add_note("Pass store=path to keep finished simulations across interruptions.")
                else:
                    interrupt.add_note(f"Finished simulations are in {self.store.path}. Run again to go on.")
                raise
            finally:
                for job in progress:
                    if job.cache is not None and job.has_run:
                        job.cache.note_changes(job.job.simulator)
        if paths := [path for job in progress for path in job.differs]:
            warn(
                f"The workers ran their own copy of the simulator, which differs from this process's in {paths[0]}. "
                "If that is not meant, restart them, or pass such settings in the simulator's arguments.",
                SimulationWarning,
            )
        return [assemble(job.pieces, *job.job[1:4], job.job.known) for job in progress]

    def _look_up(self, job: _JobState) -> None:
        """Take the job's rows from the store where possible, validating each unverified entry by one rerun.

        The rerun is of a row that the job needs anyway, so validation never exceeds the simulation budget.
        """
        if job.cache is None:
            return
        job.adopt(job.stored(job.cache.trusted))
        for entry in list(job.cache.unverified):
            if stored := job.stored([entry]):
                row = max(stored, key=lambda row: np.nan_to_num(np.abs(stored[row].values).sum(), nan=-math.inf))
                task = self._task(job, rows := torch.tensor([row]))
                dispatch([(task, partial(job.receive, rows, keep=False))], self.executor, self.workers)
                (before, layout), piece = stored.pop(row), job.pieces[-1]
                again = (
                    layout.arrange(piece.values, piece.layout) if layout and piece.values is not None else piece.values
                )
                rerun = None if again is None else again[0].numpy()
                if job.cache.settle(entry, before, rerun, (x.values for x in stored.values())):
                    job.adopt(stored)
                else:
                    job.keep(piece)

    def _batches(self, job: _JobState) -> Iterator[Tensor]:
        size = self.batch_size or (1 if self.timeout else getattr(job.job.simulator, "batch_size", None))
        alone, missing = self.executor is None and self.workers is None and self.store is None, job.missing
        last = missing >= len(job.job.design) - job.job.apart
        for rows in filter(len, (missing[~last], missing[last])):
            yield from rows.split(size or (len(rows) if alone else 1))

    def _simulate(self, batches: list[tuple[_JobState, Tensor]]) -> None:
        with bar("Simulations", sum(len(rows) for _, rows in batches)) as advance:

            def receive(job: _JobState, rows: Tensor, outcome: Outcome) -> None:
                job.receive(rows, outcome)
                advance(len(rows))

            tasks = [(self._task(job, rows), partial(receive, job, rows)) for job, rows in batches]
            count = max((getattr(external(job.job.simulator), "concurrency", 1) for job, _ in batches), default=1)
            is_threaded = count > 1 and self.executor is None and self.workers is None
            is_threaded &= all(external(job.job.simulator) for job, _ in batches)
            with threads(count) if is_threaded else nullcontext(self.executor) as executor:
                dispatch(tasks, executor, self.workers)

    def _task(self, job: _JobState, rows: Tensor) -> Task:
        params = {name: x[rows].detach().cpu().numpy() for name, x in job.job.params.items()}
        design, timeout = job.job.design[rows].detach().cpu().numpy(), self.timeout and self.timeout * len(rows)
        task = Task(job.serialized, params, design, timeout, os.getpid(), DEPTH.get() + 1)
        return task._replace(timeout=None, time_limit=self.timeout) if external(job.job.simulator) else task
