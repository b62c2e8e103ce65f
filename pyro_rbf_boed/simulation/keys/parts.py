"""Structured hashing of data: joblib's hash of an object's pickle, split by path. Nothing is ever unpickled."""

import hashlib
import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from types import MappingProxyType

import numpy as np
import torch
from joblib.hashing import Hasher, NumpyHasher
from torch import Tensor
from torch.distributions.utils import lazy_property

from .arrays import LARGE, remembered_digest
from .code import is_library

NUMBERS = {int, float, complex, bool, type(None)}
_IMMUTABLE = (str, bytes, tuple, frozenset, np.generic, np.dtype, *NUMBERS)
_LOCKS = type(threading.Lock()), type(threading.RLock())
_FEW, _SOME = 8, 256  # items of a list or a dict that get parts of their own


class TooLarge(BaseException):
    """Hashing met more objects than its limit. A ``BaseException``, so that no ``except Exception`` swallows it."""


class DataHasher(NumpyHasher):
    """A hasher that gives each part of an object its own hash, so that a change can be located.

    ``parts`` maps each path, such as ``simulator/globals/TABLE``, to a hash of what lies there, excluding deeper paths.
    ``unread`` lists the objects that could not be hashed in full, ``texts`` the strings that were met, and
    ``trainable`` the paths of tensors that require gradients.

    Args:
        most: the number of objects after which ``TooLarge`` is raised.
        depth: if given, hash shallowly: no deeper than this, only the start of long containers, and no cached
            properties.
        remembers: take large arrays' digests from ``remembered_digest``, which is quick but makes no key for a store.
    """

    def __init__(self, most: int, depth: int | None = None, remembers: bool = False) -> None:
        super().__init__("sha256")
        self.left, self.depth, self.remembers = most, depth, remembers
        self.parts: dict[str, str] = {}
        self.unread: list[object] = []
        self.texts: set[str] = set()
        self.trainable: list[str] = []
        self._hash, self.path, self.level, self.count = hashlib.sha256(), "", 0, 0

    def _part(self, name: str, value: object) -> None:
        with self._inside(name):
            if self.depth is None or self.level <= self.depth:
                self.save(value)

    @contextmanager
    def _inside(self, name: str) -> Iterator[None]:
        self._flush()
        outer = self._hash, self.path, self.level, self.count
        self._hash, self.level, self.count = hashlib.sha256(), self.level + 1, 0
        self.path = f"{self.path}/{name}" if self.path else name
        try:
            yield
            self._flush()
            self._hash.update(self.parts.get(self.path, "").encode())  # two dicts side by side may share a key
            self.parts[self.path] = self._hash.hexdigest()[:32]
        finally:
            self._hash, self.path, self.level, self.count = outer

    def _flush(self) -> None:
        self._hash.update(self.stream.getvalue())
        self.stream.seek(0)
        self.stream.truncate()

    def _write_tag(self, *what: object) -> None:
        self.write(ascii(what).encode())

    def memoize(self, obj: object) -> None:
        """Memoise ``obj`` by its path, and not by pickle's counter, so that no part's length shifts another's hash."""
        if not isinstance(obj, _IMMUTABLE) and id(obj) not in self.memo:
            self.memo[id(obj)], self.count = (f"{self.path}#{self.count}", obj), self.count + 1

    def get(self, place: str) -> bytes:
        return ascii(place).encode()

    def save(self, obj: object) -> None:
        self.left -= 1
        if self.left < 0:
            raise TooLarge
        if type(obj) is str:
            self.texts.add(obj)
        if id(obj) in self.memo:
            return self._write_tag(self.memo[id(obj)][0])
        if type(obj) in NUMBERS or type(obj) in (str, bytes):
            return Hasher.save(self, obj)
        try:
            self._save(obj)
        except Exception:  # any object at all may be reached, and inspecting it may raise
            self.unread.append(obj)
            self._write_tag(type(obj).__qualname__)
            self.memoize(obj)
            if state := attributes(obj):
                self.save(state)

    def _save(self, obj: object) -> None:
        kind = type(obj)
        if kind in (list, tuple, dict):
            self._container(obj)  # type: ignore[arg-type]
        elif self.remembers and (view := _large_view(obj)) is not None:
            self.trainable += [self.path] * getattr(obj, "requires_grad", False)
            self._write_tag(remembered_digest(obj, view))
        elif (content := self._content(obj)) is not NotImplemented:
            self.memoize(obj)
            self.save(kind)
            self.save(content)
        elif kind in (np.ndarray, np.memmap) or issubclass(kind, np.dtype):
            super().save(obj)
        else:  # joblib would take a masked array for its data alone
            if issubclass(kind, os.PathLike):
                self.texts.add(os.fsdecode(obj))  # type: ignore[arg-type]
            Hasher.save(self, obj)
            # The user's own __getstate__ may leave out what matters, and so does an array's.
            if issubclass(kind, np.ndarray) or (not is_library(kind.__module__) and _pickles_itself(kind)):
                self.save(attributes(obj))

    def _content(self, obj: object) -> object:
        """A stable substitute for an object that pickle refuses or writes unrepeatably; else ``NotImplemented``."""
        if isinstance(obj, Tensor):
            self.trainable += [self.path] * obj.requires_grad
            return _tensor(obj)
        if isinstance(obj, set | frozenset):
            return sorted(obj, key=repr)
        if isinstance(obj, MappingProxyType):
            return dict(obj)
        return None if isinstance(obj, _LOCKS) else NotImplemented

    def _container(self, obj: list | tuple | dict) -> None:
        self.memoize(obj)
        if isinstance(obj, dict):  # in order, which joblib would lose
            named = len(obj) <= _SOME and all(type(key) is str for key in obj)
            self._write_tag("dict", list(obj) if named else len(obj))
            for key, item in self._truncated(obj.items()):
                self._part(key, item) if named else self.save((key, item))
            return
        self._write_tag(type(obj).__name__, len(obj))
        if isinstance(obj, list) and len(obj) <= _FEW:
            for index, item in enumerate(obj):
                self._part(str(index), item)
        elif set(map(type, obj)) <= NUMBERS:
            self._write_tag(obj)
        else:
            for item in self._truncated(obj):
                self.save(item)

    def _truncated(self, items: Iterable) -> list:
        return list(items)[: None if self.depth is None else _SOME]

    def save_reduce(self, func: object, args: tuple, state: object = None, *rest: object, obj: object = None) -> None:
        if self.depth is not None and type(state) is dict:
            cached = cached_property, lazy_property
            state = {
                k: x for k, x in state.items() if not any(isinstance(vars(c).get(k), cached) for c in type(obj).__mro__)
            }
        super().save_reduce(func, args, state, *rest, obj=obj)


