"""Isolation of a call from the global state of torch and Pyro, and from other threads' calls."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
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


@contextmanager
def isolated() -> Iterator[None]:
    """Enter ``ordinary_tensors`` under a lock, since Pyro's handler stack and torch's generator are global."""
    with _LOCKS.setdefault(DEPTH.get(), threading.RLock()), ordinary_tensors():
        yield


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Run ``isolated`` under a private random stream, or under the global one if ``seed`` is None."""
    with isolated(), torch.random.fork_rng(enabled=seed is not None):
        if seed is not None:
            # torch.manual_seed records a traceback for each kind of device that is absent, which takes milliseconds.
            (torch.manual_seed if torch.accelerator.is_available() else torch.default_generator.manual_seed)(int(seed))
        yield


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
