"""Progress bars, which are off unless they are asked for."""

from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

_SHOWN: ContextVar[bool] = ContextVar("progress", default=False)
_DELAY = 0.5  # seconds, so that quick steps do not flicker
_Item = TypeVar("_Item")


@contextmanager
def show_progress(shown: bool = True) -> Iterator[None]:
    """Inside this block, long work draws progress bars: on standard error, or as widgets in a notebook.

    >>> from pyro_rbf_boed import estimate_eig, problems
    >>> with show_progress():
    ...     eig = estimate_eig(problems.huan_marzouk(), [[0.2], [1.0]])
    """
    token = _SHOWN.set(shown)
    try:
        yield
    finally:
        _SHOWN.reset(token)


@contextmanager
def bar(title: str, total: int | None) -> Iterator[Callable[[int], object]]:
    """Open a progress bar of ``total`` steps, if bars are on, and yield a function that advances it by n steps."""
    if not _SHOWN.get() or total in (0, 1):
        yield lambda _: None
        return
    from tqdm.auto import tqdm  # in a notebook without ipywidgets it warns as it loads

    with tqdm(desc=title, total=total, leave=False, delay=_DELAY, unit="") as shown:
        yield shown.update


def tracked(title: str, items: Iterable[_Item]) -> Iterator[_Item]:
    """Iterate over ``items``, with a progress bar if bars are on."""
    with bar(title, len(items) if isinstance(items, Sized) else None) as advance:
        for item in items:
            yield item
            advance(1)
