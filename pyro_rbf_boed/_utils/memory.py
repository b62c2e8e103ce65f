"""Checks that raise ``MemoryError`` before an allocation that would exceed this process's memory limit."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import psutil

_UNCHECKED_BYTES = 2**26
_FLOATS_PER_DRAW, _FLOATS_PER_PARAMETER, _FLOATS_PER_OUTPUT = 64, 16, 8  # at an estimator's peak
_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_PLANNED: ContextVar[int] = ContextVar("planned", default=0)


def _memory_limits() -> Iterator[tuple[int, str]]:
    """Yield each memory limit in bytes, with a phrase for the error: physical memory, cgroups and rlimits."""
    yield psutil.virtual_memory().total, "this machine has"
    with suppress(OSError):  # only Linux has control groups
        for _, kinds, name in (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()):
            root, file = (_GROUPS / "memory", "memory.limit_in_bytes") if kinds else (_GROUPS, "memory.max")
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents) if not kinds or "memory" in kinds.split(",") else ():
                with suppress(OSError, ValueError):  # there is none, or it is "max"
                    yield int((root / folder / file).read_text()), "this container or job may use"
    if hasattr(process := psutil.Process(), "rlimit"):
        used = process.memory_info()
        for kind, spent in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield max(limit - spent, 0), "this process's limit leaves"


def check_memory(what: str, num_floats: float, remedy: str = "Ask for fewer.") -> None:
    """Raise ``MemoryError`` if ``num_floats`` float64 values cannot fit. The message names ``what`` and ``remedy``."""
    if (needed := 8.0 * num_floats) > _UNCHECKED_BYTES and needed > (least := min(_memory_limits()))[0]:
        raise MemoryError(
            f"{what} would need about {needed / 1e9:,.1f} GB, and {least[1]} {least[0] / 1e9:,.1f} GB. {remedy}"
        )


def check_draws(count: int, parameters: int = 1, outputs: int = 0, name: str = "draws") -> None:
    """Raise ``MemoryError`` if an estimator cannot hold ``count`` draws from a model at once.

    ``parameters`` and ``outputs`` are the numbers of scalars in one draw. ``name`` is the message's word for the draws.
    """
    floats = float(count) * (_FLOATS_PER_DRAW + _FLOATS_PER_PARAMETER * parameters + _FLOATS_PER_OUTPUT * outputs)
    if outputs > 1:
        check_memory(f"{count:,} {name} of {outputs:,} outputs", floats, "Ask for fewer, or return fewer outputs.")
    else:
        check_memory(f"{count:,} {name}", floats)


@contextmanager
def planning(count: int) -> Iterator[None]:
    """Declare that the block will hold ``count`` draws at once, and check that they can fit.

    The number of outputs is unknown until the first simulation, so ``check_outputs`` repeats the check then.
    """
    check_draws(count)
    token = _PLANNED.set(count)
    try:
        yield
    finally:
        _PLANNED.reset(token)


def check_outputs(count: int, outputs: int) -> None:
    """Raise ``MemoryError`` if predictions ``[count, outputs]``, or the draws declared by ``planning``, cannot fit."""
    check_draws(planned(), outputs=outputs)
    check_memory(f"{count:,} rows of {outputs:,} outputs", 2 * count * outputs)


def planned() -> int:
    """The number of draws declared by the enclosing ``planning`` block, or 0 outside one."""
    return _PLANNED.get()
