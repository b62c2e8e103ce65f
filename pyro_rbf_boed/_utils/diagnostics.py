"""Warnings that point at the user's code, and can be deduplicated or muted. All the package's go through ``warn``."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from ..errors import BOEDWarning

_NOT_THE_CALLER = {__name__.partition(".")[0], "contextlib", "pyro", "torch"}
_ISSUED: ContextVar[set[str] | None] = ContextVar("issued", default=None)
_MUTED: ContextVar[tuple[type[BOEDWarning], ...]] = ContextVar("muted", default=())


def warn(message: str, category: type[BOEDWarning]) -> None:
    """Issue a warning, attributed to the line of the user's code that led to it."""
    issued = _ISSUED.get()
    if issubclass(category, _MUTED.get()) or message in (issued or ()):
        return
    if issued is not None:
        issued.add(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Within the outermost such block, ``warn`` issues each distinct message only the first time."""
    issued = _ISSUED.get()
    token = _ISSUED.set(set() if issued is None else issued)
    try:
        yield
    finally:
        _ISSUED.reset(token)


@contextmanager
def muted(category: type[BOEDWarning]) -> Iterator[None]:
    """Suppress one ``category`` of ``warn`` in the block, for trial runs on inputs that the user did not choose."""
    token = _MUTED.set((*_MUTED.get(), category))
    try:
        yield
    finally:
        _MUTED.reset(token)
