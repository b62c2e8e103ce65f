"""Isolation of a call from the global state of torch and Pyro, and from other threads' calls."""

import itertools
import os
import random
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._compat import map_tensors

_LOCKS: dict[int, threading.RLock] = {}
_IN_PLACE = "__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__"
DEPTH: ContextVar[int] = ContextVar("depth", default=0)
"""The number of nested simulation tasks that this thread is inside.

Each depth has its own lock, so simulators exclude one another without deadlocking on the lock of their waiting caller.
"""
_USER_SEEDS: ContextVar[Iterator[int] | None] = ContextVar("user_seeds", default=None)
if hasattr(os, "register_at_fork"):  # the threads that held the locks do not exist in a forked child
    os.register_at_fork(after_in_child=_LOCKS.clear)


class _InferenceTensorMode(TorchFunctionMode):
    """A torch function mode that lets tensors made under ``inference_mode`` be modified and used with autograd."""

    def __torch_function__(self, func: Callable, types: object, args: tuple = (), kwargs: dict | None = None) -> object:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        writes = name in _IN_PLACE or name.endswith("_") != name.endswith("__")
        if writes and args and isinstance(args[0], Tensor) and args[0].is_inference():
            with torch.inference_mode():
                return func(*args, **kwargs)
        if torch.is_grad_enabled():
            args, kwargs = map_tensors(lambda x: x.clone() if x.is_inference() else x, (args, kwargs))
        return func(*args, **kwargs)


@contextmanager
def ordinary_tensors() -> Iterator[None]:
    """Replace any active ``inference_mode`` by ``no_grad``, since the block takes gradients and caches tensors."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            for mode in (lambda: torch.inference_mode(False), torch.no_grad, _InferenceTensorMode):
                stack.enter_context(mode())
        yield


def _lock() -> threading.RLock:
    return _LOCKS.setdefault(DEPTH.get(), threading.RLock())


@contextmanager
def isolated() -> Iterator[None]:
    """Hold the package's lock in the block, since Pyro's handler stack and torch's generator are global.

    Any active ``inference_mode`` is also lifted, as in ``ordinary_tensors``.
    """
    with _lock(), ordinary_tensors():
        yield


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Run the block with torch's generator set to ``seed``, and restore its state afterwards.

    With None the block draws from the global stream. Either way it is ``isolated`` from other threads.
    """
    with isolated(), torch.random.fork_rng(enabled=seed is not None):
        if seed is not None:
            # torch.manual_seed records a traceback for each kind of device that is absent, which takes milliseconds.
            (torch.manual_seed if torch.accelerator.is_available() else torch.default_generator.manual_seed)(int(seed))
        token = _USER_SEEDS.set(_USER_SEEDS.get() if seed is None else itertools.count(int(seed) << 32))
        try:
            yield
        finally:
            _USER_SEEDS.reset(token)


@contextmanager
def python_stream_seeded() -> Iterator[None]:
    """Seed Python's global ``random`` from the state of torch's stream, and put it back after the block."""
    state = random.getstate()
    random.seed(torch.get_rng_state().numpy().tobytes())
    try:
        yield
    finally:
        random.setstate(state)


class UserStream:
    """A random stream for the user's code, which takes turns with the package's in torch's global generator.

    So a simulator that draws, or that sets the seed, can neither move the package's stream nor repeat its numbers.
    Inside a ``seeded`` block each user's stream has the next seed of a sequence. Elsewhere its seed derives from the
    state of the package's stream, which advances on ``close`` if the user's code drew or set the seed.
    """

    def __init__(self) -> None:
        self.is_active, seeds = False, _USER_SEEDS.get()
        source = torch.get_rng_state().numpy().tobytes() if seeds is None else str(next(seeds)).encode()
        self._first = self._waiting = torch.Generator().manual_seed(zlib.crc32(source)).get_state()
        self._advances = seeds is None

    def switch(self, to_user: bool) -> None:
        """Put the user's stream into torch's generator, or put the package's back."""
        if to_user != self.is_active:
            state = torch.get_rng_state()
            torch.set_rng_state(self._waiting)
            self.is_active, self._waiting = to_user, state

    def close(self) -> None:
        """Put the package's stream back into torch's generator, and end the user's."""
        self.switch(False)
        if self._advances and not torch.equal(self._waiting, self._first):
            torch.rand(())


@contextmanager
def user_stream() -> Iterator[UserStream | None]:
    """Run the block on a new ``UserStream``, which is yielded.

    If another thread holds the lock on the generator, the block runs on the global stream, and None is yielded.
    """
    if not (lock := _lock()).acquire(blocking=False):  # that thread may be waiting for this one
        yield None
        return
    try:
        with closing(UserStream()) as stream:
            stream.switch(True)
            yield stream
    finally:
        lock.release()


@contextmanager
def num_threads(count: int) -> Iterator[None]:
    """Let torch use ``count`` threads in the block. On small arrays a second one only spins, at full cost in CPU."""
    before = torch.get_num_threads()
    if before != count:
        torch.set_num_threads(count)
    try:
        yield
    finally:
        if before != count:
            torch.set_num_threads(before)
