"""Digests of large arrays, remembered so that a surrogate can check on every call that its simulator is unchanged."""

import hashlib
import time
import weakref
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

LARGE = 2**18
"""The size in bytes from which an array's digest is cached."""
_SAMPLE = 1024  # elements
_LIFETIME = 50  # of a digest, in multiples of the time that it took


class _Remembered(NamedTuple):
    owner: weakref.ref
    sample: bytes
    digest: str
    expiry: float


_DIGESTS: dict[int, _Remembered] = {}


def forget_digests() -> None:
    """Clear the cache of digests, so that every large array is hashed in full when it is next met."""
    _DIGESTS.clear()


def remembered_digest(owner: object, view: NDArray) -> str:
    """The SHA-256 digest of ``view``, the contents of the array or tensor ``owner``, from a cache if possible.

    The cached digest is returned while 1024 evenly spaced elements are unchanged, until ``forget_digests`` is called
    or fifty times as long has passed as the hashing took.
    """
    described = repr((view.dtype, view.shape)).encode()
    sample = described + view.flat[np.linspace(0, view.size - 1, _SAMPLE).astype(int)].tobytes()
    known, start = _DIGESTS.get(id(owner)), time.monotonic()
    if known is None or known.owner() is not owner or known.sample != sample or start > known.expiry:
        digest = hashlib.sha256(described)
        digest.update(np.ascontiguousarray(view).view(np.uint8).data)
        known = _Remembered(
            weakref.ref(owner), sample, digest.hexdigest(), time.monotonic() + _LIFETIME * (time.monotonic() - start)
        )
        _DIGESTS[id(owner)] = known
    return known.digest
