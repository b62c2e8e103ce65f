"""Failure isolation: call a simulator so that a row that fails becomes NaN, is reported, and spoils no other."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import NamedTuple, Protocol, TypeAlias

import torch
from torch import Tensor

from .._compat import is_out_of_memory
from .._utils.progress import tracked
from .._utils.tensors import Labelled, Params, all_finite, finite_rows, take
from ..errors import BOEDWarning, SimulationError
from ..outputs.layout import KnownOutputs, OutputLayout
from ..outputs.reading import Outputs
from .log import Failure, record_failures

Predictor: TypeAlias = Callable[[Params, Tensor], Tensor]
"""``(params, design) -> outputs``: from a dict of ``[N, *event]`` and ``[N, D]`` to a float64 tensor ``[N, T]``."""
SimulatorFunction: TypeAlias = Callable[[Params, Tensor], Labelled]
"""A function with the arguments of a ``Predictor``, whose outputs may be in any form that ``read_batch`` takes."""
Check: TypeAlias = Callable[[int], None] | None
"""A callback that gets the number of outputs per row as soon as it is known, and may raise to stop the work."""

MAX_FAILED_SHARE = 0.1
"""The largest fraction of prior draws that may fail. Past it, an EIG would be about a different prior."""

_ONE_RUN = "A function of one run needs vectorized=False"
_SPLIT, _FEW, _MANY = 16, 13, 100_000


_CAUSES: ContextVar[list[str] | None] = ContextVar("causes", default=None)


class Batched(Protocol):
    """The interface of a ``Simulator`` that ``attempt`` uses: a batched call, and limits on how it is made."""

    @property
    def batch_size(self) -> int | None:
        """The number of rows for each call, or None for any."""

    @property
    def concurrency(self) -> int:
        """How many calls of one row each to make at once."""

    def outputs(self, params: Params, design: Tensor) -> Outputs:
        """The readings ``[N, ...]`` for ``params`` [N, *event] and ``design`` [N, D]."""


class TooManyFailuresError(SimulationError):
    """More than ``MAX_FAILED_SHARE`` of the prior failed to simulate."""

    explanation = ""
    """An example of the failures, which ``run_context`` supplies."""

    def __str__(self) -> str:
        return f"{self.explanation} {super().__str__()}".strip()


def explain_nan(cause: str) -> bool:
    """Give the ``cause`` of the NaNs that a simulator is about to return, for the report of those failures.

    Returns False outside a call by ``attempt``. There will then be no such report, and the solver must warn itself.
    """
    if (causes := _CAUSES.get()) is not None:
        causes.append(cause)
    return causes is not None


class Piece(NamedTuple):
    """The result for some ``rows`` of a batch: outputs ``[len(rows), ...]``, or None and the ``reason`` for failure."""

    rows: Tensor
    values: Tensor | None
    reason: str = ""
    error: Exception | None = None
    layout: OutputLayout | None = None


def _call(simulator: Batched, params: Params, design: Tensor, rows: Tensor) -> Piece:
    causes: list[str] = []
    token = _CAUSES.set(causes)
    try:
        values, layout = simulator.outputs(
            {name: _copied(x, rows) for name, x in params.items()}, _copied(design, rows)
        )
    except (SimulationError, BOEDWarning):  # a warning of ours that the user has made an error is about no one run
        raise
    except Exception as error:
        if is_out_of_memory(error):
            where = f"{len(rows):,} rows at once" if len(rows) > 1 else f"{take(params, rows)} and {design[rows]}"
            raise MemoryError(
                f"The simulator would need more memory than there is, for {where} ({type(error).__name__}: {error})."
            ) from error
        hint = f". {_ONE_RUN}" if isinstance(error, TypeError) and simulator.batch_size != 1 else ""
        return Piece(rows, None, f"raised {type(error).__name__}: {error}{hint}", error)
    finally:
        _CAUSES.reset(token)
    if values.shape[:1] != rows.shape or not values.numel():
        remedy = "It looks transposed" if len(rows) > 1 and len(rows) in values.shape[1:] else _ONE_RUN
        return Piece(rows, None, f"returned shape {list(values.shape)} for {len(rows)} rows, not [N, T]. {remedy}")
    return Piece(rows, values, f"returned NaN ({'; '.join(dict.fromkeys(causes))})" if causes else "", None, layout)


def _copied(x: Tensor, rows: Tensor) -> Tensor:
    """A copy of some ``rows`` of ``x``, given in rising order, which the simulator is free to change."""
    if len(rows) == len(x):
        return x.clone(memory_format=torch.contiguous_format)
    return x.index_select(0, rows.to(x.device))


def _each(simulator: Batched, params: Params, design: Tensor, rows: Tensor, check: Check) -> Iterator[Piece]:
    each = rows.split(1) if len(rows) else ()
    if simulator.concurrency == 1 or len(each) < 2:
        yield from (counted(_call(simulator, params, design, row), check) for row in tracked("Simulations", each))
        return
    with threads(simulator.concurrency) as pool:
        futures = [pool.submit(copy_context().run, _call, simulator, params, design, row) for row in each]
        yield from (counted(future.result(), check) for future in tracked("Simulations", futures))


@contextmanager
def threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """A pool of ``count`` threads, which an interrupt leaves at once, without running what is still queued."""
    pool = ThreadPoolExecutor(count)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def counted(piece: Piece, check: Check) -> Piece:
    """Call ``check`` with the number of outputs per row of ``piece``, if it has any, and return ``piece``."""
    if check is not None and piece.values is not None:
        check(piece.values[0].numel())
    return piece


def attempt(
    simulator: Batched, params: Params, design: Tensor, rows: Tensor | None = None, check: Check = None
) -> list[Piece]:
    """Simulate ``rows`` (by default all) in one call; if that fails, split them until the failing rows are isolated.

    ``params`` are ``[N, *event]`` and ``design`` is ``[N, D]``. The pieces that are returned partition the rows. If
    every row of a trial subset fails too, the simulator is taken to be broken, and all the rows fail without being run.
    """
    whole = rows is None or len(rows) > len(design) / 2
    rows = torch.arange(len(design)) if rows is None else rows
    if simulator.batch_size == 1:
        pieces = list(_each(simulator, params, design, rows[: _SPLIT**2], check))
        if all(piece.values is None for piece in pieces):  # a bug, not a bad row
            return [pieces[0]._replace(rows=rows)] if len(rows) > len(pieces) else pieces
        return [*pieces, *_each(simulator, params, design, rows[_SPLIT**2 :], None)]
    if check is not None and len(rows) > _MANY:  # a few go first, to count the outputs
        first = attempt(simulator, params, design, rows[:_FEW], check)
        return first + attempt(simulator, params, design, rows[_FEW:])
    piece = counted(_call(simulator, params, design, rows), check)
    if piece.values is not None or len(rows) == 1:
        return [piece]
    if len(rows) <= _SPLIT**2:
        return [_call(simulator, params, design, row) for row in rows.split(1)]
    groups = rows.chunk(_SPLIT)
    if whole and all(_call(simulator, params, design, group[:1]).values is None for group in groups):
        return [piece]  # a bug, not a bad row
    return [piece for group in groups for piece in attempt(simulator, params, design, group)]


def check_broadcasting(pieces: Sequence[Piece]) -> None:
    """Raise ``SimulationError`` if calls of N rows return N outputs per row, for several N: a broadcasting error."""
    shapes = sorted({piece.values.shape for piece in pieces if piece.values is not None})
    if len({shape[1:] for shape in shapes}) > 1 and shapes[-1][0] > 1 and all(x[0] in x[1:] for x in shapes):
        raise SimulationError(
            f"The simulator returned shape {list(shapes[-1])} for {shapes[-1][0]} rows, and {list(shapes[0])} for "
            f"{shapes[0][0]}: its [N, N] output is a broadcasting slip. Parameters are [N] and designs [N, D], so "
            "write params[name][:, None] * design."
        )


def _matched(pieces: Sequence[Piece], known: KnownOutputs) -> Sequence[Piece]:
    """Put the named outputs of ``pieces`` in one order: that of ``known``, or else of the most common set of names.

    A piece with other names loses its values, and so counts as failed.
    """
    votes: Counter[frozenset] = Counter()
    examples: dict[frozenset, OutputLayout] = {}
    for piece in pieces:
        if piece.layout is not None and piece.values is not None:
            examples.setdefault(key := frozenset(piece.layout.outputs), piece.layout)
            votes[key] += len(piece.rows) * bool(piece.values.isfinite().any())
    if not +votes:
        return pieces
    layout, found = known.adopt(examples[votes.most_common(1)[0][0]]), []
    for piece in pieces:
        values = None if piece.values is None else layout.arrange(piece.values, piece.layout)
        if values is None and piece.values is not None and piece.values.isfinite().any():
            piece = piece._replace(reason=f"returned {piece.layout} where others gave {layout}")
        found.append(piece._replace(values=values))
    return found


def _has_finite(values: Tensor) -> bool:
    return bool(values.numel() and math.isfinite(values[(0,) * values.dim()].item())) or bool(values.isfinite().any())


def assemble(
    pieces: Sequence[Piece],
    params: Params,
    design: Tensor,
    shape: torch.Size | None = None,
    known: KnownOutputs | None = None,
) -> tuple[Tensor, list[Failure]]:
    """Join ``pieces`` into outputs ``[N, *shape]`` with NaN in the failed rows, and record and return the failures.

    Rows of any other shape count as failed. ``shape`` defaults to the most common one; if it is not given and no call
    returned outputs, ``SimulationError`` is raised. Named outputs are put in the order of those ``known``.
    """
    pieces = sorted(pieces, key=lambda piece: int(piece.rows[0]))
    check_broadcasting(pieces)
    pieces = _matched(pieces, known := known or KnownOutputs())
    shapes: Counter[torch.Size] = Counter()
    for piece in pieces:
        if piece.values is not None:  # a run may give up with a bare NaN, which says nothing of the shape
            shapes[piece.values.shape[1:]] += len(piece.rows) * _has_finite(piece.values)

    def failure(row: int, reason: str) -> Failure:
        return Failure({name: value[row].tolist() for name, value in params.items()}, design[row].tolist(), reason)

    if shape is None and not shapes:
        message = f"No simulation succeeded. For example, {failure(0, pieces[0].reason)}"
        raise SimulationError(message) from pieces[0].error
    shape = shapes.most_common(1)[0][0] if shape is None else shape
    known.shapes.add(tuple(shape))

    failures, parts = [], []
    for piece in pieces:
        rows, values, reason = piece.rows, piece.values, piece.reason
        if values is not None and values.shape[1:] != shape:
            if values.isfinite().any():
                reason = f"returned {piece.layout or f'shape {list(values.shape[1:])}'} where others gave {list(shape)}"
            values = None
        if values is None:
            values = design.new_full((len(rows), *shape), torch.nan, dtype=torch.float64)
        if not all_finite(values) and (bad := ~finite_rows(values)).any():
            failures += [failure(row, reason or "returned NaN or infinity") for row in rows[bad.cpu()].tolist()]
            values = values.masked_fill(bad.view(-1, *[1] * len(shape)), torch.nan)
        parts.append(values)
    record_failures(failures, len(design))
    if len(parts) == 1:
        return parts[0], failures
    return torch.cat(parts)[torch.cat([piece.rows for piece in pieces]).argsort()], failures


def check_failed_share(failed: int, total: int, detail: str = "") -> None:
    """Raise ``TooManyFailuresError`` if more than ``MAX_FAILED_SHARE`` of the ``total`` draws ``failed``."""
    if failed > MAX_FAILED_SHARE * total:
        raise TooManyFailuresError(
            f"{failed / total:.1%} of the prior failed to simulate ({failed} of {total} draws), and past "
            f"{MAX_FAILED_SHARE:.0%} the answer would be about a different prior. Narrow the prior or mend "
            f"the simulator. {detail}".strip()
        )
