"""Refuse work that cannot fit in the memory that this process may use."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import psutil

_TRIFLE = 2**26  # bytes
_FOR_A_DRAW, _FOR_A_PARAMETER, _FOR_AN_OUTPUT = 64, 16, 8  # floats that an estimator holds at its peak
_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_PLANNED: ContextVar[int] = ContextVar("planned", default=0)


def _allowances() -> Iterator[tuple[int, str]]:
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
    """Refuse work whose float64 arrays could not fit."""
    if (needed := 8.0 * num_floats) > _TRIFLE and needed > (least := min(_allowances()))[0]:
        raise MemoryError(
            f"{what} would need about {needed / 1e9:,.1f} GB, and {least[1]} {least[0] / 1e9:,.1f} GB. {remedy}"
        )


def check_draws(count: int, parameters: int = 1, outputs: int = 0, name: str = "draws") -> None:
    """Refuse to hold ``count`` runs of a model at once."""
    floats = float(count) * (_FOR_A_DRAW + _FOR_A_PARAMETER * parameters + _FOR_AN_OUTPUT * outputs)
    if outputs > 1:
        check_memory(f"{count:,} {name} of {outputs:,} outputs", floats, "Ask for fewer, or return fewer outputs.")
    else:
        check_memory(f"{count:,} {name}", floats)


@contextmanager
def planning(count: int) -> Iterator[None]:
    """The block will hold ``count`` runs at once. So the first simulation, which counts the outputs, may end it."""
    check_draws(count)
    token = _PLANNED.set(count)
    try:
        yield
    finally:
        _PLANNED.reset(token)


def check_outputs(count: int, outputs: int) -> None:
    """Refuse to predict ``count`` rows of so many ``outputs``, or to go on to what is planned."""
    check_draws(planned(), outputs=outputs)
    check_memory(f"{count:,} rows of {outputs:,} outputs", 2 * count * outputs)


def planned() -> int:
    """The runs that the caller means to hold, or 0."""
    return _PLANNED.get()