def _large_view(obj: object) -> np.ndarray | None:
    """The contents of a large array or tensor of plain numbers, uncopied; None for anything else."""
    if isinstance(obj, Tensor) and obj.layout == torch.strided and obj.is_cpu and obj.dtype != torch.bfloat16:
        obj = obj.numpy(force=True) if obj.nbytes >= LARGE else None
    if isinstance(obj, np.ndarray) and type(obj) in (np.ndarray, np.memmap) and obj.dtype.kind in "biufc":
        return obj if obj.nbytes >= LARGE else None
    return None


def _pickles_itself(kind: type) -> bool:
    return any(getattr(kind, x) is not getattr(object, x) for x in ("__getstate__", "__reduce__", "__reduce_ex__"))


def attributes(obj: object) -> object:
    """The attributes in the ``__dict__`` and slots of ``obj``, bypassing its own ``__getstate__``; None on failure."""
    try:
        return object.__getstate__(obj)
    except Exception:
        return None


def _tensor(x: Tensor) -> tuple:
    x = x.detach().cpu()
    if x.layout != torch.strided:
        x = x.to_sparse_coo().coalesce()
        return tuple(x.shape), x.indices(), x.values()
    data = x.resolve_conj().resolve_neg().flatten().clone(memory_format=torch.contiguous_format).view(torch.uint8)
    return str(x.dtype), tuple(x.shape), hashlib.sha256(data.numpy().data).hexdigest()
